//! Exports of real writers. Each folder's `case.json` has commands to run there, and says what is
//! right: the rows of `expected.jsonl`, a refusal that has one of its `mentions`, or either.

use std::fs;
use std::path::Path;

use keyship_tests::{Run, Sandbox, test_data};
use serde_json::Value;

#[derive(serde::Deserialize)]
struct Case {
    commands: Vec<Vec<String>>,
    expect: String,
    #[serde(default)]
    mentions: Vec<String>,
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap() {
        let path = entry.unwrap().path();
        let target = to.join(path.file_name().unwrap());
        if path.is_dir() {
            copy(&path, &target);
        } else {
            fs::copy(&path, &target).unwrap();
        }
    }
}

fn rows(lines: &str) -> Vec<Value> {
    let mut rows: Vec<Value> =
        lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    rows.iter_mut().for_each(Value::sort_all_objects);
    rows.sort_by_cached_key(Value::to_string);
    rows
}

fn check(folder: &Path) -> Result<(), String> {
    let case: Case = serde_json::from_slice(&fs::read(folder.join("case.json")).unwrap()).unwrap();
    let sandbox = Sandbox::new();
    copy(folder, &sandbox.path("case"));
    for (number, words) in (1..).zip(&case.commands) {
        let (mut command, table) = (sandbox.command(&words[0]), sandbox.path("table"));
        match &*words[0] {
            "build" => command.args(&words[1..]).arg("--to").arg(table),
            _ => command.arg(table).args(&words[1..]),
        };
        let run = Run::from(command.current_dir(sandbox.path("case")).output().unwrap());
        if run.status != Some(0) {
            // A word counts only outside the file's name, which a message quotes.
            let said = run.stderr.to_lowercase().replace("input.orc", "");
            let is_named = case.mentions.iter().any(|word| said.contains(&word.to_lowercase()));
            let may_refuse = case.expect != "rows" && number == case.commands.len();
            let is_fair =
                may_refuse && run.status == Some(2) && is_named && !said.contains("damaged");
            return if is_fair { Ok(()) } else { Err(format!("refused: {}", run.stderr.trim())) };
        }
    }
    if case.expect == "refusal" {
        return Err("published what it should refuse".into());
    }
    let found = sandbox.run("scan table").ok().stdout.clone();
    let expected = fs::read_to_string(folder.join("expected.jsonl")).unwrap();
    if rows(&found) == rows(&expected) { Ok(()) } else { Err(format!("misread as:\n{found}")) }
}

#[test]
fn every_export_is_read_right_or_refused_by_name() {
    let Some(exports) = test_data("exports") else { return };
    let folders = fs::read_dir(exports).unwrap().map(|entry| entry.unwrap().path());
    let cases: Vec<_> = folders.filter(|folder| folder.join("case.json").exists()).collect();
    assert!(!cases.is_empty());
    let fault = |case: &Path| check(case).err().map(|fault| format!("{}: {fault}", case.display()));
    let faults: Vec<_> = cases.iter().filter_map(|case| fault(case)).collect();
    assert!(faults.is_empty(), "{} of {} fail:\n{}", faults.len(), cases.len(), faults.join("\n"));
}
