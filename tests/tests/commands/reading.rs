//! What `get`, `scan`, `info` and `verify` print, and config files.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::Stdio;

use keyship_tests::{Run, Sandbox};
use serde_json::json;

fn prices() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", "price,shop,sku,day\n1.5,berlin,-7,2026-01-31\n,paris,8,2026-02-01\n");
    sandbox
}

const TYPES: &str = "--type sku=int32 --type price=float64 --type day=date";

#[test]
fn get_prints_a_line_a_key_and_exits_with_1_on_a_miss() {
    let sandbox = prices();
    sandbox
        .run(&format!("build in.csv --key sku {TYPES} --to t"))
        .ok()
        .says(&["2 rows", "Try: keyship get t"]);
    let berlin = r#"{"price":1.5,"shop":"berlin","sku":-7,"day":"2026-01-31"}"#;
    assert_eq!(sandbox.run("get t -7").ok().stdout, format!("{berlin}\n"));
    assert_eq!(
        sandbox.run("get t -- 9 -7 99999999999").exits(1).stdout,
        format!("null\n{berlin}\nnull\n")
    );
    let lines = sandbox.run_with_input("get t -", "8\r\n-7").ok().json_lines();
    assert_eq!((&lines[0]["price"], &lines[1]["shop"]), (&json!(null), &json!("berlin")));
    sandbox.run("get t eight").fails(&["\"sku\"", "int32"]);
    sandbox.run_with_input("get t -", "8\neight\n").fails(&["standard input:2"]);
    sandbox.run("get t 8 --version 2").fails(&["version 2"]);
}

#[test]
fn a_composite_key_is_a_json_array_in_the_order_of_the_flag() {
    let sandbox = prices();
    sandbox.run(&format!("build in.csv --key shop,day,sku --values price {TYPES} --to t")).ok();
    assert_eq!(sandbox.run(r#"get t ["berlin","2026-01-31",-7]"#).ok().json()["price"], 1.5);
    sandbox.run(r#"get t ["berlin","2026-01-31",8]"#).exits(1);
    for malformed in ["berlin", r#"["berlin"]"#, r#"["berlin",null,1]"#] {
        sandbox.run(&format!("get t {malformed}")).fails(&["JSON array", "shop"]);
    }
}

#[test]
fn get_answers_each_line_before_the_next_is_typed() {
    let sandbox = prices();
    sandbox.run("build in.csv --key shop --to t").ok();
    let mut child =
        sandbox.command("get t -").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    writeln!(child.stdin.as_mut().unwrap(), "paris").unwrap();
    let mut answer = String::new();
    BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut answer).unwrap();
    assert!(answer.contains("paris"));
    assert!(child.wait().unwrap().success());
}

#[test]
fn scan_ends_quietly_when_its_reader_leaves() {
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", (0..50_000).map(|nth| format!("{nth},value\n")).collect::<String>());
    sandbox.run("build in.csv --columns k,v --key k --to t").ok();
    let mut child =
        sandbox.command("scan t").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
    assert_eq!(Run::from(child.wait_with_output().unwrap()).ok().stderr, "");
}

#[test]
fn info_and_build_print_the_same_facts() {
    let sandbox = prices();
    let built = sandbox
        .run(&format!("build in.csv --key shop {TYPES} --to t --shards 2 --json"))
        .ok()
        .json();
    let info = sandbox.run("info t --json").ok().json();
    for field in [
        "version",
        "rows",
        "keys",
        "schema",
        "shards",
        "bytes",
        "index_bits_per_key",
        "routing",
        "digest",
    ] {
        assert!(!info[field].is_null() && info[field] == built[field], "{field}");
    }
    assert_eq!(info["schema"][3], json!({"name": "day", "type": "date"}));
    let stored: u64 =
        sandbox.files("t/shards").iter().map(|file| file.metadata().unwrap().len()).sum();
    assert_eq!(info["bytes"]["total"], stored);
    assert_eq!(sandbox.run("versions t --json").ok().json()[0]["digest"], info["digest"]);
}

#[test]
fn verify_names_every_damaged_file() {
    let sandbox = prices();
    sandbox.run("build in.csv --key shop --to t").ok();
    sandbox.run("verify t").ok();
    let files = sandbox.files("t/shards");
    keyship_tests::faults::overwrite(&files[0], "other");
    std::fs::remove_file(&files[1]).unwrap();
    sandbox.run("verify t").fails(&["data.bin", "index.bin", "2 faults"]);
}

#[test]
fn control_characters_are_escaped_in_messages() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "in.jsonl",
        "{\"k\":\"\\u001b[2J\",\"\\u001b\":1}\n{\"k\":\"\\u001b[2J\",\"\\u001b\":2}\n",
    );
    let failed = sandbox.run("build in.jsonl --key k --to t");
    let built = sandbox.run("build in.jsonl --key k --to t --on-duplicate last");
    let shown = [&failed.exits(2).stderr, &built.ok().stderr, &sandbox.run("info t").ok().stdout]
        .map(String::clone);
    assert!(shown.iter().all(|text| !text.contains('\x1b')), "{shown:?}");
}

#[test]
fn a_config_file_takes_the_flags_by_name_and_flags_win() {
    let sandbox = prices();
    let config = "input = 'in.csv'\nkey = ['shop', 'sku']\nto = 'from-file'\nshards = 3\ncompress = true\non_duplicate = 'list'\n[type]\nsku = 'int32'\n";
    sandbox.write("c.toml", config);
    let from_file = sandbox.run("build --config c.toml --json").ok().json();
    let flags = "build in.csv --key shop,sku --to t --shards 3 --compress --on-duplicate list --type sku=int32 --json";
    assert_eq!(from_file["digest"], sandbox.run(flags).ok().json()["digest"]);
    let mixed = sandbox.run("build --config c.toml --key day --shards 1 --to u --json").ok().json();
    assert_eq!((&mixed["key"], mixed["shards"].as_array().unwrap().len()), (&json!(["day"]), 1));

    let utf16 = format!("\u{feff}{}", config.replace('\n', "\r\n"));
    sandbox.write("c.toml", utf16.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    assert_eq!(
        sandbox.run("build --config c.toml --json").ok().json()["digest"],
        from_file["digest"]
    );
}

#[test]
fn a_mistake_in_a_config_file_is_named_with_its_line() {
    let sandbox = prices();
    for (line, says) in [
        ("shard = 3", "did you mean \"shards\""),
        ("index = 'quick'", "compact"),
        ("compress = 'yes'", "true or false"),
        ("memory = lots", "quotes"),
        ("shards = [1, 2]", "a number"),
    ] {
        sandbox.write("c.toml", format!("input = ['in.csv']\n{line}\n"));
        sandbox.run("build --config c.toml --key shop --to t").fails(&["c.toml:2", says]);
    }
}

#[test]
fn the_version_and_completions_are_printed() {
    let sandbox = Sandbox::new();
    assert_eq!(
        sandbox.run("--version").ok().stdout,
        format!("keyship {}\n", env!("CARGO_PKG_VERSION"))
    );
    assert!(sandbox.run("completions bash").ok().stdout.contains("--on-duplicate"));
}
