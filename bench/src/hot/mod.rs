//! The suite for the hot-key cache.
