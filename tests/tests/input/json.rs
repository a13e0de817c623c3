//! JSON keeps its types and every digit, in lines, in an array or indented.

use keyship_tests::{Run, Sandbox};
use serde_json::json;

/// Builds from `json`, and returns the run and what `get 1 2` prints.
fn build(json: &str, flags: &str) -> (Run, String) {
    let sandbox = Sandbox::new();
    sandbox.write("a.json", json);
    (sandbox.run(&format!("build a.json --key id --to t {flags}")), sandbox.run("get t 1 2").stdout)
}

#[test]
fn lines_arrays_and_indented_objects_give_one_table() {
    let rows = [r#"{"id":1,"a":"}],\"\n","b":[{"c":1}]}"#, r#"{"id":2,"a":null,"b":[]}"#];
    let indented = rows.map(|row| row.replace(":", ":\n  "));
    for json in [
        rows.join("\n"),
        format!("\u{feff}{}\r\n\r\n", rows.join("\r\n")),
        rows.join("\r"),
        format!("[{}]", rows.join(",")),
        format!("[\n{}\n]\n", indented.join(",\n")),
        indented.join("\n"),
    ] {
        assert_eq!(build(&json, "").1, rows.join("\n") + "\n", "{json}");
    }
}

#[test]
fn numbers_keep_every_digit() {
    let json = r#"{"id":1,"a":9007199254740993,"b":18446744073709551615,"c":1,"d":-1,"e":0.5,"f":NaN}
        {"id":2,"a":-1,"b":0,"c":1.9,"d":18446744073709551616,"e":9007199254740993,"f":-Infinity}"#;
    let expected = [
        r#"{"id":1,"a":9007199254740993,"b":18446744073709551615,"c":1.0,"d":"-1","e":"0.5","f":"NaN"}"#,
        r#"{"id":2,"a":-1,"b":0,"c":1.9,"d":"18446744073709551616","e":"9007199254740993.0","f":"-Infinity"}"#,
    ];
    assert_eq!(build(json, "").1.lines().collect::<Vec<_>>(), expected);
    build(json, "--type c=int64").0.fails(&["a.json:2", "\"1.9\" is not an int64"]);
}

#[test]
fn a_field_first_seen_on_the_last_line_is_kept() {
    let padding = " ".repeat(4000);
    let mut json: String =
        (2..2200).map(|id| format!("{{\"id\":{id},\"o\":{{}}}}{padding}\n")).collect();
    json += r#"{"id":1,"o":{"x":true},"late":"here"}"#;
    let expected = r#"{"id":1,"o":{"x":true},"late":"here"}
{"id":2,"o":{"x":null},"late":null}
"#;
    assert_eq!(build(&json, "").1, expected);
    let typed = build(&json, "--values late --type id=int32 --type late=text").1;
    assert_eq!(typed, "{\"id\":1,\"late\":\"here\"}\n{\"id\":2,\"late\":null}\n");
}

#[test]
fn a_field_of_mixed_kinds_is_refused_until_it_is_given_a_type() {
    let json = "{\"id\":1,\"a\":7}\n{\"id\":2,\"a\":[1, NaN]}\n";
    build(json, "").0.fails(&["a.json:2", "an array", "a.json:1", "a number", "--type a=text"]);
    assert_eq!(
        build(json, "--type a=text").1,
        "{\"id\":1,\"a\":\"7\"}\n{\"id\":2,\"a\":\"[1, NaN]\"}\n"
    );
}

#[test]
fn objects_whose_names_are_data_become_a_map() {
    let rows = (1..1500).map(|id| format!("{}\n", json!({"id": id, "m": {format!("k{id}"): id}})));
    let printed = build(&rows.collect::<String>(), "").1;
    assert_eq!(printed, "{\"id\":1,\"m\":{\"k1\":1}}\n{\"id\":2,\"m\":{\"k2\":2}}\n");
}

#[test]
fn malformed_json_is_refused_with_its_line() {
    let deep = format!("{{\"id\":1,\"a\":{}{}}}", "[".repeat(10_000), "]".repeat(10_000));
    let cases: [(&str, &[&str]); 10] = [
        ("{\"id\":1}\n{\"id\":2,}\n", &["a.json:2", "trailing comma"]),
        ("{\"id\":1}\n{\"id\":2", &["a.json:2", "truncated"]),
        ("[{\"id\":1},\n{\"id\":2}", &["a.json:2", "truncated"]),
        ("[{\"id\":1},\n\n7]", &["a.json:3", "must be a JSON object"]),
        ("{\"id\":1,\"id\":2}", &["a.json:1", "\"id\" twice"]),
        ("{\"id\":1}\n{\"a\":2}", &["a.json:2", "null"]),
        ("{\"id\":1}\n{\"id\":1.5}", &["a.json:2", "float64", "cannot be a key"]),
        ("{\"id\":1,\"a\":\"\\ud800\"}", &["a.json:1", "surrogate"]),
        ("{\"id\":1,\"a\":1e999}", &["a.json:1", "out of range"]),
        (&deep, &["a.json:1", "limit of 32"]),
    ];
    for (json, parts) in cases {
        build(json, "").0.fails(parts);
    }
}
