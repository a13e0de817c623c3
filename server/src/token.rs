//! The secret that clients must know.

/// Only its hash is kept. Hashes are compared in constant time, which also hides the length.
pub(crate) struct Token(blake3::Hash);

impl Token {
    pub(crate) fn new(secret: &str) -> Self {
        Self(blake3::hash(secret.as_bytes()))
    }

    pub(crate) fn matches(&self, offered: &[u8]) -> bool {
        self.0 == blake3::hash(offered)
    }
}
