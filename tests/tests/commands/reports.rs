//! A program gets from the library the JSON that a script gets from the command.

use keyship::Monitor;
use keyship::options::{BuildOptions, UpdateOptions};
use keyship::publish::{self, GcOptions, Location, RollbackOptions};
use keyship_tests::Sandbox;
use serde::Serialize;
use serde_json::{Value, json};

fn as_json(report: impl Serialize) -> Value {
    serde_json::from_str(&serde_json::to_string(&report).unwrap()).unwrap()
}

#[test]
fn reports_on_a_table_serialise_as_their_commands_print_them() -> keyship::Result<()> {
    let sandbox = Sandbox::new();
    for rows in ["a,1\nb,1\nc,1\n", "a,1\nb,2\nd,2\ne,2\n"] {
        sandbox.write("in.csv", format!("k,v\n{rows}"));
        sandbox.run("build in.csv --key k --to t").ok();
    }
    let table = &Location::open(sandbox.path("t").to_str().unwrap())?;
    let (mut gc, mut rollback) = (GcOptions::default(), RollbackOptions::default());
    (gc.keep, gc.grace, gc.dry_run, rollback.version) = (1, Default::default(), true, Some(2));
    for (line, report) in [
        ("info t", as_json(keyship::describe(table, None)?)),
        ("versions t --all", as_json(publish::versions(table)?)),
        ("verify t", as_json(keyship::verify(table, |_| ())?)),
        ("gc t --keep 1 --grace 0s --dry-run", as_json(publish::gc(table, &gc)?)),
        ("rollback t 2", as_json(publish::rollback(table, &rollback)?)),
        ("release t", as_json(publish::release(table)?)),
        ("diff t 2 2", as_json(keyship::diff(table, 2, 2, |_| panic!("none differs"))?)),
    ] {
        assert_eq!(sandbox.run(&format!("{line} --json")).ok().json(), report, "{line}");
    }

    let mut lines = Vec::new();
    let report = keyship::diff(table, 1, 2, |difference| {
        lines.push(as_json(difference));
        Ok(())
    })?;
    assert_eq!(sandbox.run("diff t 1 2").exits(1).json_lines(), lines);
    assert_eq!(as_json(&report), json!({"added": 2, "removed": 1, "changed": 1}));
    assert_eq!(sandbox.run("diff t 1 2 --json").exits(1).json(), as_json(report));
    Ok(())
}

#[test]
fn reports_of_jobs_serialise_as_their_commands_print_them_but_for_times() -> keyship::Result<()> {
    let without_times = |mut report: Value| {
        (report["created"], report["seconds"]) = (Value::Null, Value::Null);
        report["stages"].as_array_mut().unwrap().iter_mut().for_each(|it| *it = it["stage"].take());
        report
    };
    let sandbox = Sandbox::new();
    let path = |name| sandbox.path(name).display().to_string();
    sandbox.write("in.csv", "k,v\na,1\n");
    sandbox.write("more.csv", "k,v\nb,2\n");
    let (mut build, mut update) = (BuildOptions::default(), UpdateOptions::default());
    (build.input, build.key, build.to) = (vec![path("in.csv")], vec!["k".into()], Some(path("t")));
    (update.table, update.changes) = (Some(path("t")), vec![path("more.csv")]);
    (build.run.workers, update.run.workers) = (Some(1), Some(1));
    for (line, report) in [
        ("build in.csv --key k --to u", keyship::build(&build, &Monitor::default())?),
        ("update u more.csv", keyship::update(&update, &Monitor::default())?),
    ] {
        let printed = sandbox.run(&format!("{line} --workers 1 --json")).ok().json();
        assert_eq!(without_times(printed), without_times(as_json(report)), "{line}");
    }
    Ok(())
}
