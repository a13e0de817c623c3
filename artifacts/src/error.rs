//! The one error type of every keyship crate. Its kind says what the caller should do.

use std::fmt::{self, Display};
use std::io;

/// What the caller should do about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The disk, the network, a host or a racing writer got in the way. The same call may work later.
    Retry,
    /// The call cannot work as it is: an unknown table or column, a key of another type, a bad option.
    FixCall,
    /// An input file holds something that cannot go into the table.
    FixInput,
    /// A stored file is damaged or gone. Fetch or build the table again.
    FetchAgain,
    /// A newer release wrote the table.
    Upgrade,
    /// A gate or a hold refused the new version. Check the input, then force or release.
    Review,
}

/// A failure, with a message that names the file, the place, the cause and the way out.
#[derive(Clone, PartialEq, Eq)]
pub struct Error(Box<(ErrorKind, String)>);

/// A result whose error is keyship's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// An error of `kind`.
    #[cold]
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self(Box::new((kind, message.to_string())))
    }

    /// What the caller should do.
    pub fn kind(&self) -> ErrorKind {
        self.0.0
    }
}

/// Shorthands for keyship's own crates; no part of the public promise.
#[doc(hidden)]
impl Error {
    pub fn retry(message: impl Display) -> Self {
        Self::new(ErrorKind::Retry, message)
    }

    pub fn call(message: impl Display) -> Self {
        Self::new(ErrorKind::FixCall, message)
    }

    pub fn input(message: impl Display) -> Self {
        Self::new(ErrorKind::FixInput, message)
    }

    /// A stored `file` does not hold what was written.
    #[cold]
    pub fn damaged(file: impl Display, cause: impl Display) -> Self {
        Self::new(
            ErrorKind::FetchAgain,
            format_args!(
                "{file}: damaged: {cause}; sync the table again, or rebuild it with --repair"
            ),
        )
    }

    /// A failed operation on the local `path`.
    #[cold]
    pub fn io(path: impl Display, error: &io::Error) -> Self {
        // ENFILE and EMFILE, which have no `io::ErrorKind`.
        let out_of_descriptors = cfg!(unix) && matches!(error.raw_os_error(), Some(23 | 24));
        let (kind, way_out) = match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                (ErrorKind::Retry, "; free some disk space and try again")
            }
            io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => {
                (ErrorKind::FixCall, "; check the path")
            }
            io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem => {
                (ErrorKind::FixCall, "; check the permissions")
            }
            _ if out_of_descriptors => (ErrorKind::Retry, "; raise the limit with ulimit -n"),
            _ => (ErrorKind::Retry, ""),
        };
        Self::new(kind, format_args!("{path}: {error}{way_out}"))
    }

    /// The same error with `place` in front, as in `orders.csv:12: ...`.
    pub fn at(self, place: impl Display) -> Self {
        Self::new(self.kind(), format_args!("{place}: {self}"))
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.1)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())
    }
}

impl std::error::Error for Error {}
