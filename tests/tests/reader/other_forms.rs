//! Keys as text, and rows as JSON, as their own and as Arrow.

use std::fmt::Write;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Array, RecordBatch};
use keyship_reader::{ErrorKind, KeyText, Remote, Row, Table};
use keyship_store::block_on;
use keyship_tests::Sandbox;
use serde_json::{Value, json};

const PEOPLE: i64 = 700;
const COLUMNS: [&str; 5] = ["id", "team", "score", "home", "seen"];
const LINKS: &str = "--link home=towns --link seen=towns";

fn person(id: i64) -> Value {
    let (score, home) =
        ((id % 5 > 0).then_some(id * 3), (id % 9 > 0).then(|| format!("t{}", id % 30)));
    let seen = [format!("t{}", id % 7), format!("t{}", id % 11)];
    json!({"id": id, "team": format!("g{}", id % 40), "score": score, "home": home, "seen": seen})
}

fn people(flags: &str) -> (Table, Remote, Sandbox) {
    let (sandbox, mut towns, mut people) =
        (Sandbox::new(), String::from("town,zip\n"), String::new());
    (0..30).for_each(|town| writeln!(towns, "t{town},{}", town * 7).unwrap());
    (0..PEOPLE).for_each(|id| writeln!(people, "{}", person(id)).unwrap());
    sandbox.write("towns.csv", towns);
    sandbox.write("people.jsonl", people);
    sandbox.run("build towns.csv --key town --to towns").ok();
    sandbox.run(&format!("build people.jsonl --shards 3 --to t {flags}")).ok();
    let remote = block_on(Remote::open(sandbox.path("t").to_str().unwrap())).unwrap();
    (Table::open(sandbox.path("t")).unwrap(), remote, sandbox)
}

fn json_of(row: &Row<'_>) -> Value {
    let mut json = Vec::new();
    row.write_json(&mut json).unwrap();
    serde_json::from_slice(&json).unwrap()
}

fn cell(array: &dyn Array, at: usize) -> Value {
    if array.is_null(at) {
        return Value::Null;
    }
    if let Some(lists) = array.as_list_opt::<i32>() {
        let items = lists.value(at);
        return (0..items.len()).map(|at| cell(&items, at)).collect();
    }
    match array.as_string_opt::<i32>() {
        Some(texts) => texts.value(at).into(),
        None => array.as_primitive::<Int64Type>().value(at).into(),
    }
}

fn objects(batch: &RecordBatch) -> Vec<Value> {
    let schema = batch.schema();
    let columns = || schema.fields().iter().zip(batch.columns());
    let object =
        |at| columns().map(|(field, array)| (field.name().as_str(), cell(array, at))).collect();
    (0..batch.num_rows()).map(object).collect()
}

fn all_null() -> Value {
    COLUMNS.into_iter().map(|name| (name, Value::Null)).collect()
}

#[test]
fn take_gives_the_input_s_rows_and_nulls_for_misses_from_every_kind_of_table() {
    let keys = Vec::from_iter((-50..PEOPLE + 50).map(|id| (id % 17 != 0).then_some(id * 7 % 811)));
    let found = |key: &Option<i64>| key.filter(|id| (0..PEOPLE).contains(id));
    let expected = Vec::from_iter(keys.iter().map(|key| found(key).map_or_else(all_null, person)));
    let both = format!("--keyless 40 --compress {LINKS}");
    for flags in ["", "--compress", "--index sparse", "--keyless 40", LINKS, &both] {
        let (table, remote, sandbox) = people(&format!("--key id {flags}"));
        assert_eq!(objects(&table.take(&keys, COLUMNS).unwrap()), expected, "{flags}");
        table.warm().unwrap();
        assert_eq!(objects(&table.take(&keys, COLUMNS).unwrap()), expected, "{flags}, warm");
        assert_eq!(objects(&block_on(remote.take(&keys, COLUMNS)).unwrap()), expected, "{flags}");
        let hot = Table::options().hot_keys(1 << 20).open(sandbox.path("t")).unwrap();
        hot.preload(0..PEOPLE / 2).unwrap();
        assert_eq!(objects(&hot.take(&keys, COLUMNS).unwrap()), expected, "{flags}, hot");
        assert_eq!(table.take(&keys, [""; 0]).unwrap().num_rows(), keys.len());
        assert_eq!(table.take([0; 0], COLUMNS).unwrap().num_rows(), 0);
        assert_eq!(table.take(["one"], COLUMNS).unwrap_err().kind(), ErrorKind::FixCall);
        assert_eq!(table.take([1], ["none"]).unwrap_err().kind(), ErrorKind::FixCall);
    }
}

