//! `--compress-level max`: what it chooses, and that every way of reading gives the rows back.

use std::fs;

use arrow_array::cast::AsArray;
use keyship_reader::{Remote, Replica, Row, Table};
use keyship_store::block_on;
use keyship_tests::Sandbox;
use keyship_tests::cluster::Hosts;
use serde_json::{Value, json};

const ROWS: u64 = 4000;
const MAX: &str = "--key path --compress-level max";
const LANGUAGES: [&str; 5] = ["Icelandic", "Portuguese", "Ukrainian", "Vietnamese", "Swahili"];

/// One of 300 made-up words.
fn word(rng: &mut fastrand::Rng) -> String {
    let mut letters = fastrand::Rng::with_seed(rng.u64(..300));
    (0..letters.usize(4..12)).map(|_| letters.lowercase()).collect()
}

/// A row with a column for each coding. One text in fifty is long and repeats itself.
fn row(nth: u64) -> Value {
    let rng = &mut fastrand::Rng::with_seed(nth);
    let text = Vec::from_iter((0..rng.usize(..30)).map(|_| word(rng))).join(" ");
    json!({
        "path": format!("usr/share/{}/{}/{nth}.txt", word(rng), word(rng)),
        "is_binary": rng.bool(),
        "language": LANGUAGES[rng.usize(..5)],
        "mode": (!nth.is_multiple_of(7)).then(|| rng.i64(-3..=3)),
        "owner": rng.u64(..4) << 50,
        "score": rng.f64().to_string().get(..8).and_then(|digits| digits.parse::<f64>().ok()),
        "text": (!nth.is_multiple_of(9)).then(|| text.repeat(if nth % 50 == 1 { 20 } else { 1 })),
        "title": format!("{} {}", word(rng), word(rng)),
    })
}

fn write(sandbox: &Sandbox, name: &str, rows: impl Iterator<Item = Value>) {
    sandbox.write(name, String::from_iter(rows.map(|row| format!("{row}\n"))));
}

fn build(sandbox: &Sandbox, table: &str, flags: &str) -> Value {
    sandbox.run(&format!("build in.jsonl --to {table} --json {flags}")).ok().json()
}

fn built(flags: &str) -> (Sandbox, Value) {
    let sandbox = Sandbox::new();
    write(&sandbox, "in.jsonl", (0..ROWS).map(row));
    let info = build(&sandbox, "t", flags);
    (sandbox, info)
}

fn manifest(sandbox: &Sandbox, table: &str, info: &Value) -> Value {
    let path = format!("{table}/manifests/{}.json", info["digest"].as_str().unwrap());
    serde_json::from_slice(&fs::read(sandbox.path(&path)).unwrap()).unwrap()
}

fn total(info: &Value) -> u64 {
    info["bytes"]["total"].as_u64().unwrap()
}

fn json_of(row: &Row<'_>) -> Value {
    let mut line = Vec::new();
    row.write_json(&mut line).unwrap();
    serde_json::from_slice(&line).unwrap()
}

fn path(row: &Value) -> &str {
    row["path"].as_str().unwrap()
}

#[test]
fn every_way_of_reading_gives_the_rows_back() {
    let (sandbox, _) = built(&format!("{MAX} --shards 2"));
    build(&sandbox, "plain", "--key path");
    let (root, rows) = (sandbox.path("t"), Vec::from_iter((0..ROWS).step_by(3).map(row)));
    let (table, plain) = (Table::open(&root).unwrap(), Table::open(sandbox.path("plain")).unwrap());
    let hot = Table::options().hot_keys(1 << 20).open(&root).unwrap();
    let remote = block_on(Remote::open(root.to_str().unwrap())).unwrap();
    let columns = Vec::from_iter(table.columns().iter().map(|column| column.name.as_str()));
    for has_tag_lines in [false, true] {
        for (expected, batched) in rows.iter().zip(table.get_many(rows.iter().map(path))) {
            let found = table.get(path(expected)).unwrap().unwrap();
            let is_sampled = path(expected).ends_with("1.txt");
            // Read whole first, or after its columns.
            if has_tag_lines {
                assert_eq!(
                    found.as_bytes(),
                    plain.get(path(expected)).unwrap().unwrap().as_bytes()
                );
            }
            assert_eq!(json_of(&found), *expected);
            assert_eq!(json_of(&batched.unwrap().unwrap()), *expected);
            assert!(table.get(path(expected).replace(".txt", ".txz")).unwrap().is_none());
            if is_sampled {
                assert_eq!(json_of(&found.clone()), *expected);
                assert_eq!(json_of(&found.into_owned().row()), *expected);
                assert_eq!(json_of(&hot.get(path(expected)).unwrap().unwrap()), *expected);
                assert_eq!(
                    json_of(&block_on(remote.get(path(expected))).unwrap().unwrap()),
                    *expected
                );
            }
        }
        let keys = || rows.iter().map(path).chain(["absent"]);
        for wanted in [&columns[..], &["title", "mode"]] {
            assert_eq!(table.take(keys(), wanted).unwrap(), plain.take(keys(), wanted).unwrap());
        }
        table.warm().unwrap();
        hot.preload(rows.iter().map(path)).unwrap();
    }
    let texts = table.scan_batches(["text"]).unwrap().map(Result::unwrap);
    let bytes: usize = texts.map(|batch| batch["text"].as_string::<i32>().values().len()).sum();
    assert_eq!(
        bytes,
        (0..ROWS).map(|nth| row(nth)["text"].as_str().map_or(0, str::len)).sum::<usize>()
    );
    sandbox.run("verify t").ok();
}

