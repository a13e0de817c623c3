//! `keyship build`, then the table read back: duplicates, determinism, routing and bad input.

use std::collections::HashMap;
use std::fmt::Write;

use keyship_reader::Table;
use keyship_tests::Sandbox;
use serde_json::{Value, json};

/// A sandbox whose `in.tsv` has the columns `k` and `v`.
fn with_rows<K: std::fmt::Display, V: std::fmt::Display>(
    rows: impl IntoIterator<Item = (K, V)>,
) -> Sandbox {
    let (sandbox, mut text) = (Sandbox::new(), String::from("k\tv\n"));
    rows.into_iter().for_each(|(key, value)| writeln!(text, "{key}\t{value}").unwrap());
    sandbox.write("in.tsv", text);
    sandbox
}

fn build(sandbox: &Sandbox, flags: &str) -> Value {
    sandbox.run(&format!("build in.tsv --key k --json {flags}")).ok().json()
}

fn balance(info: &Value) -> f64 {
    let rows: Vec<_> = info["shards"]
        .as_array()
        .unwrap()
        .iter()
        .map(|shard| shard["rows"].as_f64().unwrap())
        .collect();
    rows.iter().copied().fold(0.0, f64::max) * rows.len() as f64 / rows.iter().sum::<f64>()
}

#[test]
fn random_tables_answer_as_a_hash_map_does() {
    let mut rng = fastrand::Rng::with_seed(1);
    let sizes = [1, 2, 3, 159, 160, 161, 256, 257, 3000];
    for (rows, index) in
        sizes.into_iter().flat_map(|rows| ["fast", "compact", "sparse"].map(|index| (rows, index)))
    {
        let prefix = "shared/".repeat(rng.usize(..40));
        let row = |nth: usize| {
            let key =
                if nth == 1 { String::new() } else { format!("{prefix}{}", rng.usize(..2 * rows)) };
            (key, format!("{nth}{}", "v".repeat(rng.usize(..50))))
        };
        let input: Vec<_> = (0..rows).map(row).collect();
        let sandbox = with_rows(input.clone());
        let shards = rng.choice([1, 2, 7, 32]).unwrap();
        build(&sandbox, &format!("--to t --on-duplicate last --index {index} --shards {shards}"));

        let (table, model) =
            (Table::open(sandbox.path("t")).unwrap(), HashMap::<_, _>::from_iter(input));
        let keys: Vec<_> =
            (0..3 * rows).map(|nth| format!("{prefix}{nth}")).chain([String::new()]).collect();
        for (key, batched) in keys.iter().zip(table.get_many(&keys)) {
            for row in [table.get(key).unwrap(), batched.unwrap()] {
                assert_eq!(row.map(|row| row.get::<String>("v").unwrap()).as_ref(), model.get(key));
            }
        }
        let scanned = table
            .scan()
            .map(Result::unwrap)
            .map(|row| (row.get("k").unwrap(), row.get("v").unwrap()));
        assert_eq!(scanned.collect::<HashMap<String, String>>(), model);
        assert_eq!(table.scan().count(), model.len());
        sandbox.run("verify t").ok();
    }
}

#[test]
fn megabyte_keys_and_values_read_back_under_a_smaller_budget() {
    let rows =
        [("k".repeat(2 << 20), "short".to_owned()), ("short".to_owned(), "v".repeat(3 << 20))];
    let sandbox = with_rows(rows.clone());
    build(&sandbox, "--to t --memory 1MiB --workers 2");
    let table = Table::open(sandbox.path("t")).unwrap();
    for (key, value) in rows {
        assert!(table.get(key).unwrap().unwrap().as_bytes() == value.as_bytes());
    }
}

#[test]
fn the_bytes_do_not_depend_on_workers_or_memory() {
    let mut rng = fastrand::Rng::with_seed(2);
    let sandbox = with_rows((0..60_000).map(|nth| (format!("key-{}", rng.u32(..40_000)), nth)));
    for (nth, layout) in
        ["first --shards 1", "last --shards 5 --compress", "list --shards 3 --also-by v"]
            .iter()
            .enumerate()
    {
        let digests = ["--workers 1", "--workers 3 --memory 1MiB", "--workers 2 --memory 8MiB"]
            .map(|run| {
                let table = format!("t{nth}{}", run.replace(' ', ""));
                build(&sandbox, &format!("--to {table} --on-duplicate {layout} {run}"))["digest"]
                    .clone()
            });
        assert!(digests.iter().all(|digest| *digest == digests[0]), "{layout}: {digests:?}");
    }
    assert_eq!(sandbox.files("tmp"), [] as [std::path::PathBuf; 0]);
}

