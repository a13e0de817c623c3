//! Every flag and JSON field is listed in `command_line.txt`, and none of those goes away.

use std::collections::BTreeSet;

use keyship_tests::Sandbox;
use serde_json::Value;

const COMMANDS: &str = "build update get scan info verify versions diff rollback release gc sync";

/// In order, on one table.
const WITH_JSON: [&str; 8] = [
    "build in.csv --key id --also-by name --to t",
    "update t more.csv",
    "info t",
    "rollback t --hold",
    "release t",
    "versions t",
    "sync t cache",
    "gc t",
];

fn fields(value: &Value, path: &str) -> Vec<String> {
    let inner = |(name, value)| {
        let path = format!("{path}.{name}");
        fields(value, &path).into_iter().chain([path])
    };
    match value {
        Value::Object(members) => members.iter().flat_map(inner).collect(),
        Value::Array(items) => items.iter().flat_map(|item| fields(item, path)).collect(),
        _ => Vec::new(),
    }
}

#[test]
fn the_flags_and_json_fields_are_those_that_were_promised() {
    let (sandbox, mut found) = (Sandbox::new(), BTreeSet::new());
    for command in COMMANDS.split(' ') {
        let run = sandbox.run(&format!("{command} -h"));
        let lines = run.ok().stdout.lines().filter(|line| line.starts_with("      --"));
        let flags = lines.filter_map(|line| line.split_whitespace().next());
        found.extend(flags.map(|flag| format!("{command} {flag}")));
    }
    for command in ["compact", "serve"] {
        let help = sandbox.run(&format!("{command} -h"));
        let lines = help.ok().stdout.lines().filter(|line| line.starts_with("      --"));
        let flags = lines.filter_map(|line| line.split_whitespace().next());
        found.extend(flags.map(|flag| format!("{command} {flag}")));
    }
    sandbox.write("in.csv", "id,name\n1,Ada\n");
    sandbox.write("more.csv", "id,name\n2,Grace\n");
    for line in WITH_JSON {
        let (command, _) = line.split_once(' ').unwrap();
        found.extend(fields(
            &sandbox.run(&format!("{line} --json")).ok().json(),
            &format!("{command} "),
        ));
    }
    found.extend(fields(&sandbox.run("diff t 1 2 --json").exits(1).json(), "diff "));
    found.extend(fields(&sandbox.run("verify t --json").ok().json(), "verify "));
    let layered = sandbox.run("update t more.csv --layered --json").ok().json();
    found.extend(fields(&layered["overlay"], "update .overlay"));
    found.extend(fields(&sandbox.run("info t --json").ok().json()["overlay"], "info .overlay"));
    let lines = include_str!("command_line.txt").lines().map(|line| line.split_once(": ").unwrap());
    let promised: BTreeSet<_> = lines
        .flat_map(|(command, names)| names.split(' ').map(move |name| format!("{command} {name}")))
        .collect();
    assert_eq!(Vec::from_iter(promised.difference(&found)), [""; 0], "these went away");
    assert_eq!(Vec::from_iter(found.difference(&promised)), [""; 0], "list these");
}

#[test]
fn each_exit_status_keeps_its_meaning() {
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", "id,name\n1,Ada\n");
    sandbox.write("more.csv", "id,name\n2,Grace\n");
    for (line, status) in [
        ("build in.csv --key id --to t", 0),
        ("update t more.csv --layered", 0),
        ("get t 1 2", 0),
        ("get t 1 3", 1),
        ("diff t 2 2", 0),
        ("diff t 1 2", 1),
        ("get absent 1", 2),
        ("get t 1 --no-such-flag", 2),
        ("build in.csv --key name --to t", 3),
        ("rollback t 2 --hold", 0),
        ("update t more.csv", 3),
        ("compact t", 3),
    ] {
        sandbox.run(line).exits(status);
    }
}

#[test]
fn compact_reports_the_fields_that_update_does() {
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", "id\n1\n");
    sandbox.write("more.csv", "id\n2\n");
    sandbox.run("build in.csv --key id --to t").ok();
    sandbox.run("update t more.csv --layered").ok();
    let [of_compact, of_update] = ["compact t --json", "update t in.csv --json"]
        .map(|line| BTreeSet::from_iter(fields(&sandbox.run(line).ok().json(), "")));
    assert_eq!(of_compact, of_update);
}

#[test]
fn flags_keep_the_words_that_they_take() {
    let sandbox = Sandbox::new();
    for (flag, words) in [
        ("build --compress-level", "fast max"),
        ("build --escape", "none backslash postgres"),
        ("build --format", "parquet csv tsv jsonl json ndjson arrow feather"),
        ("build --index", "fast compact sparse"),
        ("build --on-duplicate", "error first last list"),
        ("build --routing", "learned full"),
        ("update --changes", "debezium"),
        ("scan absent --format", "jsonl csv parquet arrow"),
    ] {
        let is_refused = |word| {
            sandbox.run(&format!("{flag} {word}")).exits(2).stderr.contains("possible values")
        };
        assert!(is_refused("other") && !words.split(' ').any(is_refused), "{flag}");
    }
}
