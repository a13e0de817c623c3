//! The calls that `Table` and `Remote` both refuse, in the same words.

use keyship_artifacts::Error;

#[cold]
pub(crate) fn get_in_a_list() -> Error {
    Error::call("a key of this table can have many rows; use `get_all`")
}

pub(crate) fn no_index(column: &str) -> Error {
    Error::call(format_args!(
        "the table has no index on column {column:?}; build it with --also-by {column:?}"
    ))
}

pub(crate) fn not_a_link(column: &str) -> Error {
    Error::call(format_args!(
        "column {column:?} is not a link; read it with `get`, or build the table with --link"
    ))
}

pub(crate) fn no_cache() -> Error {
    Error::call("the table has no cache to preload; open it with `hot_keys`")
}