#[test]
fn take_gives_a_list_in_each_column_of_a_list_table() {
    let team = |team: i64| -> Value {
        let column =
            |name| Value::from_iter((team..PEOPLE).step_by(40).map(|id| person(id)[name].clone()));
        COLUMNS.into_iter().map(|name| (name, column(name))).collect()
    };
    for flags in ["", "--compress", "--compress-level max", "--keyless 40", LINKS] {
        let (table, remote, _sandbox) = people(&format!("--key team --on-duplicate list {flags}"));
        let (keys, expected) = (["g3", "none", "g39"], [team(3), all_null(), team(39)]);
        table.warm().unwrap();
        assert_eq!(objects(&table.take(keys, COLUMNS).unwrap()), expected, "{flags}");
        assert_eq!(objects(&block_on(remote.take(keys, COLUMNS)).unwrap()), expected, "{flags}");
    }
}

#[test]
fn batches_hold_the_rows_of_a_scan_in_its_order() {
    for flags in
        ["--key id --compress", "--key team --on-duplicate list", &format!("--key id {LINKS}")]
    {
        let (table, remote, _sandbox) = people(flags);
        let scanned = Vec::from_iter(table.scan().map(|row| json_of(&row.unwrap())));
        assert_eq!(scanned.len() as i64, PEOPLE);
        for batches in [table.scan_batches(COLUMNS), remote.scan_batches(COLUMNS)] {
            let rows = batches.unwrap().flat_map(|batch| objects(&batch.unwrap()));
            assert_eq!(Vec::from_iter(rows), scanned, "{flags}");
        }
        let second = table.scan_batches(COLUMNS).unwrap().shards(|shard| shard == 1);
        let rows: usize = second.map(|batch| batch.unwrap().num_rows()).sum();
        assert_eq!(rows, table.scan_shard(1).count());
    }
}

#[test]
fn a_count_of_keys_is_a_cursor() {
    for flags in ["--key id", "--key id --index sparse", "--key team --on-duplicate list"] {
        let (table, _, _sandbox) = people(flags);
        let from = |skipped| {
            let rows = |rows: keyship_reader::Rows| Vec::from_iter(rows.map(|row| json_of(&row)));
            table.scan_keys(skipped).map(move |found| rows(found.unwrap()))
        };
        let all = Vec::from_iter(from(0));
        assert_eq!((all.len() as u64, all.concat().len() as i64), (table.key_count(), PEOPLE));
        for skipped in (0..all.len() + 9).step_by(7) {
            assert!(from(skipped as u64).take(3).eq(all.iter().skip(skipped).take(3).cloned()));
        }
    }
}

#[test]
fn a_row_gets_back_what_its_table_does_not_store() {
    let (table, remote, _sandbox) = people(&format!("--key id --keyless 40 {LINKS}"));
    let (home, row) = (table.column("home").unwrap(), table.get(13).unwrap().unwrap());
    assert!(row.get::<i64>("id").is_err() && row.get::<&str>(&home).is_err());
    assert_eq!(json_of(&row).get("id"), None);
    let keyed = row.with_key(13).unwrap();
    assert_eq!((json_of(&keyed), keyed.follow("home").unwrap().len()), (person(13), 1));
    let whole = keyed.with_link_keys().unwrap();
    assert_eq!((whole.get("id"), whole.get(&home)), (Ok(13), Ok("t13")));
    let fetched = block_on(remote.get(13)).unwrap().unwrap();
    let mut json = b"kept".to_vec();
    assert!(fetched.write_json(&mut json).is_err() && json == b"kept");
    let fetched = block_on(remote.with_link_keys(vec![fetched])).unwrap().remove(0);
    assert_eq!(json_of(&fetched.with_key(13).unwrap()), person(13));
}

