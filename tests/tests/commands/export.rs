//! `keyship scan --format`: a table comes back out as it went in.

use std::fs;

use keyship_tests::{Sandbox, test_data};

const EVERY_TYPE: [(&str, &str, &str); 25] = [
    ("id", "int64", "1"),
    ("yes", "bool", "true"),
    ("i8", "int8", "-128"),
    ("i16", "int16", "-300"),
    ("i32", "int32", "70000"),
    ("u8", "uint8", "255"),
    ("u16", "uint16", "65535"),
    ("u32", "uint32", "4294967295"),
    ("u64", "uint64", "18446744073709551615"),
    ("f16", "float16", "0.5"),
    ("f32", "float32", "0.1"),
    ("f64", "float64", "-1e300"),
    ("d9", "decimal(9,2)", r#""-12.50""#),
    ("d38", "decimal(38,10)", r#""1.0000000001""#),
    ("d76", "decimal(76,0)", r#""-100000000000000000000000000000000000000000000000000""#),
    ("day", "date", r#""1969-12-31""#),
    ("ts", "time(s)", r#""13:05:00""#),
    ("tns", "time(ns)", r#""13:05:00.000000001""#),
    ("at", "timestamp(s)", r#""2026-01-31T13:05:00""#),
    ("zoned", "timestamp(ms,Asia/Tokyo)", r#""2026-01-31T13:05:00.250Z""#),
    ("took", "duration(ms)", r#""PT90.500S""#),
    ("word", "text", r#"" a,\"b\"\nc;é""#),
    ("bytes", "binary", r#""AP8=""#),
    ("two", "binary(2)", r#""AP8=""#),
    (
        "nested",
        "map<text,list<struct<a:int32,b:list<float32>>>>",
        r#"{"k":[{"a":null,"b":[1.5,2]},null],"e":[]}"#,
    ),
];

/// Builds the table `t` of a row of values and a row of nulls. Returns its `--type` flags and digest.
fn build(sandbox: &Sandbox, columns: &[(&str, &str, &str)]) -> (String, serde_json::Value) {
    let fields =
        Vec::from_iter(columns.iter().map(|(name, _, value)| format!("\"{name}\":{value}")));
    sandbox.write("in.jsonl", format!("{{{}}}\n{{\"id\":2}}\n", fields.join(",")));
    let types =
        String::from_iter(columns.iter().map(|(name, kind, _)| format!(" --type {name}={kind}")));
    let report = sandbox.run(&format!("build in.jsonl --key id {types} --to t --json")).ok().json();
    (types, report["digest"].clone())
}

#[test]
fn a_parquet_export_of_every_type_builds_to_the_same_digest() {
    let sandbox = Sandbox::new();
    let (_, digest) = build(&sandbox, &EVERY_TYPE);
    sandbox.run("scan t --format parquet --to out").ok();
    assert_eq!(sandbox.run("build out --key id --to again --json").ok().json()["digest"], digest);
}

#[test]
fn a_csv_export_builds_to_the_same_digest_given_its_types() {
    let sandbox = Sandbox::new();
    let (types, digest) = build(&sandbox, &EVERY_TYPE[..21]);
    sandbox.run("scan t --to out.csv").ok();
    let printed = sandbox.run("scan t --format csv --to -").ok().stdout.clone();
    assert_eq!(printed, std::fs::read_to_string(sandbox.path("out.csv")).unwrap());
    let again = sandbox.run(&format!("build out.csv --key id {types} --to again --json"));
    assert_eq!(again.ok().json()["digest"], digest);
}

#[test]
fn csv_quotes_what_could_be_misread_and_tells_empty_text_from_a_null() {
    let sandbox = Sandbox::new();
    sandbox
        .write("in.jsonl", r#"{"id":1,"a,b":" x","q":"say \"hi\"\n","e":"","n":null,"l":[1,2]}"#);
    sandbox.run("build in.jsonl --key id --type n=text --to t").ok();
    let expected = "id,\"a,b\",q,e,n,l\n1,\" x\",\"say \"\"hi\"\"\n\",\"\",,\"[1,2]\"\n";
    assert_eq!(sandbox.run("scan t --format csv").ok().stdout, expected);
}

#[test]
fn arrow_is_a_file_with_to_and_else_a_stream_and_both_hold_what_take_gives() {
    let sandbox = Sandbox::new();
    build(&sandbox, &EVERY_TYPE);
    let table = keyship_reader::Table::open(sandbox.path("t")).unwrap();
    let ids = table.scan().map(|row| row.unwrap().get::<i64>("id").unwrap());
    let expected = [table.take(ids, EVERY_TYPE.map(|(name, ..)| name)).unwrap()];
    sandbox.run("scan t --to out.arrow").ok();
    let file = fs::File::open(sandbox.path("out.arrow")).unwrap();
    assert!(
        arrow_ipc::reader::FileReader::try_new(file, None)
            .unwrap()
            .map(Result::unwrap)
            .eq(expected.clone())
    );
    let stream = sandbox.command("scan t --format arrow").output().unwrap().stdout;
    assert!(
        arrow_ipc::reader::StreamReader::try_new(&stream[..], None)
            .unwrap()
            .map(Result::unwrap)
            .eq(expected)
    );
}

#[test]
fn an_export_that_fails_leaves_the_file_that_was_there() {
    let sandbox = Sandbox::new();
    build(&sandbox, &EVERY_TYPE);
    let data = sandbox.files("t/shards").into_iter().find(|file| file.ends_with("data.bin"));
    keyship_tests::faults::damage_byte(data.unwrap(), 3);
    let kept = sandbox.write("out/rows.parquet", "kept");
    sandbox.run("scan t --to out/rows.parquet").fails(&["data.bin", "damaged"]);
    assert_eq!((sandbox.files("out"), fs::read(&kept).unwrap()), (vec![kept], b"kept".to_vec()));
    sandbox.run("scan t --to none/rows.csv").fails(&["none/rows.csv", "check the path"]);
    for name in ["rows.tsv", "rows.csv.gz"] {
        sandbox.run(&format!("scan t --to {name}")).fails(&[name, "--format"]);
        assert!(!sandbox.path(name).exists());
    }
    sandbox.run("scan t --to s3://bucket/rows.csv").fails(&["local file"]);
}

#[test]
fn public_parquet_files_come_back_out_with_the_same_digest() {
    let Some(folder) = test_data("parquet") else { return };
    let (sandbox, keys) = (Sandbox::new(), fs::read_to_string(folder.join("keys.tsv")).unwrap());
    let files = Vec::from_iter(keys.lines().filter_map(|line| line.split_once('\t')));
    let files = Vec::from_iter(files.into_iter().filter(|(name, _)| folder.join(name).exists()));
    assert!(files.len() > 10);
    for (nth, (name, key)) in files.into_iter().enumerate() {
        let build = |input: &std::path::Path, to: String| {
            let mut command =
                sandbox.command(&format!("build --on-duplicate list --force --json --to {to}"));
            let output =
                command.arg(input).args(["--key", key.split('\t').next().unwrap()]).output();
            keyship_tests::Run::from(output.unwrap()).ok().json()["digest"].clone()
        };
        let digest = build(&folder.join(name), format!("t{nth}"));
        sandbox.run(&format!("scan t{nth} --to out.parquet")).ok();
        assert_eq!(build("out.parquet".as_ref(), format!("again{nth}")), digest, "{name}");
    }
}
