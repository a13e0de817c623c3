//! `--keyless`, `--also-by`, `--link`, `--compress`, and what `info` says of sizes.

use keyship_reader::{Row, Table};
use keyship_tests::Sandbox;
use serde_json::{Value, json};

const ROWS: u64 = 20_000;

fn path(nth: u64) -> String {
    format!("usr/share/doc/package-{}/examples/file-{nth}.txt", nth % 97)
}

/// A sandbox whose `in.csv` has unique paths and ids, few packages, and random notes.
fn files(rows: u64) -> Sandbox {
    let sandbox = Sandbox::new();
    write_files(&sandbox, rows, "package");
    sandbox
}

fn write_files(sandbox: &Sandbox, rows: u64, package: &str) {
    let row =
        |nth: u64| format!("{},{},{package}-number-{}\n", path(nth), 5_000_000_000 + nth, nth % 97);
    sandbox.write("in.csv", format!("path,id,package\n{}", (0..rows).map(row).collect::<String>()));
}

fn build(sandbox: &Sandbox, table: &str, flags: &str) -> (Value, Table) {
    let info = sandbox
        .run(&format!("build in.csv --key path --type id=int64 --to {table} --json {flags}"))
        .ok()
        .json();
    (info, Table::open(sandbox.path(table)).unwrap())
}

fn bytes(info: &Value, part: &str) -> u64 {
    info["bytes"][part].as_u64().unwrap()
}

fn id(row: &Row<'_>) -> u64 {
    row.get::<u64>("id").unwrap() - 5_000_000_000
}

#[test]
fn a_keyless_table_answers_present_keys_and_passes_absent_ones_at_the_stated_rate() {
    let sandbox = files(ROWS);
    for bits in [0, 4, 8, 64] {
        let (info, table) =
            build(&sandbox, &format!("t{bits}"), &format!("--keyless {bits} --values id"));
        assert_eq!(bytes(&info, "data"), ROWS * (8 + u64::div_ceil(bits, 8)));
        assert!((0..ROWS).all(|nth| id(&table.get(path(nth)).unwrap().unwrap()) == nth));
        let passed =
            (ROWS..6 * ROWS).filter(|&nth| table.get(path(nth)).unwrap().is_some()).count();
        let stated = info["false_positive_rate"].as_f64().unwrap() * (5 * ROWS) as f64;
        assert_eq!(info["false_positive_rate"], 0.5_f64.powi(bits as i32));
        assert!(
            ((stated / 2.0).floor()..=stated).contains(&(passed as f64)),
            "{passed} passed at {bits} bits"
        );
    }
}

#[test]
fn a_keyless_table_says_that_it_has_no_keys() {
    let sandbox = files(3);
    let (_, table) = build(&sandbox, "t", "--keyless 32 --values id");
    assert_eq!(
        sandbox.run(&format!("get t {}", path(1))).ok().json(),
        json!({"path": path(1), "id": 5_000_000_001_u64})
    );
    let scanned = sandbox.run("scan t").ok().says(&["--keyless"]).json_lines();
    assert!(scanned.len() == 3 && scanned.iter().all(|row| row.get("path").is_none()));
    assert!(
        table
            .get(path(1))
            .unwrap()
            .unwrap()
            .get::<&str>("path")
            .unwrap_err()
            .to_string()
            .contains("--keyless")
    );
    sandbox
        .run("build in.csv --key path --keyless 8 --index sparse --to u")
        .fails(&["--keyless", "sparse"]);
}

#[test]
fn a_keyless_table_without_values_is_a_set() {
    let sandbox = files(ROWS);
    let info =
        sandbox.run("build in.csv --key path --values= --keyless 16 --to t --json").ok().json();
    assert!(bytes(&info, "total") * 8 < ROWS * 20);
    assert_eq!(
        sandbox.run(&format!("get t {} absent", path(5))).exits(1).json_lines(),
        [json!({"path": path(5)}), json!(null)]
    );
}

