//! Object-store access for keyship tables.
