//! The answer of a lookup's short path.
//!
//! A processor overlaps one lookup with the next only if it has few instructions. So the short
//! path handles only what is usual, raises no error, and leaves all else to the general one.

/// What a short path found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quick<T> {
    /// What the general path would find.
    Found(T),
    /// The general path would find nothing.
    Absent,
    /// Only the general path can tell.
    Unsure,
}

impl<T> Quick<T> {
    /// Goes on from what was found.
    #[inline(always)]
    pub fn and_then<U>(self, next: impl FnOnce(T) -> Quick<U>) -> Quick<U> {
        match self {
            Self::Found(found) => next(found),
            Self::Absent => Quick::Absent,
            Self::Unsure => Quick::Unsure,
        }
    }

    /// Changes what was found.
    #[inline(always)]
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Quick<U> {
        self.and_then(|found| Quick::Found(change(found)))
    }
}