#[test]
fn also_by_finds_rows_across_shards_for_a_few_bytes_each() {
    let sandbox = files(ROWS);
    let (unique, _) = build(&sandbox, "unique", "--also-by id --shards 4");
    assert!(bytes(&unique, "also_by") < 5 * ROWS, "{}", unique["bytes"]);

    let (_, table) = build(&sandbox, "t", "--also-by id --also-by package --shards 4");
    for nth in 0..2 * ROWS {
        let found: Vec<_> =
            table.get_by("id", 5_000_000_000 + nth).unwrap().map(|row| id(&row)).collect();
        assert_eq!(found, Vec::from_iter((nth < ROWS).then_some(nth)));
    }
    let mut found: Vec<_> =
        table.get_by("package", "package-number-5").unwrap().map(|row| id(&row)).collect();
    found.sort_unstable();
    assert_eq!(found, Vec::from_iter((5..ROWS).step_by(97)));
    let printed = sandbox.run("get t --by id 5000000007 1").exits(1).json_lines();
    assert_eq!((&printed[0][0]["path"], &printed[1]), (&json!(path(7)), &json!(null)));
    sandbox.run("get unique --by package x").fails(&["--also-by"]);
    sandbox
        .run("build in.csv --key path --also-by pakage --to u")
        .fails(&["did you mean \"package\""]);
}

#[test]
fn also_by_in_a_list_gives_only_the_rows_with_the_value_and_skips_nulls() {
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", "k,v\na,1\na,2\na,1\nb,\nb,2\n");
    sandbox.run("build in.csv --key k --type v=int32 --on-duplicate list --also-by v --to t").ok();
    assert_eq!(
        sandbox.run("get t --by v 1 0").exits(1).json_lines(),
        [json!([{"k": "a", "v": 1}, {"k": "a", "v": 1}]), json!(null)]
    );
    assert_eq!(sandbox.run("get t --by v 2").ok().json().as_array().unwrap().len(), 2);
}

#[test]
fn a_link_is_four_bytes_and_stays_bound_to_the_version_that_it_was_built_against() {
    let sandbox = files(ROWS);
    build(&sandbox, "files", "--shards 3 --compress");
    let group =
        |nth: u64| json!({"group": nth, "one": path(nth), "many": [path(nth + 1), path(nth + 2)]});
    let last = json!({"group": 1000, "one": null, "many": [null, path(0)]});
    sandbox.write(
        "groups.jsonl",
        (0..1000)
            .map(group)
            .chain([last.clone()])
            .map(|row| format!("{row}\n"))
            .collect::<String>(),
    );
    let flags = "groups.jsonl --key group --link one=files --json";
    let single = sandbox.run(&format!("build {flags} --values one --to single")).ok().json();
    assert_eq!(bytes(&single, "data"), 1001 * (8 + 1 + 4));
    let info = sandbox.run(&format!("build {flags} --link many=files --to groups")).ok().json();
    assert_eq!(info["schema"][1], json!({"name": "many", "type": "list<text>", "linked": true}));

    // Every rank in the other table changes, and its old version is collected.
    write_files(&sandbox, ROWS + 500, "other");
    build(&sandbox, "files", "");
    sandbox.run("gc files --keep 1 --grace 0s").ok();
    sandbox.run("gc groups --keep 1 --grace 0s").ok();
    assert_eq!(sandbox.run("get groups 7 1000").ok().json_lines(), [group(7), last]);
    let groups = Table::open(sandbox.path("groups")).unwrap();
    let row = groups.get(7).unwrap().unwrap();
    assert_eq!(row.follow("many").unwrap().map(|row| id(&row)).collect::<Vec<_>>(), [8, 9]);
    assert_eq!(row.follow("one").unwrap().next().unwrap().get("package"), Ok("package-number-7"));
    assert!(row.get::<&str>("one").unwrap_err().to_string().contains("follow"));
    sandbox.run("verify groups").ok();
}

#[test]
fn a_link_that_cannot_work_fails_the_build_by_name() {
    let sandbox = files(10);
    sandbox.run("build in.csv --key id --type id=int64 --to files").ok();
    sandbox.run("build in.csv --key id --keyless 8 --to keyless").ok();
    sandbox.write("g.csv", "g,file\na,5000000003\nb,\n");
    sandbox.run("build g.csv --key g --link file=files --to t").ok();
    assert_eq!(sandbox.run("get t a").ok().json()["file"], 5_000_000_003_u64);
    sandbox.run("build g.csv --key g --link file=keyless --to u").fails(&["keyless"]);
    sandbox
        .run("build g.csv --key g --link file=files --type file=float64 --to u")
        .fails(&["float64", "int64"]);
    sandbox.write("g.csv", "g,file\na,5000000003\nb,77\n");
    sandbox
        .run("build g.csv --key g --link file=files --to u")
        .fails(&["g.csv:3", "\"file\"", "77", "files"]);
    assert!(!sandbox.path("u").exists());
}

