//! Text as Spark, Postgres, MySQL, Hive and reports write it, and files that were joined.

use std::io::Write;

use serde_json::json;

use crate::text::{build, refused};

/// Rows whose notes are made of what needs escaping, sorted by `id`.
fn awkward_rows() -> Vec<(String, String)> {
    let mut random = fastrand::Rng::with_seed(4);
    let pieces = ["\\", "\"", "\t", "\n", "\r", ",", "N", "t", "é", " ", ".", "\0", "1"];
    let mut note = || (0..random.usize(..6)).map(|_| random.choice(pieces).unwrap()).collect();
    (1000..1400).map(|id| (id.to_string(), note())).collect()
}

#[test]
fn each_writers_escapes_are_undone() {
    let mut rows = awkward_rows();
    // MySQL's zero byte before two digits is the one thing that Postgres reads otherwise.
    rows.retain(|(_, note)| !note.contains("\x0011"));
    let expected: Vec<_> = rows.iter().map(|(id, note)| json!({"id": id, "note": note})).collect();
    let spark = |note: &str| match note.contains(['"', ',', '\n', '\r', '\t']) {
        true => format!("\"{}\"", note.replace('\\', "\\\\").replace('"', "\\\"")),
        false => note.into(),
    };
    let postgres = |note: &str| {
        note.replace('\\', "\\\\").replace('\t', "\\t").replace('\n', "\\n").replace('\r', "\\r")
    };
    let mysql = |note: &str| {
        let escaped = note.replace('\\', "\\\\").replace('\t', "\\\t").replace('\n', "\\\n");
        escaped.replace('\r', "\\\r").replace('\0', "\\0")
    };
    let check = |name, delimiter, escape: &dyn Fn(&str) -> String, style| {
        let lines = rows.iter().map(|(id, note)| format!("{id}{delimiter}{}\n", escape(note)));
        let (run, found) =
            build(name, lines.collect::<String>(), &format!("--columns id,note --escape {style}"));
        run.ok();
        assert_eq!(found, json!(expected), "{name}");
    };
    check("spark.csv", ',', &spark, "backslash");
    check("spark.tsv", '\t', &spark, "backslash");
    check("postgres.tsv", '\t', &postgres, "postgres");
    check("mysql.txt", '\t', &mysql, "postgres");
}

#[test]
fn a_dump_has_nulls_codes_and_an_end_mark() {
    let dump = "1\t\\N\t\\N\n2\t\\\\N\t7\n3\t\"\\101\\x42\\q\\N\\b\t8\n\\.\n";
    let flags = "--columns id,a,n --escape postgres --type n=int8 --null \\N";
    assert_eq!(
        build("a.tsv", dump, flags).1,
        json!([
            {"id": "1", "a": null, "n": null},
            {"id": "2", "a": "\\N", "n": 7},
            {"id": "3", "a": "\"ABqN\u{8}", "n": 8}
        ])
    );
    refused("a.tsv", "id\ta\n1\tx\\\n", "--escape postgres", &["a.tsv:2", "ends in a backslash"]);
    refused("a.tsv", "id\n", "--escape postgres --quote '", &["--escape postgres", "--quote"]);
    let lone = build("a.csv", "id,a\n1,\"C:\\x, y\"\n", "--escape backslash").1;
    assert_eq!(lone, json!([{"id": "1", "a": "C:\\x, y"}]));
}