#[test]
fn duplicates_follow_the_policy_in_the_order_of_file_names() {
    let sandbox = Sandbox::new();
    sandbox.write("in/b.csv", "k,v\nx,3\nx,3\ny,9\n");
    sandbox.write("in/a.csv", "k,v\nx,1\ny,9\nx,2\n");
    let row = |v: &str| json!({"k": "x", "v": v});
    for (policy, expected, rows) in [
        ("first", row("1"), 2),
        ("last", row("3"), 2),
        ("list", json!(["1", "2", "3", "3"].map(row)), 6),
    ] {
        let info = sandbox
            .run(&format!(
                "build in/b.csv in/a.csv --key k --on-duplicate {policy} --to {policy} --json"
            ))
            .ok()
            .json();
        assert_eq!((&info["rows"], &info["keys"]), (&json!(rows), &json!(2)));
        assert_eq!(sandbox.run(&format!("get {policy} x")).ok().json(), expected);
    }
    sandbox.run("build in --key k --to t").fails(&[
        "\"x\"",
        "a.csv:2",
        "a.csv:4",
        "--on-duplicate",
    ]);
    assert!(!sandbox.path("t").exists());
    let identical = sandbox.run("build in/b.csv --key k --to t --json").ok().json();
    assert_eq!((&identical["rows"], &identical["duplicates"]), (&json!(2), &json!(1)));
}

#[test]
fn a_failed_build_leaves_the_table_and_the_temporary_folder_as_they_were() {
    let sandbox = with_rows((0..20_000).map(|nth| (nth, nth)));
    build(&sandbox, "--to t --type k=int64");
    let before = sandbox.files("t");
    let good = std::fs::read_to_string(sandbox.path("in.tsv")).unwrap();
    for (last_line, says) in [
        ("\t1\n", ["in.tsv:20002", "\"k\" is null"]),
        ("x\t1\n", ["in.tsv:20002", "int64"]),
        ("7\t1\t1\n", ["in.tsv:20002", "3"]),
        ("7\tother\n", ["in.tsv:20002", "in.tsv:9"]),
    ] {
        sandbox.write("in.tsv", format!("{good}{last_line}"));
        sandbox
            .run("build in.tsv --key k --to t --type k=int64 --memory 1MiB --workers 2")
            .fails(&says);
        assert_eq!((sandbox.files("t"), sandbox.files("tmp")), (before.clone(), Vec::new()));
    }
}

#[test]
fn a_missing_or_wrong_option_says_what_to_do() {
    let sandbox = with_rows([(1, 2)]);
    sandbox.run("build in.tsv --to t").fails(&["--key"]);
    sandbox.run("build in.tsv --key k").fails(&["--to"]);
    sandbox.run("build --key k --to t").fails(&["INPUT"]);
    sandbox.run("build gone.tsv --key k --to t").fails(&["gone.tsv"]);
    sandbox.run("build in.tsv --key k --to t --memory 512").fails(&["512MiB"]);
    sandbox.run("build in.tsv --key k --to t --type k=float64").fails(&["\"k\"", "float64"]);
    sandbox.run("build in.tsv --key k --to t --temp-dir nowhere").fails(&["nowhere", "--temp-dir"]);
    sandbox.run("get t 1").fails(&["t", "keyship build"]);
    assert!(!sandbox.path("t").exists());
}

#[test]
fn an_empty_table_meets_a_gate_and_works_with_force() {
    let sandbox = with_rows([(0, 0); 0]);
    sandbox.run("build in.tsv --key k --to t").exits(3).says(&["empty", "--force"]);
    assert_eq!(build(&sandbox, "--to t --force --shards 3 --compress --also-by v")["rows"], 0);
    assert_eq!(sandbox.run("get t x").exits(1).stdout, "null\n");
    assert_eq!(sandbox.run("scan t").ok().stdout, "");
    sandbox.run("verify t").ok();
    sandbox.run("info t").ok();
}

#[test]
fn evenly_spaced_integers_give_even_shards_and_an_index_of_the_usual_size() {
    let sandbox = with_rows((0..1_000_000_u64).map(|nth| (nth << 20, nth % 10)));
    let flags = "--type k=uint64 --type v=uint8";
    let many = build(&sandbox, &format!("--to many {flags} --shards 256 --routing full"));
    assert!(many["index_bits_per_key"].as_f64().unwrap() <= 3.0, "{}", many["index_bits_per_key"]);
    assert!(balance(&many) < 1.1);
    assert_eq!((&many["bytes"]["offsets"], &many["bytes"]["data"]), (&json!(0), &json!(9_000_000)));
    let compact = build(&sandbox, &format!("--to compact {flags} --shards 1 --index compact"));
    assert!(
        compact["index_bits_per_key"].as_f64().unwrap() <= 2.52,
        "{}",
        compact["index_bits_per_key"]
    );
}

