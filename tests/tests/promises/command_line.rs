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
    let help = sandbox.run("serve -h");
    let lines = help.ok().stdout.lines().filter(|line| line.starts_with("      --"));
    let flags = lines.filter_map(|line| line.split_whitespace().next());
    found.extend(flags.map(|flag| format!("serve {flag}")));
    sandbox.write("in.csv", "id,name\n1,Ada\n");
    sandbox.write("more.csv", "id,name\n2,Grace\n");
    for line in WITH_JSON {
        let (command, _) = line.split_once(' ').unwrap();
        found.extend(fields(
            &sandbox.run(&format!("{line} --json")).ok().json(),
            &format!("{command} "),
        ));
    }
    let help = sandbox.run("compact -h");
    let lines = help.ok().stdout.lines().filter(|line| line.starts_with("      --"));
    let flags = lines.filter_map(|line| line.split_whitespace().next());
    found.extend(flags.map(|flag| format!("compact {flag}")));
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
