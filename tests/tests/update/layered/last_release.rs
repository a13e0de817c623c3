//! The binary of the last release, which `KEYSHIP_TEST_LAST_RELEASE` names, beside an overlay.

use std::io::Write;
use std::process::Command;

use keyship_tests::{Run, Sandbox};
use serde_json::json;

use super::{layer, numbered_rows, values};

#[test]
fn the_last_release_refuses_an_overlay_and_goes_on_once_it_is_folded() {
    let Some(binary) = std::env::var_os("KEYSHIP_TEST_LAST_RELEASE").filter(|it| !it.is_empty())
    else {
        // Written directly, since the test runner swallows `eprintln!` in a test that passes.
        writeln!(std::io::stderr(), "skipped: it needs KEYSHIP_TEST_LAST_RELEASE").ok();
        return;
    };
    let sandbox = Sandbox::new();
    let released = |line: &str| -> Run {
        let mut command = Command::new(&binary);
        command.args(line.split(' ')).current_dir(sandbox.path("")).env_clear();
        command.env("TMPDIR", sandbox.path("tmp")).output().unwrap().into()
    };
    sandbox.write("all.csv", numbered_rows(3000, 40));
    sandbox.write("more.csv", "id,v\n3,released\n");
    let whole = released("build all.csv --key id --shards 2 --to t --json").ok().json();
    released("sync t replica").ok();
    let old_row = released("get replica 1").ok().json();

    layer(&sandbox, "t", "u,1,layered");
    layer(&sandbox, "t", "d,2,");
    let files = sandbox.files("t");
    for line in
        ["get t 1", "scan t", "sync t replica", "update t more.csv", "gc t --keep 1 --grace 0s"]
    {
        released(line).fails(&["format 2", "upgrade keyship"]);
    }
    assert_eq!(sandbox.files("t"), files);
    assert_eq!(released("get replica 1").ok().json(), old_row);

    sandbox.run("compact t").ok();
    sandbox.run("gc t --keep 1 --grace 0s").ok();
    let synced = released("sync t replica --json").ok().json();
    assert!(
        synced["bytes_downloaded"].as_u64().unwrap() * 10
            < whole["bytes"]["total"].as_u64().unwrap()
    );
    assert_eq!(released("get replica 1").ok().json()["v"], "layered");
    released("get replica 2").exits(1);
    for line in ["verify t", "update t more.csv", "sync t replica", "verify replica", "gc t"] {
        released(line).ok();
    }
    assert_eq!(values(&sandbox, "replica", "1 2 3"), json!(["layered", null, "released"]));
}
