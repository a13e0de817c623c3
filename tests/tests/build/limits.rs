//! The limits of `docs/limits.md`, and running short of disk or descriptors.

use std::process::Command;

use keyship_artifacts::manifest::{MAX_COLUMNS, MAX_MANIFEST_BYTES, MAX_ROW_BYTES, MAX_SHARDS};
use keyship_artifacts::schema::MAX_NESTING;
use keyship_reader::Table;
use keyship_tests::{Run, Sandbox};

/// Runs `line` under the shell's `ulimit` with these flags.
fn limited(sandbox: &Sandbox, ulimit: &str, line: &str) -> Run {
    let inner = sandbox.command(line);
    let mut shell = Command::new("/bin/sh");
    shell.arg("-c").arg(format!("trap '' XFSZ; ulimit {ulimit}; exec \"$0\" \"$@\""));
    shell.arg(inner.get_program()).args(inner.get_args()).current_dir(sandbox.path("")).env_clear();
    shell.envs(inner.get_envs().filter_map(|(name, value)| Some((name, value?))));
    shell.output().unwrap().into()
}

fn with_table() -> Sandbox {
    let sandbox = Sandbox::new();
    let rows =
        |value: &str| (0..20_000).map(|nth| format!("{nth},{value} {nth}\n")).collect::<String>();
    sandbox.write("old.csv", format!("k,v\n{}", rows("old")));
    sandbox.write("new.csv", format!("k,v\n{}", rows("new")));
    sandbox.run("build old.csv --key k --to t").ok();
    sandbox
}

#[test]
fn the_page_states_the_limits_that_the_code_has() {
    let page = include_str!("../../../docs/limits.md").replace(',', "");
    let mebibytes = |bytes: u64| format!("{} MiB", bytes >> 20);
    for (what, limit) in [
        ("a row", mebibytes(MAX_ROW_BYTES as u64)),
        ("columns", MAX_COLUMNS.to_string()),
        ("nesting", MAX_NESTING.to_string()),
        ("shards", MAX_SHARDS.to_string()),
        ("a manifest", mebibytes(MAX_MANIFEST_BYTES)),
    ] {
        assert!(
            page.lines()
                .any(|line| line.starts_with(&format!("| {what}")) && line.contains(&limit)),
            "{what}: {limit}"
        );
    }
}

#[test]
fn too_many_shards_or_columns_are_refused() {
    let sandbox = Sandbox::new();
    let names: Vec<_> = (0..=MAX_COLUMNS).map(|nth| format!("c{nth}")).collect();
    sandbox.write("in.csv", format!("{0}\n{0}\n", names.join(",")));
    sandbox.run("build in.csv --key c0 --to t").fails(&["columns"]);
    sandbox
        .run(&format!("build in.csv --key c0 --to t --shards {}", MAX_SHARDS + 1))
        .fails(&["--shards"]);
}

#[test]
fn one_key_holds_a_million_rows_in_a_small_budget() {
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", (0..1_000_000).map(|nth| format!("k,{nth}\n")).collect::<String>());
    sandbox.run("build in.csv --columns k,v --key k --type v=int32 --on-duplicate list --memory 16MiB --to t").ok();
    let table = Table::open(sandbox.path("t")).unwrap();
    assert!(table.get_all("k").unwrap().map(|row| row.get::<i32>("v").unwrap()).eq(0..1_000_000));
}

#[test]
fn a_disk_that_takes_no_more_is_an_error_that_loses_nothing() {
    let sandbox = with_table();
    let before = sandbox.files("");
    for (flags, place) in [("", "t/"), ("--memory 1MiB", "--temp-dir")] {
        limited(&sandbox, "-f 100", &format!("build new.csv --key k --to t {flags}"))
            .fails(&[place, "too large"]);
        assert_eq!(sandbox.files(""), before);
    }
    assert_eq!(sandbox.run("get t 7").ok().json()["v"], "old 7");
}

#[test]
fn too_few_descriptors_is_an_error_that_loses_nothing() {
    let sandbox = with_table();
    let mut refusals = 0;
    for descriptors in 5..100 {
        let run = limited(
            &sandbox,
            &format!("-n {descriptors}"),
            "build new.csv --key k --to t --workers 2 --shards 4",
        );
        if run.status == Some(0) {
            break;
        }
        run.fails(&["Too many open files"]);
        refusals += 1;
        sandbox.run("verify t").ok();
    }
    assert!(refusals > 0);
    assert_eq!(sandbox.run("get t 7").ok().json()["v"], "new 7");
}