#[test]
fn an_owned_row_outlives_its_table_and_keeps_what_it_links_to_from_gc() {
    let (table, remote, sandbox) = people(&format!("--key id {LINKS}"));
    let owned = table.get(13).unwrap().unwrap().into_owned();
    drop((table, remote));
    sandbox.run("build people.jsonl --key id --force --to t").ok();
    sandbox.run("gc t --keep 1 --grace 0s").ok();
    let zip = std::thread::spawn(move || {
        owned.row().follow("home").unwrap().next().unwrap().get::<String>("zip")
    });
    assert_eq!(zip.join().unwrap().unwrap(), "91");
}

#[test]
fn a_key_reads_back_from_the_text_that_it_is_written_as() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "in.csv",
        "n,u,day,bytes,word\n-7,18446744073709551615,2026-01-31,AP8=,\"a,\"\"b\"\n",
    );
    let types = "--type n=int8 --type u=uint64 --type day=date --type bytes=binary";
    for (nth, (key, text)) in [
        ("n", "-7"),
        ("u", "18446744073709551615"),
        ("day", "2026-01-31"),
        ("bytes", "AP8="),
        ("word", "a,\"b"),
        ("word,n,bytes", r#"["a,\"b",-7,"AP8="]"#),
    ]
    .into_iter()
    .enumerate()
    {
        sandbox.run(&format!("build in.csv --key {key} {types} --to t{nth}")).ok();
        let (table, mut written) =
            (Table::open(sandbox.path(&format!("t{nth}"))).unwrap(), Vec::new());
        table.get(KeyText::new(text)).unwrap().unwrap().write_key(&mut written).unwrap();
        assert_eq!(String::from_utf8(written).unwrap(), text);
        let odd = KeyText::new(b"?\xff");
        assert!(table.get(odd.or_miss()).unwrap().is_none());
        assert_eq!(table.get(odd).is_ok(), key == "word");
        let raw = table.get(KeyText::new(&[0, 0xff]).raw_binary().or_miss()).unwrap();
        assert_eq!(raw.is_some(), key == "bytes");
    }
    let table = Table::open(sandbox.path("t0")).unwrap();
    let finds = |text: &str| table.get(KeyText::new(text)).map(|row| row.is_some()).ok();
    let found = ["-07", "-7.0", "249", "99999999999999999999999", "-", ""].map(finds);
    assert_eq!(found, [Some(true), Some(true), Some(false), Some(false), None, None]);
}

#[test]
fn a_long_batch_of_long_and_refused_keys_keeps_its_order() {
    let (sandbox, key) = (Sandbox::new(), |nth: usize| format!("{}{nth}", "k".repeat(nth % 700)));
    sandbox.write(
        "in.csv",
        (0..2000).fold("k,v\n".into(), |csv, nth| format!("{csv}{},{nth}\n", key(nth))),
    );
    sandbox.run("build in.csv --key k --type v=int64 --shards 2 --to t").ok();
    let (table, texts) =
        (Table::open(sandbox.path("t")).unwrap(), Vec::from_iter((0..2500).map(key)));
    let keys = Vec::from_iter(texts.iter().enumerate().map(|(nth, text)| match nth % 100 {
        7 => keyship_reader::Value::Int(1),
        _ => keyship_reader::Value::Text(text),
    }));
    let value = |found: keyship_reader::Result<Option<Row>>| {
        found.ok().map(|row| row.map(|row| row.get("v").unwrap()))
    };
    let expected = (0..2500).map(|nth| (nth % 100 != 7).then_some((nth < 2000).then_some(nth)));
    for _cold_and_warm in 0..2 {
        assert!(table.get_many(&keys).map(value).eq(expected.clone()));
        table.warm().unwrap();
    }
}
