//! Checks every way of reading a version against a plain map.

use std::collections::BTreeMap;

use arrow_array::cast::AsArray;
use arrow_array::{Array, RecordBatch};
use keyship_reader::{ErrorKind, Remote, Row, Table};
use keyship_store::block_on;
use serde_json::{Value, json};

/// Keys are `k0` and so on, below this.
pub(super) const KEYS: u64 = 400;
pub(super) const WORDS: u8 = 5;

/// By key, the rows as `get` prints them. No key has none.
pub(super) type Rows = BTreeMap<String, Vec<Value>>;

fn all_keys() -> Vec<String> {
    (0..KEYS).map(|key| format!("k{key}")).collect()
}

fn printed(row: Row<'_>) -> Value {
    let row = row.with_link_keys().unwrap();
    let text = |column| row.get::<&str>(column).unwrap();
    let n = row.get::<Option<i64>>("n").unwrap();
    json!({"id": text("id"), "n": n, "word": text("word"), "tag": text("tag")})
}

pub(super) fn by_key(rows: impl IntoIterator<Item = Value>) -> Rows {
    let mut all = Rows::new();
    rows.into_iter()
        .for_each(|row| all.entry(row["id"].as_str().unwrap().into()).or_default().push(row));
    all
}

fn with_word(rows: &Rows, word: &str) -> Rows {
    by_key(rows.values().flatten().filter(|row| row["word"] == word).cloned())
}

fn check_taken(batch: &RecordBatch, keys: &[String], rows: &Rows) {
    for (nth, key) in keys.iter().enumerate() {
        let words = match batch["word"].as_list_opt::<i32>() {
            _ if batch["word"].is_null(nth) => batch["word"].slice(0, 0),
            Some(lists) => lists.value(nth),
            None => batch["word"].slice(nth, 1),
        };
        let words = words.as_string_opt::<i32>().into_iter().flatten().map(|word| json!(word));
        let expected = rows.get(key).into_iter().flatten().map(|row| row["word"].clone());
        assert_eq!(Vec::from_iter(words), Vec::from_iter(expected), "{key}");
    }
}

fn check_batches(batches: keyship_reader::Batches, rows: &Rows) {
    let mut found = Vec::new();
    for batch in batches {
        let ids = batch.unwrap()["id"].as_string::<i32>().clone();
        found.extend(ids.iter().flatten().map(String::from));
    }
    found.sort();
    assert!(found.iter().eq(rows.iter().flat_map(|(key, rows)| rows.iter().map(move |_| key))));
}

pub(super) fn check_table(table: &Table, rows: &Rows) {
    let (keys, count) = (all_keys(), rows.values().flatten().count());
    assert_eq!((table.key_count(), table.row_count()), (rows.len() as u64, count as u64));
    for key in &keys {
        let found: Vec<_> = table.get_all(key).unwrap().map(printed).collect();
        assert_eq!(found, rows.get(key).cloned().unwrap_or_default(), "{key}");
    }
    for (key, many) in keys.iter().zip(table.get_many(&keys)).filter(|_| !table.is_list()) {
        let expected = rows.get(key).map(|rows| rows[0].clone());
        assert_eq!(table.get(key).unwrap().map(printed), expected, "{key}");
        assert_eq!(many.unwrap().map(printed), expected, "{key}");
    }
    check_taken(&table.take(&keys, ["word"]).unwrap(), &keys, rows);
    assert!(by_key(table.scan().map(|row| printed(row.unwrap()))) == *rows);
    check_batches(table.scan_batches(["id"]).unwrap(), rows);
    let id = |mut rows: keyship_reader::Rows| rows.next().unwrap().get::<String>("id").unwrap();
    let in_order: Vec<_> = table.scan_keys(0).map(|rows| id(rows.unwrap())).collect();
    for skipped in 0..=rows.len() {
        let next = table.scan_keys(skipped as u64).next().map(|rows| id(rows.unwrap()));
        assert_eq!(next.as_ref(), in_order.get(skipped));
    }
    for word in (0..=WORDS).map(|word| format!("word{word}")) {
        if table.indexed_columns().count() > 0 {
            let found = table.get_by("word", &word).unwrap();
            assert!(by_key(found.map(printed)) == with_word(rows, &word), "{word}");
        }
    }
}

/// For a replica that holds only some shards.
pub(super) fn check_subset(table: &Table, rows: &Rows) {
    let mut held = Rows::new();
    for key in all_keys() {
        let found = table.get_all(&key).map(|rows| Vec::from_iter(rows.map(printed)));
        if table.holds_shard(table.shard_of(&key).unwrap().unwrap()) {
            assert_eq!(found.unwrap(), rows.get(&key).cloned().unwrap_or_default(), "{key}");
            held.extend(rows.get(&key).map(|rows| (key, rows.clone())));
        } else {
            assert_eq!(found.unwrap_err().kind(), ErrorKind::FixCall);
        }
    }
    let shards = (0..table.shard_count()).filter(|&shard| table.holds_shard(shard));
    let scanned = shards.flat_map(|shard| table.scan_shard(shard));
    assert!(by_key(scanned.map(|row| printed(row.unwrap()))) == held);
}

pub(super) fn check_remote(remote: &Remote, rows: &Rows) {
    let (keys, count) = (all_keys(), rows.values().flatten().count());
    assert_eq!((remote.key_count(), remote.row_count()), (rows.len() as u64, count as u64));
    let print =
        |rows| by_key(block_on(remote.with_link_keys(rows)).unwrap().into_iter().map(printed));
    let found = block_on(remote.get_all_many(&keys)).into_iter().flat_map(Result::unwrap);
    assert!(print(found.collect()) == *rows);
    check_taken(&block_on(remote.take(&keys, ["word"])).unwrap(), &keys, rows);
    let mut scanned = Vec::new();
    for shard in 0..remote.shard_count() {
        let mut scan = remote.scan_shard(shard);
        while let Some(rows) = block_on(scan.next_rows()).unwrap() {
            scanned.extend(rows);
        }
    }
    assert!(print(scanned) == *rows);
    check_batches(remote.scan_batches(["id"]).unwrap(), rows);
    if remote.indexed_columns().count() > 0 {
        let found = block_on(remote.get_by("word", "word1")).unwrap();
        assert!(print(found.collect()) == with_word(rows, "word1"));
    }
}
