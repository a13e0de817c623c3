//! From staged shards to a committed version, and the upkeep of a store.
