//! Hot rows, kept in a one-memory-access hash table.