#[test]
fn each_column_gets_its_smallest_coding_and_info_foresees_the_saving() {
    let (sandbox, plain) = built("--key path");
    let fast = build(&sandbox, "fast", "--key path --compress");
    assert_eq!(
        build(&sandbox, "named", "--key path --compress-level fast")["digest"],
        fast["digest"]
    );
    let max = build(&sandbox, "max", &format!("{MAX} --compress"));
    assert!(total(&max) * 10 < total(&fast) * 4, "{} and {}", total(&max), total(&fast));
    let levels = [&plain, &fast, &max].map(|info| info["compress_level"].as_str());
    assert_eq!(levels, [None, Some("fast"), Some("max")]);
    let formats = [("t", &plain), ("fast", &fast), ("max", &max)]
        .map(|(table, info)| manifest(&sandbox, table, info)["format"].clone());
    assert_eq!(formats, [1, 1, 2]);

    let described = sandbox.run("info max --json").ok().json();
    let bits = |name: &str| {
        let mut columns = described["column_bytes"].as_array().unwrap().iter();
        columns.find(|it| it["name"] == name).unwrap()["bytes"].as_u64().unwrap() * 8 / ROWS
    };
    assert_eq!(["is_binary", "language", "mode", "owner", "score"].map(bits), [1, 3, 3, 2, 64]);

    let saving = |table: &str| {
        let savings = sandbox.run(&format!("info {table} --json")).ok().json()["savings"].clone();
        let max =
            savings.as_array().unwrap().iter().find(|it| it["name"] == "--compress-level max");
        max.map(|saving| saving["bytes"].as_f64().unwrap())
    };
    for (table, info) in [("t", &plain), ("fast", &fast)] {
        let ratio = saving(table).unwrap() / (total(info) - total(&max)) as f64;
        assert!((0.85..1.15).contains(&ratio), "{table}: {ratio}");
    }
    assert_eq!(saving("max"), None);
}

#[test]
fn a_small_table_or_random_ids_never_grow() {
    let (sandbox, mut rng) = (Sandbox::new(), fastrand::Rng::with_seed(1));
    let mut stored = |rows: Vec<Value>| {
        write(&sandbox, "in.jsonl", rows.into_iter());
        let name = rng.u64(..);
        let plain = build(&sandbox, &format!("plain-{name}"), "--key path");
        let max = build(&sandbox, &format!("max-{name}"), MAX);
        assert!(total(&max) <= total(&plain), "{max}");
        max["digest"] == plain["digest"]
    };
    let is_plain = [1, 3, 10, 30, 100].map(|count| stored((0..count).map(row).collect()));
    assert!(is_plain[0] && !is_plain[4]);
    let mut rng = fastrand::Rng::with_seed(2);
    let ids = (0..ROWS).map(|_| json!({"path": rng.i64(..), "is_set": rng.bool()}));
    assert!(stored(ids.collect()));
    sandbox.run(&format!("build in.jsonl --to said {MAX}")).ok().says(&["would save nothing"]);
    let short = |nth: u64| format!("{:04x}", nth * 40_503 % 65_536);
    stored((0..ROWS).map(|nth| json!({"path": short(nth), "other": short(nth + 9)})).collect());
}

#[test]
fn the_same_rows_give_the_same_bytes_in_any_order_and_on_several_hosts() {
    let flags = format!("{MAX} --shards 2 --routing full");
    let (sandbox, alone) = built(&format!("{flags} --workers 1"));
    for part in 0..4 {
        write(
            &sandbox,
            &format!("parts/{part}.jsonl"),
            (part..ROWS).step_by(4).map(row).collect::<Vec<_>>().into_iter().rev(),
        );
    }
    let runs =
        Hosts::new(&sandbox, 2).run(&format!("build parts --to u --workers 2 --json {flags}"));
    runs.iter().for_each(|run| assert_eq!(run.ok().json()["digest"], alone["digest"]));
}