#[test]
fn compression_keeps_every_row_and_codes_each_column_its_own_way() {
    let sandbox = files(ROWS);
    let (_, table) = build(&sandbox, "t", "--compress");
    for nth in 0..ROWS {
        let row = table.get(path(nth)).unwrap().unwrap();
        assert_eq!(
            (row.get("path"), id(&row), row.get("package")),
            (Ok(path(nth)), nth, Ok(format!("package-number-{}", nth % 97)))
        );
        assert!(table.get(path(nth + ROWS)).unwrap().is_none());
    }
    let info = sandbox.run("info t --json").ok().json();
    let per_row = |column: usize| info["column_bytes"][column]["bytes"].as_u64().unwrap() / ROWS;
    assert!(per_row(0) < 20, "{}", info["column_bytes"]);
    assert_eq!((per_row(1), per_row(2)), (2, 1));
}

#[test]
fn a_column_that_does_not_compress_is_stored_as_it_is() {
    let (sandbox, mut rng) = (Sandbox::new(), fastrand::Rng::with_seed(1));
    let base64 = |_| {
        rng.choice(
            "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
                .chars()
                .collect::<Vec<_>>(),
        )
        .unwrap()
    };
    let noise: String = (0..32 * 10_000).map(base64).collect();
    sandbox.write(
        "in.csv",
        (0..10_000).map(|nth| format!("{}\n", &noise[32 * nth..][..32])).collect::<String>(),
    );
    let info = sandbox
        .run("build in.csv --columns k --key k --type k=binary --compress --to t --json")
        .ok()
        .json();
    assert_eq!(bytes(&info, "data"), 24 * 10_000);
}

#[test]
fn the_codebook_is_inherited_until_it_no_longer_fits() {
    let sandbox = files(ROWS);
    let (first, _) = build(&sandbox, "t", "--compress --shards 4");
    let input = std::fs::read_to_string(sandbox.path("in.csv")).unwrap();
    sandbox.write("in.csv", format!("{input}new/path,5000000001,a-new-package\n"));
    let (second, table) = build(&sandbox, "t", "--compress");
    assert_eq!((0..4).filter(|&nth| first["shards"][nth] == second["shards"][nth]).count(), 3);
    assert_eq!(table.get("new/path").unwrap().unwrap().get("package"), Ok("a-new-package"));

    write_files(&sandbox, ROWS, "renamed");
    let (third, _) = build(&sandbox, "t", "--compress");
    assert_eq!(bytes(&third, "data"), bytes(&first, "data"));
}

#[test]
fn another_dense_index_leaves_the_data_as_it_is() {
    let sandbox = files(ROWS);
    let [fast, compact] = ["fast", "compact"].map(|index| {
        let (info, _) = build(&sandbox, "t", &format!("--index {index} --compress"));
        let data = sandbox
            .path(&format!("t/shards/{}/data.bin", info["shards"][0]["id"].as_str().unwrap()));
        (bytes(&info, "index"), std::fs::read(data).unwrap())
    });
    assert!(compact.0 < fast.0 && compact.1 == fast.1);
}

#[test]
fn info_names_the_option_that_would_save_most_and_about_how_much() {
    let sandbox = files(ROWS);
    let (plain, _) = build(&sandbox, "t", "");
    let savings = sandbox.run("info t --json").ok().json()["savings"].as_array().unwrap().clone();
    assert_eq!(
        savings.iter().map(|saving| &saving["name"]).collect::<Vec<_>>(),
        ["--compress-level max", "--compress", "--keyless 16", "--index compact"]
    );
    for (nth, saving) in savings.iter().enumerate() {
        let (smaller, _) = build(&sandbox, &format!("t{nth}"), saving["name"].as_str().unwrap());
        let ratio = saving["bytes"].as_f64().unwrap()
            / (bytes(&plain, "total") - bytes(&smaller, "total")) as f64;
        assert!((0.8..1.25).contains(&ratio), "{saving}: {ratio}");
    }
}
