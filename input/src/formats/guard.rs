//! The decoders can panic on a damaged file. Here that becomes an error that names the file.

use std::cell::Cell;
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use keyship_artifacts::text::escaped;
use keyship_artifacts::{Error, Result};

thread_local! {
    static GUARDED: Cell<bool> = const { Cell::new(false) };
}

/// Whether a panic on this thread will be caught and reported, so that a hook can stay quiet.
pub fn panic_is_expected() -> bool {
    GUARDED.get()
}

/// Words the failures of one format's decoder. It holds the format's name.
#[derive(Clone, Copy)]
pub(super) struct Guard(pub(super) &'static str);

impl Guard {
    pub(super) fn run<T, E: Display>(
        self,
        file: &str,
        decode: impl FnOnce() -> Result<T, E>,
    ) -> Result<T> {
        let outer = GUARDED.replace(true);
        let outcome = catch_unwind(AssertUnwindSafe(decode));
        GUARDED.set(outer);
        match outcome {
            Ok(result) => result.map_err(|cause| self.damaged(file, cause)),
            Err(panic) => {
                let said = panic.downcast_ref::<String>().map(String::as_str);
                let said =
                    said.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no cause given");
                Err(self.damaged(file, format_args!("the decoder gave up: {said}")))
            }
        }
    }

    #[cold]
    pub(super) fn damaged(self, file: &str, cause: impl Display) -> Error {
        let cause = cause.to_string();
        let wrappers = ["Parquet argument error: ", "Parquet error: ", "External: ", "Arrow: "];
        let cause =
            wrappers.iter().fold(&*cause, |cause, wrapper| cause.trim_start_matches(wrapper));
        Error::input(format!(
            "{file}: cannot be read as {}: {}; the file may be truncated or damaged, so copy or \
             write it again",
            self.0,
            escaped(&cause[..cause.floor_char_boundary(300)])
        ))
    }
}
