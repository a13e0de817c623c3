//! Calls into Python from Rust's threads, which must stop once the interpreter is closing.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use pyo3::ffi::PyObject;
use pyo3::prelude::*;

static IS_CLOSING: AtomicBool = AtomicBool::new(false);

thread_local! {
    static IS_IN_CALL: Cell<bool> = const { Cell::new(false) };
}

// PyO3 declares this too, but as a function that never unwinds.
unsafe extern "C-unwind" {
    fn PyObject_CallFunctionObjArgs(callable: *mut PyObject, ...) -> *mut PyObject;
}

/// Before 3.14, a closing interpreter ends any thread that is still running Python code, by
/// unwinding it. That would abort the process in a Rust frame, so the thread stops here instead.
struct StopUnwinding;

impl Drop for StopUnwinding {
    fn drop(&mut self) {
        loop {
            std::thread::park();
        }
    }
}

#[pyfunction]
fn end_callbacks() {
    IS_CLOSING.store(true, SeqCst);
}

pub(crate) fn end_at_exit(py: Python<'_>) -> PyResult<()> {
    py.import("atexit")?.call_method1("register", (wrap_pyfunction!(end_callbacks, py)?,)).map(drop)
}

/// Runs `work` with the GIL, unless the interpreter is closing.
pub(crate) fn attach<T>(work: impl FnOnce(Python<'_>) -> T) -> Option<T> {
    if IS_CLOSING.load(SeqCst) { None } else { Python::try_attach(work) }
}

/// Whether this thread is inside [`call`].
pub(crate) fn is_in_call() -> bool {
    IS_IN_CALL.get()
}

/// Calls `function(argument)` on a thread that may outlive the interpreter.
pub(crate) fn call<'py>(
    function: &Py<PyAny>,
    argument: &Bound<'py, PyAny>,
) -> PyResult<Bound<'py, PyAny>> {
    let (was_in_call, guard) = (IS_IN_CALL.replace(true), StopUnwinding);
    let end = std::ptr::null_mut::<PyObject>();
    // SAFETY: `argument` shows that the GIL is held, both objects are alive, and the arguments end
    // with a null pointer.
    let result = unsafe { PyObject_CallFunctionObjArgs(function.as_ptr(), argument.as_ptr(), end) };
    std::mem::forget(guard);
    IS_IN_CALL.set(was_in_call);
    // SAFETY: the call returned a new reference, or null with an exception set.
    unsafe { Bound::from_owned_ptr_or_err(argument.py(), result) }
}
