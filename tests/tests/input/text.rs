//! CSV and TSV as people bring them: an ordinary file gives the table of a clean one, and an
//! ambiguous or malformed one is refused with its place and its way out.

use keyship_tests::{Run, Sandbox, test_data};
use serde_json::{Value, json};

const CLEAN: &str = "id,name,note\n007,Zoë,\"a, \"\"b\"\"\"\nNA,José,\n";

fn clean_rows() -> Value {
    json!([{"id": "007", "name": "Zoë", "note": "a, \"b\""}, {"id": "NA", "name": "José", "note": ""}])
}

/// Builds from one file, and returns the run and the table's rows, sorted by `id`.
pub(crate) fn build(name: &str, contents: impl AsRef<[u8]>, flags: &str) -> (Run, Value) {
    let sandbox = Sandbox::new();
    sandbox.write(name, contents);
    let run = sandbox.run(&format!("build {name} --key id --to t {flags}"));
    let mut rows = sandbox.run("scan t").json_lines();
    rows.sort_by_key(|row| row["id"].to_string());
    assert!(sandbox.files("tmp").is_empty());
    (run, rows.into())
}

#[track_caller]
pub(crate) fn refused(name: &str, contents: impl AsRef<[u8]>, flags: &str, parts: &[&str]) {
    let (run, rows) = build(name, contents, flags);
    run.fails(parts);
    assert_eq!(rows, json!([]));
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

fn latin1(text: &str) -> Vec<u8> {
    text.chars().map(|character| character as u8).collect()
}

#[test]
fn an_ordinary_file_gives_the_same_table_as_a_clean_one() {
    let with = |delimiter| CLEAN.replace(", ", "\0").replace(',', delimiter).replace('\0', ", ");
    let marked = format!("\u{feff}{CLEAN}");
    let cases: Vec<(&str, Vec<u8>, &str)> = vec![
        ("clean.csv", CLEAN.into(), ""),
        ("mark.csv", marked.clone().into(), ""),
        ("utf16le.csv", utf16(&marked, u16::to_le_bytes), ""),
        ("utf16be.csv", utf16(CLEAN, u16::to_be_bytes), "UTF-16BE"),
        ("western.csv", latin1(CLEAN), "Windows-1252"),
        ("crlf.csv", CLEAN.replace('\n', "\r\n").into(), ""),
        ("cr.csv", CLEAN.replace('\n', "\r").into(), ""),
        ("edited.csv", (CLEAN.trim_end().replace('\n', "\r") + "\n").into(), ""),
        ("unended.csv", CLEAN.trim_end().into(), ""),
        ("semicolons.csv", with(";").into(), "semicolons"),
        ("bars.txt", with("|").into(), "bars"),
        ("excel.txt", with("\t").into(), "spreadsheet"),
        ("declared.csv", format!("sep=;\r\n{}", with(";")).into(), ""),
        ("title.csv", format!("\"Q1\" report\nby me,,\n\n{CLEAN}").into(), "line 4"),
        ("blanks.csv", format!("\n{}  \n", CLEAN.replace('\n', "\n,,\n\n")).into(), ""),
        ("trailing.csv", CLEAN.replace('\n', ",\n").into(), ""),
        ("header.csv", CLEAN.replace("id,name", " ID , name").into(), "\"ID\" is read as \"id\""),
    ];
    for (name, contents, guess) in cases {
        let (run, rows) = build(name, contents, "");
        run.ok().says(&[guess]);
        assert_eq!(rows, clean_rows(), "{name}");
    }
}

#[test]
fn a_malformed_file_is_refused_with_its_line_and_cause() {
    let cases: [(&[u8], &str, &[&str]); 12] = [
        (b"id,a\r1,x\r2,y\r\n3,z\r", "", &["a.csv:4", "both CR and LF"]),
        (b"id,a\n1,\"x\ny\"\n2\n", "", &["a.csv:4", "expected 2 fields, found 1"]),
        (b"id,a\n1,x,y\n", "", &["a.csv:2", "found 3"]),
        (b"id,a\n1,x\n2,\"y\n3,z\n", "", &["a.csv:3", "unclosed quote", "--quote none"]),
        (b"id,a\n1,\"x\n2,\"y\"\n", "", &["a.csv:2", "unclosed quote"]),
        (b"id,a\n1,\xc3\xa9\n2,\xe9\n", "", &["a.csv:3", "0xe9", "--encoding"]),
        (b"id,a\n1,\xcf\xf0\xe8\xe2\xe5\xf2\n", "", &["a.csv:2", "--encoding"]),
        (b"id,price\n1,2\n", "--values pirce", &["\"pirce\"", "did you mean \"price\""]),
        (b"id,price\n1,2\n", "--type prize=int32", &["--type", "did you mean \"price\""]),
        (b"id,a,id\n1,2,3\n", "", &["more than one column is called \"id\""]),
        (b"id,a\n1,x\n,y\n", "--type id=int64", &["a.csv:3", "null"]),
        (b"PK\x03\x04", "", &["a.csv", "Excel"]),
    ];
    for (contents, flags, parts) in cases {
        refused("a.csv", contents, flags, parts);
    }
}

#[test]
fn keys_and_values_stay_as_they_are_unless_a_flag_says_otherwise() {
    let spaced = "id, a\n 1 , \\N\n";
    assert_eq!(build("a.csv", spaced, "").1, json!([{"id": " 1 ", "a": " \\N"}]));
    assert_eq!(build("a.csv", spaced, "--trim --null \\N").1, json!([{"id": "1", "a": null}]));
    let greek = build("a.csv", b"id\n\xe1\xe2\n", "--encoding windows-1253").1;
    assert_eq!(greek, json!([{"id": "αβ"}]));
}

#[test]
fn tsv_takes_quotation_marks_literally() {
    let tsv = "id\ta\n\"x\t5\" disk\n\"y\"\tb\n";
    let expected = json!([{"id": "\"x", "a": "5\" disk"}, {"id": "\"y\"", "a": "b"}]);
    assert_eq!(build("a.tsv", tsv, "").1, expected);
    let quoted = "id\ta\n\"y\"\tb\n";
    assert_eq!(build("a.tsv", quoted, "").1[0]["id"], "\"y\"");
    assert_eq!(build("a.tsv", quoted, "--quote \"").1[0]["id"], "y");
}

#[test]
fn repeated_and_empty_header_names_lose_no_column() {
    let (run, rows) = build("a.csv", ",id,a,a\n0,1,2,3\n", "");
    run.ok().says(&["column_1", "a_2"]);
    assert_eq!(rows, json!([{"column_1": "0", "id": "1", "a": "2", "a_2": "3"}]));
}

#[test]
fn a_file_without_a_header_needs_one_fitting_delimiter() {
    let both = "1;2,5\n3;4,5\n";
    refused("a.csv", both, "--columns id,a", &["commas", "semicolons", "--delimiter"]);
    assert_eq!(build("a.csv", both, "--columns id,a --delimiter ;").1[0]["a"], "2,5");
    assert_eq!(
        build("a.txt", "a,b\n\"c\n", "--columns id").1,
        json!([{"id": "\"c"}, {"id": "a,b"}])
    );
}

#[test]
fn typed_values_are_read_rightly_or_refused() {
    let german = "id;price;day\n1;1.234,5;01/02/2024\n2;;\n";
    let types = "--type price=decimal(9,2) --type day=date";
    refused("a.csv", german, types, &["a.csv:2", "column \"price\"", "--decimal comma"]);
    refused("a.csv", german, &format!("{types} --decimal comma"), &["--date-order"]);
    let rows = build("a.csv", german, &format!("{types} --decimal comma --date-order dmy")).1;
    let first = json!({"id": "1", "price": "1234.50", "day": "2024-02-01"});
    assert_eq!(rows, json!([first, {"id": "2", "price": null, "day": null}]));
    let message = "a.csv:2: column \"a\": \"12,5O\" is not a float64; fix the value or drop --type";
    refused("a.csv", "id,a\n1,\"12,5O\"\n", "--type a=float64", &[message]);
    refused("a.csv", "id,a\n1,2147483648\n", "--type a=int32", &["out of range"]);
    refused("a.csv", "id,a\n1,NA\n", "--type a=int32", &["--null 'NA'"]);
}

#[test]
fn inferred_types_lose_nothing() {
    let csv = "id,zip,n,big,x,code,on,day,late\n\
        1,00501,,18446744073709551615,1,12E3,TRUE,2024-01-31,1\n\
        2,10001,-5,1,2.5,1,false,2024-02-01,one\n";
    let expected = json!({"id": 1, "zip": "00501", "n": null, "big": u64::MAX, "x": 1.0,
        "code": "12E3", "on": true, "day": "2024-01-31", "late": "1"});
    assert_eq!(build("a.csv", csv, "--infer-types").1[0], expected);
}

#[test]
fn a_quoted_field_that_looks_like_rows_may_span_a_whole_split() {
    let lines = format!("7,{}\n", "x".repeat(4000)).repeat(4400);
    let (run, rows) = build("a.csv", format!("id,a\n1,\"{lines}\"\n2,y\n"), "");
    run.ok();
    assert!(rows == json!([{"id": "1", "a": lines}, {"id": "2", "a": "y"}]));
}

#[test]
fn windows_1252_is_found_however_late_it_shows() {
    let rows = (0..2200).map(|id| format!("{id},a,{}\n", "x".repeat(4000))).collect::<String>();
    let (run, rows) = build("a.csv", latin1(&format!("id,a,b\n{rows}last,é,\n")), "--values a");
    run.ok().says(&["Windows-1252"]);
    assert_eq!(rows[2200], json!({"id": "last", "a": "é"}));
}

#[test]
fn control_characters_are_escaped_in_messages() {
    for flags in ["--values nothing", "--type id=int32"] {
        let (run, _) = build("a.csv", "id,\x1b[2J\n\x1b[31m,1\n", flags);
        run.fails(&["\\u{1b}"]);
        assert!(!run.stderr.contains('\x1b'));
    }
}

#[test]
fn the_csv_spectrum_matches_its_json() {
    let Some(folder) = test_data("csv-spectrum") else { return };
    let files = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<_> = files.filter(|path| path.extension().unwrap() == "csv").collect();
    assert!(!files.is_empty());
    for path in files {
        let mut csv = std::fs::read_to_string(&path).unwrap();
        if path.to_string_lossy().contains("crlf") {
            csv = csv.replace('\n', "\r\n");
        }
        let sandbox = Sandbox::new();
        sandbox.write("a.csv", &csv);
        let key = csv.split(',').next().unwrap();
        sandbox.run(&format!("build a.csv --key {key} --to t")).ok();
        let json = std::fs::read(path.with_extension("json")).unwrap();
        let mut both = [sandbox.run("scan t").json_lines(), serde_json::from_slice(&json).unwrap()];
        both.iter_mut().for_each(|rows| rows.sort_by_key(|row| row[key].to_string()));
        assert_eq!(both[0], both[1], "{path:?}");
    }
}

#[test]
fn public_tables_keep_every_row() {
    let Some(folder) = test_data("tables") else { return };
    for (name, key, rows, example) in [
        ("countries.csv", "code", 249, "NA"),
        ("regions.csv", "code", 3987, "AD-02"),
        ("runways.csv", "id", 48_184, "269408"),
        ("zipcodes.csv", "zip_code", 42_049, "00501"),
        ("french-postcodes.csv", "Code_postal", 39_193, "01400"),
        ("swiss-localities.csv", "PLZ4", 5715, "1000"),
        ("countries.jsonl", "iso_alpha2", 250, "NA"),
    ] {
        let sandbox = Sandbox::new();
        let mut build =
            sandbox.command(&format!("build --key {key} --on-duplicate list --to t --json"));
        let run = Run::from(build.arg(folder.join(name)).output().unwrap());
        assert_eq!(run.ok().json()["rows"], rows, "{name}");
        assert_eq!(sandbox.run(&format!("get t {example}")).ok().json()[0][key], example);
    }
}