fn url(id: u64, last: u64) -> String {
    format!(
        "https://example.org/item/{id:016x}/details/and/a/long/tail/that/never/varies/{last:07}"
    )
}

#[test]
fn routing_learns_the_word_that_varies_and_short_keys_still_find_their_shard() {
    let mut rng = fastrand::Rng::with_seed(3);
    let keys: Vec<_> = (0..30_000)
        .map(|nth| if nth % 50 == 0 { nth.to_string() } else { url(rng.u64(..), 0) })
        .collect();
    let sandbox = with_rows(keys.iter().map(|key| (key, 1)));
    let info = build(&sandbox, "--to t --shards 8");
    assert_eq!(info["routing"]["kind"], "learned");
    assert!(balance(&info) < 1.1);
    assert!(sandbox.run("info t").ok().stdout.contains("learned: the length and bytes"));
    let table = Table::open(sandbox.path("t")).unwrap();
    assert!(table.get_many(&keys).all(|found| found.unwrap().is_some()));
    assert_eq!(build(&sandbox, "--to full --shards 8 --routing full")["routing"]["kind"], "full");
}

#[test]
fn a_sample_that_proves_too_little_gets_the_full_hash() {
    let sandbox = with_rows((0..60).map(|nth| (url(KEY_STEP.wrapping_mul(nth), 0), 1)));
    assert_eq!(build(&sandbox, "--to t --shards 8")["routing"]["kind"], "full");
}

const KEY_STEP: u64 = 0x9e37_79b9_7f4a_7c15;

#[test]
fn skew_that_the_sample_hid_restarts_the_build_with_the_full_hash() {
    let varied = |count: u64| (0..count).map(|nth| (url(KEY_STEP.wrapping_mul(nth % 6000), 0), 1));
    let sandbox = with_rows(varied(6000));
    assert_eq!(build(&sandbox, "--to t --shards 4")["routing"]["kind"], "learned");
    // Repeats fill the sample, so it meets few of the keys that share one id.
    let crowded = with_rows(varied(200_000).chain((0..600).map(|last| (url(1, last), 1))));
    std::fs::rename(crowded.path("in.tsv"), sandbox.path("in.tsv")).unwrap();
    let run = sandbox.run("build in.tsv --key k --to t --shards 4 --json");
    let info = run.ok().says(&["starting again with the full hash"]).json();
    assert_eq!(info["routing"]["kind"], "full");
    assert!(balance(&info) < 1.1);
}

#[test]
fn a_new_version_inherits_shards_and_routing_and_an_unchanged_one_is_not_published() {
    let keys = |count: u64| {
        (0..count)
            .map(|nth| format!("{}\t1\n", url(KEY_STEP.wrapping_mul(nth), 0)))
            .collect::<String>()
    };
    let sandbox = Sandbox::new();
    sandbox.write("in.tsv", format!("k\tv\n{}", keys(20_000)));
    let first = build(&sandbox, "--to t --shards 4");
    let again = sandbox.run("build in.tsv --key k --to t --json").ok().says(&["unchanged"]).json();
    assert_eq!((&again["version"], &again["published"]), (&json!(1), &json!(false)));

    sandbox.write("in.tsv", format!("k\tv\n{}", keys(20_001)));
    let second = build(&sandbox, "--to t");
    assert_eq!((&second["version"], &second["routing"]), (&json!(2), &first["routing"]));
    assert_eq!((0..4).filter(|&nth| first["shards"][nth] == second["shards"][nth]).count(), 3);
}

#[test]
#[ignore = "writes 10 GB; run with: cargo test --release --workspace -- --ignored"]
fn a_shard_of_over_four_gibibytes_reads_back() {
    use std::io::Write;
    let (sandbox, rows) = (Sandbox::new(), 70_000);
    let value = |nth: usize| format!("{nth}-{}", "v".repeat(64_000 + nth % 1000));
    let mut file = std::io::BufWriter::new(std::fs::File::create(sandbox.path("in.tsv")).unwrap());
    (0..rows).for_each(|nth| writeln!(file, "{nth}\t{}", value(nth)).unwrap());
    file.flush().unwrap();
    let info = build(&sandbox, "--to t --columns k,v --shards 1 --memory 256MiB");
    assert!(info["bytes"]["data"].as_u64().unwrap() > 1 << 32);
    let table = Table::open(sandbox.path("t")).unwrap();
    assert!((0..rows).all(
        |nth| table.get(nth.to_string()).unwrap().unwrap().as_bytes() == value(nth).as_bytes()
    ));
}