#[test]
fn plain_escapes_are_refused_with_the_flag_that_reads_them() {
    let late = format!(
        "id\ta\n{}last\t\\N\n",
        (0..40_000).map(|id| format!("{id}\tplain\n")).collect::<String>()
    );
    for (name, text, flags, style) in [
        ("a.csv", "id,a\n1,\"3\\\" wide\"\n", "", "backslash"),
        ("a.csv", "id,a\n1,\"3\\\"\"\n", "", "backslash"),
        ("a.csv", "id,a\n1,\"3\\\",4\"\n", "", "backslash"),
        ("a.tsv", "id\ta\n1\t\"3\\\" wide\"\n", "", "backslash"),
        ("part-00000-1f-c000.csv", "id,a\n1,\"up\\\\down, twice\"\n", "", "backslash"),
        ("a.tsv", "id\ta\n1\t\\N\n", "", "postgres"),
        ("a.tsv", &late, "", "postgres"),
        ("a.tsv", "id\ta\n1\tx\\ty\n2\tx\\\\y\n", "", "postgres"),
        ("a.tsv", "1\tHello.\\nBye\n", "--columns id,a", "postgres"),
        ("a.csv", "id,a\n1,\\N\n2,x\\ny\n", "", "postgres"),
        ("a.tsv", "id\ta\n1\ttwo\\\nlines\n", "", "postgres"),
    ] {
        refused(name, text, flags, &[name, &format!("--escape {style}")]);
    }
    assert_eq!(
        build("a.tsv", "id\ta\n1\t\\N\n", "--escape none").1,
        json!([{"id": "1", "a": "\\N"}])
    );
    assert_eq!(build("a.tsv", "id\ta\n1\t\\N\n", "--null \\N").1, json!([{"id": "1", "a": null}]));
    assert_eq!(
        build("a.tsv", "id\ta\tb\n1\t\\N\tx\n", "--values b").1,
        json!([{"id": "1", "b": "x"}])
    );
}

#[test]
fn windows_paths_and_json_keep_their_backslashes() {
    for value in [
        r"C:\temp\new\",
        r"C:\new folder\table",
        r"\\nas\team\n",
        r"bin\release",
        r"CORP\Ann",
        r#"{"a":"x\n\\ \"y\""}"#,
        r"\d+\\",
    ] {
        let expected = json!([{"id": "1", "a": value}]);
        assert_eq!(build("a.tsv", format!("1\t{value}\n"), "--columns id,a").1, expected);
        let quoted = format!("id,a\n1,\"{}\"\n", value.replace('"', "\"\""));
        assert_eq!(build("a.csv", quoted, "").1, expected);
    }
    let with_nulls = build("a.tsv", "id\ta\n1\tC:\\temp\\new\n2\t\\N\n", "--null \\N").1;
    assert_eq!(with_nulls, json!([{"id": "1", "a": r"C:\temp\new"}, {"id": "2", "a": null}]));
}

#[test]
fn hives_delimiter_is_found_or_spelled_as_a_code() {
    for flag in
        ["", r"--delimiter \001", r"--delimiter \x01", r"--delimiter \u0001", "--delimiter ^A"]
    {
        let text = "1\x01\"big\" bolt, long\n2\x01\\N\n";
        let rows = build("000000_0", text, &format!("--columns id,a --null \\N {flag}")).1;
        assert_eq!(
            rows,
            json!([{"id": "1", "a": "\"big\" bolt, long"}, {"id": "2", "a": null}]),
            "{flag}"
        );
    }
}

#[test]
fn null_applies_to_a_hive_style_folder() {
    let sandbox = keyship_tests::Sandbox::new();
    sandbox.write("in/region=NULL/a.csv", "id\n1\n");
    sandbox.run("build in --key id --null NULL --to t").ok();
    assert_eq!(sandbox.run("get t 1").json(), json!({"id": "1", "region": null}));
}

/// Two blocks, of which the first has two chunks.
fn hadoop(text: &[u8], pack: impl Fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
    let length = |length: usize| (length as u32).to_be_bytes().to_vec();
    let chunk = |text| [length(pack(text).len()), pack(text)].concat();
    [
        length(9),
        chunk(&text[..4]),
        chunk(&text[4..9]),
        length(text.len() - 9),
        chunk(&text[9..]),
        length(0),
    ]
    .concat()
}