#[test]
fn the_codebook_is_inherited_so_that_a_replica_follows_by_small_patches() {
    let (sandbox, first) = built(&format!("{MAX} --shards 4"));
    let codebook = |info: &Value| manifest(&sandbox, "t", info)["plan"]["codebook"].clone();
    let origin = sandbox.path("t");
    let follow = || Replica::builder(origin.to_str().unwrap(), sandbox.path("cache")).start();
    drop(follow().unwrap());

    let mut stranger = row(ROWS);
    (stranger["language"], stranger["mode"], stranger["text"]) =
        (json!("Ƿ"), json!(900), json!("ÿΩ"));
    write(&sandbox, "change.jsonl", [stranger.clone()].into_iter());
    let updated = sandbox.run("update t change.jsonl --json").ok().json();
    assert_eq!(codebook(&updated), codebook(&first));
    let synced = sandbox.run("sync t cache --json").ok().json();
    assert!(synced["bytes_downloaded"].as_u64().unwrap() < total(&first) / 50, "{synced}");
    let replica = follow().unwrap();
    assert_eq!(json_of(&replica.snapshot().get(path(&stranger)).unwrap().unwrap()), stranger);

    write(&sandbox, "in.jsonl", (0..ROWS).map(row).chain([stranger]));
    assert_eq!(build(&sandbox, "t", MAX)["digest"], updated["digest"]);
    let other_words = (0..ROWS).map(row).map(|mut row| {
        row["text"] = json!(row["text"].as_str().map(str::to_uppercase));
        row
    });
    write(&sandbox, "in.jsonl", other_words);
    assert_ne!(codebook(&build(&sandbox, "t", MAX)), codebook(&first));

    // A codebook of format 2 must not be handed to a table that promises format 1.
    let fast = build(&sandbox, "t", "--key path --compress");
    assert_eq!(
        fast["digest"],
        build(&sandbox, "fresh", "--key path --compress --shards 4")["digest"]
    );
}

#[test]
fn an_overlay_shares_the_codebook_and_folds_into_what_a_plain_update_makes() {
    let (sandbox, first) = built(MAX);
    build(&sandbox, "merged", MAX);
    let with_op = |(mut row, op): (Value, &str)| {
        row["op"] = json!(op);
        row
    };
    let changes = [(row(ROWS), "upsert"), (row(3), "delete")];
    write(&sandbox, "change.jsonl", changes.into_iter().map(with_op));
    let line = "change.jsonl --op-column op --json";
    let layered = sandbox.run(&format!("update t {line} --layered")).ok().json();
    assert!((1..3000).contains(&(total(&layered) - total(&first))), "{layered}");
    let table = Table::open(sandbox.path("t")).unwrap();
    let found = [ROWS, 3, 4].map(|nth| table.get(path(&row(nth))).unwrap().map(|it| json_of(&it)));
    assert_eq!(found, [Some(row(ROWS)), None, Some(row(4))]);
    let merged = sandbox.run(&format!("update merged {line}")).ok().json();
    assert_eq!(sandbox.run("compact t --json").ok().json()["digest"], merged["digest"]);
}

#[test]
fn a_table_that_links_to_one_of_format_2_is_of_format_2() {
    let (sandbox, _) = built(MAX);
    write(&sandbox, "in.jsonl", (0..5).map(|nth| json!({"id": nth, "file": row(nth)["path"]})));
    let built = build(&sandbox, "links", "--key id --link file=t");
    write(&sandbox, "more.jsonl", [json!({"id": 9, "file": row(9)["path"]})].into_iter());
    let updated = sandbox.run("update links more.jsonl --json").ok().json();
    assert!([built, updated].iter().all(|info| manifest(&sandbox, "links", info)["format"] == 2));
    let table = Table::open(sandbox.path("links")).unwrap();
    let found = table.get(9).unwrap().unwrap();
    assert_eq!(json_of(&found.follow("file").unwrap().next().unwrap()), row(9));
}

#[test]
fn a_budget_that_learning_may_exceed_gets_a_note() {
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", "k\na\n");
    for (memory, is_noted) in [("64MiB", true), ("256MiB", false)] {
        let line = format!("build in.csv --key k --compress-level max --memory {memory} --to t");
        assert_eq!(sandbox.run(&line).ok().stderr.contains("over --memory"), is_noted);
    }
}
