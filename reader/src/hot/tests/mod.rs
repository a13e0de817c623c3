//! The table against a `HashMap`, and the cache against the traffic that it must serve and survive.

mod cache;
mod table;

fn hash(key: &[u8]) -> u64 {
    keyship_artifacts::KeyHash::of(key).0
}
