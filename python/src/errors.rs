//! Raises keyship's errors as the package's exceptions.

use std::fmt::Display;

use keyship_reader::{Error, ErrorKind};
use pyo3::import_exception;
use pyo3::prelude::*;
use pyo3::types::PyDict;

import_exception!(keyship._errors, FetchAgainError);
import_exception!(keyship._errors, FixCallError);
import_exception!(keyship._errors, FixInputError);
import_exception!(keyship._errors, NotFoundError);
import_exception!(keyship._errors, RetryError);
import_exception!(keyship._errors, ReviewError);
import_exception!(keyship._errors, UpgradeError);
import_exception!(keyship._errors, WrongTypeError);

#[cold]
pub(crate) fn raise(error: Error) -> PyErr {
    let message = error.to_string();
    match error.kind() {
        ErrorKind::Retry => RetryError::new_err(message),
        ErrorKind::FixInput => FixInputError::new_err(message),
        ErrorKind::FetchAgain => FetchAgainError::new_err(message),
        ErrorKind::Upgrade => UpgradeError::new_err(message),
        ErrorKind::Review => ReviewError::new_err(message),
        _ => FixCallError::new_err(message),
    }
}

#[cold]
pub(crate) fn fix_call(message: impl Display) -> PyErr {
    FixCallError::new_err(message.to_string())
}

#[cold]
pub(crate) fn wrong_type(message: impl Display) -> PyErr {
    WrongTypeError::new_err(message.to_string())
}

/// Answers the first of the `unknown` keywords with the nearest of the `known`.
pub(crate) fn refuse_keywords(
    function: &str,
    unknown: Option<&Bound<'_, PyDict>>,
    known: &[&str],
) -> PyResult<()> {
    let Some((name, _)) = unknown.and_then(|unknown| unknown.iter().next()) else { return Ok(()) };
    let names = name.py().import("keyship._names")?;
    Err(PyErr::from_value(names.call_method1("unknown_keyword", (function, name, known))?))
}
