//! One reader beside writers, in tables so small that they must meet.

mod memory;
#[allow(dead_code, unused_imports)]
#[path = "../../../src/hot/omh/mod.rs"]
mod omh;

use std::sync::Arc;

use loom::thread;
use omh::{Omh, Shape};

fn table(sub_tables: usize, bucket_words: usize, stash: usize, chunks: usize) -> Arc<Omh> {
    let shape = Shape { sub_tables, buckets: 1, bucket_words, stash, chunks, chunk_words: 3 };
    Arc::new(Omh::new(shape).unwrap())
}

fn get(table: &Omh, hash: u64, key: &[u8]) -> Option<Vec<u8>> {
    let mut value = Vec::new();
    table.get(hash, key, &mut value).then_some(value)
}

/// Runs `write` on a thread of its own while `read` runs.
fn race(table: &Arc<Omh>, write: fn(&Omh), read: impl FnOnce(&Omh)) {
    let writer = thread::spawn({
        let table = Arc::clone(table);
        move || write(&table)
    });
    read(table);
    writer.join().unwrap();
}

const OLD: [u8; 16] = [1; 16];
const NEW: [u8; 16] = [2; 16];

fn replace_a_by_b(table: &Omh) {
    table.remove(1, b"a");
    table.writer().place(2 << 6, b"b", &NEW).unwrap();
}

fn a_is_whole_or_gone(table: &Omh) {
    assert!(get(table, 1, b"a").is_none_or(|value| value == OLD));
}

#[test]
fn a_bucket_that_is_reused_never_gives_a_mixed_value() {
    loom::model(|| {
        let table = table(1, 4, 0, 0);
        table.writer().place(1, b"a", &OLD).unwrap();
        race(&table, replace_a_by_b, a_is_whole_or_gone);
    });
}

#[test]
fn a_chunk_that_is_reused_never_gives_a_mixed_value() {
    loom::model(|| {
        let table = table(1, 3, 0, 1);
        table.writer().place(1, b"a", &OLD).unwrap();
        race(&table, replace_a_by_b, a_is_whole_or_gone);
    });
}

#[test]
fn a_bucket_emptied_by_one_thread_and_filled_by_another_never_gives_a_mixed_value() {
    loom::model(|| {
        let table = table(1, 3, 0, 0);
        table.writer().place(1, b"a", &OLD[..8]).unwrap();
        let read = |table: &Omh| assert!(get(table, 1, b"a").is_none_or(|value| value == OLD[..8]));
        let fill = |table: &Omh| _ = table.writer().place(2 << 6, b"b", &NEW[..8]);
        race(&table, |table| _ = table.remove(1, b"a"), |_| race(&table, fill, read));
    });
}

#[test]
fn a_chain_that_is_being_freed_is_never_followed_out_of_order() {
    loom::model(|| {
        let (table, value) = (table(1, 3, 0, 2), [[1; 16], [2; 16]].concat());
        table.writer().place(1, b"a", &value).unwrap();
        let read = |table: &Omh| assert!(get(table, 1, b"a").is_none_or(|found| found == value));
        race(&table, |table| _ = table.remove(1, b"a"), read);
    });
}

#[test]
fn a_new_entry_is_seen_whole_or_not_at_all() {
    loom::model(|| {
        let place = |table: &Omh| _ = table.writer().place(1, b"a", &OLD).unwrap();
        race(&table(1, 4, 0, 0), place, a_is_whole_or_gone);
    });
    loom::model(|| {
        let stash = |table: &Omh| _ = table.writer().stash(1, b"a", &OLD).unwrap();
        race(&table(1, 4, 1, 0), stash, a_is_whole_or_gone);
    });
}

#[test]
fn a_key_is_found_throughout_while_its_fingerprint_is_changed() {
    loom::model(|| {
        let table = table(2, 4, 0, 0);
        table.writer().place(1, b"a", &OLD).unwrap();
        // The two hashes have the same first fingerprint.
        let rival = |table: &Omh| _ = table.writer().place(1 << 16, b"b", &NEW).unwrap();
        race(&table, rival, |table| assert_eq!(get(table, 1, b"a").unwrap(), OLD));
        assert_eq!(get(&table, 1 << 16, b"b").unwrap(), NEW);
    });
}
