//! Folders, globs, compressed files, pipes and buckets, and the limits on what they hold.

use std::io::Write;

use keyship_tests::s3::S3Server;
use keyship_tests::{Run, Sandbox};
use serde_json::{Value, json};

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

/// The rows of a table built from `inputs`, sorted by `id`.
#[track_caller]
fn rows(sandbox: &Sandbox, inputs: &str) -> Value {
    sandbox.run(&format!("build {inputs} --key id --to t --force")).ok();
    let mut rows = sandbox.run("scan t").json_lines();
    rows.sort_by_key(|row| row["id"].to_string());
    rows.into()
}

#[test]
fn files_are_matched_by_column_name_and_read_in_the_order_of_their_names() {
    let sandbox = Sandbox::new();
    sandbox.write("in/a.csv", "id,a\n1,first\n2,x\n");
    sandbox.write("in/b/c.tsv.gz", [gzip("A\tid\nla"), gzip("st\t1\n")].concat());
    sandbox.write("in/d.jsonl.zst", zstd::encode_all(&br#"{"a":"y","id":"3"}"#[..], 1).unwrap());
    sandbox.write("in/empty.csv", "");
    for skipped in ["_SUCCESS", ".a.csv.crc", "_temporary/e.csv", ".hidden/e.csv"] {
        sandbox.write(&format!("in/{skipped}"), "not a table");
    }
    let expected = json!([{"id": "1", "a": "last"}, {"id": "2", "a": "x"}, {"id": "3", "a": "y"}]);
    for inputs in ["in", "in/*", "in/**", "in/d.jsonl.zst in/b in/?.csv in/a.csv"] {
        assert_eq!(rows(&sandbox, &format!("{inputs} --on-duplicate last")), expected, "{inputs}");
    }
    sandbox.run("build in --key id --to u").fails(&["in/a.csv:2", "in/b/c.tsv.gz:2"]);
}

#[test]
fn a_column_that_only_some_files_have_is_never_dropped_in_silence() {
    let sandbox = Sandbox::new();
    sandbox.write("a.csv", "id,a\n1,x\n");
    sandbox.write("b.csv", "id,a,b\n2,y,z\n");
    sandbox.write("c.csv", "id\n3\n");
    sandbox.run("build a.csv b.csv --key id --to t").fails(&["b.csv", "column \"b\"", "--values"]);
    sandbox.run("build a.csv c.csv --key id --to t").fails(&["c.csv", "no column \"a\""]);
    assert_eq!(rows(&sandbox, "a.csv b.csv --values a")[1], json!({"id": "2", "a": "y"}));
}

#[test]
fn an_input_that_is_not_there_is_named() {
    let sandbox = Sandbox::new();
    sandbox.write("orders.csv", "id\n1\n");
    sandbox.write("none/_SUCCESS", "");
    sandbox.run("build order.csv --key id --to t").fails(&["order.csv", "did you mean orders.csv"]);
    sandbox.run("build orders.csv *.tsv --key id --to t").fails(&["*.tsv", "no input files"]);
    sandbox.run("build none --key id --to t").fails(&["none", "no input files"]);
}

#[test]
fn hive_folders_below_the_input_give_columns() {
    let sandbox = Sandbox::new();
    sandbox.write("run=7/year=2024/city=S%C3%A3o%20Paulo/0.csv", "id\n1\n");
    sandbox.write("run=7/year=2025/city=__HIVE_DEFAULT_PARTITION__/0.csv", "id\n2\n");
    let expected = json!([
        {"id": "1", "year": 2024, "city": "São Paulo"},
        {"id": "2", "year": 2025, "city": null},
    ]);
    assert_eq!(rows(&sandbox, "run=7 --type year=int32"), expected);
    assert_eq!(rows(&sandbox, "run=7/*/*/*.csv --infer-types --type id=text"), expected);
    assert_eq!(rows(&sandbox, "run=7 --values run")[0], json!({"id": "1", "run": "7"}));
}

#[test]
fn standard_input_may_be_any_format_and_compressed() {
    for input in [b"id;a\n1;x\n".to_vec(), gzip("[{\"id\":\"1\",\"a\":\"x\"}]")] {
        let sandbox = Sandbox::new();
        sandbox.run_with_input("build - --key id --to t", input).ok();
        assert_eq!(sandbox.run("get t 1").json(), json!({"id": "1", "a": "x"}));
        assert!(sandbox.files("tmp").is_empty());
    }
    let run = Sandbox::new().run_with_input("build - --key id --to t", "id,a\n1\n");
    run.fails(&["standard input:2"]);
}

#[test]
fn a_truncated_compressed_file_is_refused() {
    let sandbox = Sandbox::new();
    let text = "id\n1\n2\n";
    for (name, packed) in
        [("a.gz", gzip(text)), ("a.zst", zstd::encode_all(text.as_bytes(), 1).unwrap())]
    {
        sandbox.write(name, &packed[..packed.len() - 2]);
        sandbox.run(&format!("build {name} --key id --to t")).fails(&[name, "truncated"]);
    }
}

#[test]
fn a_gigabyte_without_a_line_break_and_a_compression_bomb_are_refused() {
    let sandbox = Sandbox::new();
    let endless = std::fs::File::options().write(true).open(sandbox.write("a.csv", "id,a\n1,"));
    endless.unwrap().set_len(1 << 30).unwrap();
    sandbox.run("build a.csv --key id --to t").fails(&["a.csv:2", "limit of 64 MiB"]);
    let megabyte = "1,x\n".repeat(1 << 18);
    sandbox.write("b.csv.zst", zstd::encode_all(megabyte.as_bytes(), 1).unwrap().repeat(4096));
    sandbox.run("build b.csv.zst --key id --to t").fails(&["b.csv.zst", "compression bomb"]);
}

#[test]
fn hundreds_of_files_need_only_a_few_descriptors() {
    let sandbox = Sandbox::new();
    for id in 0..250 {
        sandbox.write(&format!("in/{id}.csv"), format!("id\n{id}\n"));
        sandbox.write(&format!("in/{id}.csv.gz"), gzip(&format!("id\n-{id}\n")));
    }
    let build = sandbox.command("build in --key id --to t --workers 2 --json");
    let mut limited = std::process::Command::new("/bin/sh");
    limited.args(["-c", "ulimit -n 64 && exec \"$@\"", "sh"]).arg(build.get_program());
    limited.args(build.get_args()).current_dir(sandbox.path(""));
    assert_eq!(Run::from(limited.output().unwrap()).ok().json()["rows"], 500);
}

#[test]
fn a_thousand_columns_read_back() {
    let sandbox = Sandbox::new();
    let names: Vec<_> = (0..1000).map(|column| format!("c{column}")).collect();
    sandbox.write("a.csv", format!("id,{0}\n1,{0}\n", names.join(",")));
    let row = &rows(&sandbox, "a.csv")[0];
    assert!(names.iter().all(|name| row[name] == **name));
}

#[test]
fn a_bucket_is_read_like_a_folder_past_one_page_of_its_listing() {
    let server = S3Server::start();
    let sandbox = Sandbox::new().with_env(server.env());
    for marker in 0..1001 {
        server.put(&format!("in/_logs/{marker}"), "not a table");
    }
    server.put("in/day=1/a b.csv", "id\n1\n");
    server.put("in/day=2/b.csv.gz", gzip("id\n2\n"));
    server.put("input.csv", "id\n3\n");
    let expected = json!([{"id": "1", "day": "1"}, {"id": "2", "day": "2"}]);
    assert_eq!(rows(&sandbox, &server.url("in")), expected);
    assert!(server.take_requests().iter().any(|request| request.query.contains("continuation")));
    assert_eq!(rows(&sandbox, &server.url("in/*/*.gz")), json!([expected[1]]));
    assert_eq!(rows(&sandbox, &server.url("input.csv")), json!([{"id": "3"}]));
    let missing = format!("build {} --key id --to t", server.url("nothing.csv"));
    sandbox.run(&missing).fails(&["s3://bucket/nothing.csv"]);
}

#[test]
fn an_input_that_changes_during_the_build_is_an_error() {
    for (changed, contents, cause) in [
        ("local.csv", "id\n7\n", "was modified"),
        ("in/a.csv", "id\n77\n", "was modified"),
        ("in/b.csv", "id\n7\n", "is new"),
    ] {
        let server = S3Server::start();
        let sandbox = Sandbox::new().with_env(server.env());
        let local = sandbox.write("local.csv", "id\n1\n");
        server.put("in/a.csv", "id\n2\n");
        let target = if changed == "local.csv" { local } else { server.file(changed) };
        let once = std::sync::Once::new();
        server.on_request(move |request| {
            if request.method == "GET" {
                once.call_once(|| std::fs::write(&target, contents).unwrap());
            }
            None
        });
        let build = format!("build local.csv {} --key id --to t", server.url("in/"));
        sandbox.run(&build).fails(&[changed, "changed", cause]);
        sandbox.run("info t").exits(2);
    }
}