#[test]
fn hadoops_codecs_are_unpacked_and_a_cut_file_is_refused() {
    let text = b"id,a\n1,x\n2,y\n";
    let zlib = |text: &[u8]| {
        let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), Default::default());
        encoder.write_all(text).unwrap();
        encoder.finish().unwrap()
    };
    let lz4 = |text: &[u8]| {
        let mut encoder = lz4_flex::frame::FrameEncoder::new(Vec::new());
        encoder.write_all(text).unwrap();
        encoder.finish().unwrap()
    };
    let mut snappy = snap::write::FrameEncoder::new(Vec::new());
    snappy.write_all(text).unwrap();
    for (name, packed) in [
        (
            "a.csv.snappy",
            hadoop(text, |text| snap::raw::Encoder::new().compress_vec(text).unwrap()),
        ),
        ("a.csv.lz4", hadoop(text, lz4_flex::block::compress)),
        ("a.csv.deflate", [zlib(&text[..7]), zlib(&text[7..])].concat()),
        ("frames.csv.lz4", [lz4(&text[..7]), lz4(&text[7..])].concat()),
        ("a.csv.sz", snappy.into_inner().unwrap()),
    ] {
        for name in [name, "unnamed"] {
            assert_eq!(
                build(name, &packed, "").1,
                json!([{"id": "1", "a": "x"}, {"id": "2", "a": "y"}]),
                "{name}"
            );
        }
        for cut in [2, 5] {
            refused(name, &packed[..packed.len() - cut], "", &[name, "truncated"]);
        }
    }
}

#[test]
fn a_header_that_comes_again_is_no_row() {
    let (run, rows) = build("a.csv", "id,n\n1,5\n\u{feff}id,n\r\n2,6\nid,n\n", "--type n=int8");
    run.says(&["repeat the header"]);
    assert_eq!(rows, json!([{"id": "1", "n": 5}, {"id": "2", "n": 6}]));
    assert_eq!(build("a.csv", "id,n\nid,no\n", "").1, json!([{"id": "id", "n": "no"}]));
    assert_eq!(build("a.csv", "id\na\nid\n", "").1, json!([{"id": "a"}, {"id": "id"}]));
}

#[test]
fn a_last_row_is_skipped_only_if_it_adds_up() {
    let count = |text: &str| build("a.csv", text, "").1.as_array().unwrap().len();
    let (run, rows) = build("a.csv", "id,n\n1,5\n2,6\nTotal,11\n\n", "--type id=int64");
    run.says(&["totals", "skipped"]);
    assert_eq!(rows, json!([{"id": 1, "n": "5"}, {"id": 2, "n": "6"}]));
    assert_eq!(count("id;a;n\n1;x;1.000,25\n2;y;2,50\n;Summe:;1.002,75"), 2);
    assert_eq!(count("id,n\nShell,5\nEni,6\nTotal,12\n"), 3);
    assert_eq!(count("id,n\nShell,5\nEni,6\nTotal,11\nBP,1\n"), 4);
    assert_eq!(count("id,n\nShell,5\nEni,6\nBP,11\n"), 3);
}

#[test]
fn json_objects_that_share_a_line_are_all_read() {
    let text = "{\"id\":1}\n{\"id\":2,\"a\":\"}{\"}{\"id\":3} \u{feff}{\"id\":4}\n";
    let ids = json!([{"id": 1, "a": null}, {"id": 2, "a": "}{"}, {"id": 3, "a": null}, {"id": 4, "a": null}]);
    assert_eq!(build("a.jsonl", text, "").1, ids);
    refused(
        "a.jsonl",
        "{\"id\":1}\n{\"id\":2}{\"id\":3}{\"id\"\n",
        "",
        &["a.jsonl:2", "invalid JSON"],
    );
}

#[test]
fn orc_and_avro_are_refused_by_name_whatever_the_file_is_called() {
    for name in ["000000_0", "a.parquet"] {
        refused(name, b"ORC\n\x06\x12\x04\x08\x82\xf4\x03\x03ORC\x17", "", &["this is ORC"]);
        refused(name, b"Obj\x01\x04\x16avro.schema", "", &["this is Avro"]);
    }
    assert_eq!(build("a.csv", "ORCID,id\n1,ORC\n", "").1, json!([{"ORCID": "1", "id": "ORC"}]));
}
