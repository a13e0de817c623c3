//! What an overlay holds, when it is folded, and what is refused.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use keyship_artifacts::paths;
use keyship_reader::{ErrorKind, Remote, Table};
use keyship_store::{Store, block_on};
use keyship_tests::Sandbox;
use keyship_tests::faults::{damage_byte, overwrite};
use keyship_tests::s3::S3Server;
use serde_json::{Value, json};

use super::{layer, numbered_rows, values};

fn small_table(flags: &str) -> (Sandbox, Value) {
    let sandbox = Sandbox::new();
    sandbox.write("all.csv", "id,v\na,0\nb,0\nc,0\nd,0\n");
    let built = sandbox.run(&format!("build all.csv --key id --to t --json {flags}")).ok().json();
    (sandbox, built)
}

#[test]
fn an_overlay_holds_only_what_differs_from_the_shards() {
    let (sandbox, built) = small_table("");
    assert_eq!((&built["format"], &built["overlay"]), (&json!(1), &Value::Null));
    let layered = layer(&sandbox, "t", "u,a,1\nu,b,0\nd,c,\nd,x,\nu,y,1");
    assert_eq!(layered["shards"][0]["id"], built["shards"][0]["id"]);
    let info = sandbox.run("info t --json").ok().json();
    assert_eq!([&info["format"], &info["rows"], &info["overlay"]["rows"]], [2, 4, 3]);
    let bytes = |report: &Value| report["bytes"]["total"].as_u64().unwrap();
    assert_eq!(info["overlay"]["bytes"], bytes(&info) - bytes(&built));
    assert!(sandbox.run("info t").ok().stdout.contains("overlay  3 changed rows"));
    assert_eq!(values(&sandbox, "t", "a b c y"), json!(["1", "0", null, "1"]));

    assert_eq!(layer(&sandbox, "t", "u,a,1\nd,c,")["published"], false);
    assert_eq!(layer(&sandbox, "t", "u,a,0\nu,c,0\nd,y,")["digest"], built["digest"]);
    let compacted = sandbox.run("compact t --json");
    assert_eq!(compacted.ok().says(&["has no overlay"]).json()["published"], false);
}

#[test]
fn an_overlay_of_several_shards_is_read_and_folded() {
    let sandbox = Sandbox::new();
    sandbox.write("all.csv", numbered_rows(6, 3));
    sandbox.run("build all.csv --key id --shards 128 --to t").ok();
    layer(&sandbox, "t", &String::from_iter((4..24).map(|id| format!("u,{id},new\n"))));
    assert_eq!(layer(&sandbox, "t", "d,0,\nd,23,")["rows"], 22);
    let store = Store::open_with(sandbox.path("t").to_str().unwrap(), &[]).unwrap();
    let overlay = block_on(store.published(None)).unwrap().manifest.overlay.unwrap();
    assert!(overlay.rows.shards.len() == 2 && overlay.rows.shards.iter().all(|it| it.rows > 0));
    let scan = || {
        let mut rows = sandbox.run("scan t").ok().json_lines();
        rows.sort_by_key(Value::to_string);
        rows
    };
    let layered = scan();
    assert_eq!(values(&sandbox, "t", "0 4 22 23"), json!([null, "new", "new", null]));
    sandbox.run("verify t").ok();
    sandbox.run("compact t").ok();
    assert_eq!((layered.len(), layered), (22, scan()));
}

#[test]
fn updates_fold_by_themselves_once_the_overlay_has_cost_as_much_as_a_fold() {
    let sandbox = Sandbox::new();
    sandbox.write("all.csv", numbered_rows(500, 400));
    sandbox.run("build all.csv --key id --to t").ok();
    let value = "x".repeat(400);
    let batch =
        |ids: std::ops::Range<u64>| String::from_iter(ids.map(|id| format!("u,{id},{value}\n")));
    // For batches of 40 rows on 500, √(2nb) is five batches.
    let reports: Vec<_> =
        (0..6).map(|nth| layer(&sandbox, "t", &batch(nth * 40..nth * 40 + 40))).collect();
    let rows: Value = reports.iter().map(|report| report["overlay"]["rows"].clone()).collect();
    assert_eq!(rows, json!([40, 80, 120, 160, null, 40]));
    assert_eq!(reports[4]["format"], 1);
    assert_eq!(layer(&sandbox, "t", &batch(500..1100))["overlay"], Value::Null);
}

#[test]
fn gates_and_holds_see_the_rows_through_the_overlay() {
    let (sandbox, _) = small_table("");
    layer(&sandbox, "t", "d,a,");
    sandbox.write("most.csv", "op,id\nd,b\nd,c\nd,d\n");
    let update = "update t most.csv --op-column op --layered";
    sandbox.run(update).exits(3).says(&["empty"]);
    sandbox.run(&format!("{update} --force")).ok();
    assert_eq!(sandbox.run("compact t --json").ok().json()["rows"], 0);
    sandbox.run("rollback t 2 --hold").ok();
    sandbox.run("compact t").exits(3).says(&["held"]);
    assert_eq!(values(&sandbox, "t", "a b"), json!([null, "0"]));
}

#[test]
fn what_cannot_work_is_refused_before_any_work() {
    let (sandbox, _) = small_table("");
    layer(&sandbox, "t", "u,x,1");
    sandbox.write("links.csv", "id,to\n1,x\n");
    let link = "build links.csv --key id --link to=t --to linking";
    sandbox.run(link).fails(&["--link to", "has an overlay", "keyship compact"]);
    assert_eq!(sandbox.files("linking").len(), 0);
    sandbox.run("sync t replica").ok();
    sandbox.run("compact replica").fails(&["replica"]);
    sandbox.run("compact absent").fails(&["no table here"]);
    sandbox.run("compact").fails(&["no TABLE is named"]);
    sandbox.run("compact t").ok();
    sandbox.run(link).ok();

    let (sandbox, _) = small_table("--keyless 16");
    sandbox.run("update t absent.csv --layered").fails(&["--keyless"]);
    sandbox.run("compact t").ok().says(&["has no overlay"]);
}

#[test]
fn a_fold_that_layered_updates_keep_overtaking_gives_up_soon() {
    let server = S3Server::start();
    let [sandbox, rival] = [(); 2].map(|()| Sandbox::new().with_env(server.env()));
    sandbox.write("all.csv", "id,v\na,0\n");
    sandbox.run("build all.csv --key id --to s3://bucket/t").ok();
    layer(&sandbox, "s3://bucket/t", "u,b,0");
    // The rival publishes whenever the fold is about to, and then lets it go on.
    let (overtaken, is_rivals_turn) = (Arc::new(AtomicU32::new(0)), AtomicBool::new(false));
    let count = overtaken.clone();
    server.on_request(move |request| {
        let is_manifest = request.method == "PUT" && request.path.contains("/manifests/");
        if is_manifest && !is_rivals_turn.swap(true, SeqCst) {
            let row = format!("u,c,{}", count.fetch_add(1, SeqCst));
            layer(&rival, "s3://bucket/t", &row);
            is_rivals_turn.store(false, SeqCst);
        }
        None
    });
    sandbox.run("compact s3://bucket/t").fails(&["layered updates keep publishing", "pause them"]);
    assert_eq!(overtaken.load(SeqCst), 3);
    assert_eq!(values(&sandbox, "s3://bucket/t", "b c"), json!(["0", "2"]));
}

#[test]
fn damage_to_an_overlay_is_an_error_and_never_the_row_under_it() {
    let (sandbox, _) = small_table("");
    layer(&sandbox, "t", "u,a,1\nd,b,");
    let location = sandbox.path("t").display().to_string();
    let published = block_on(Store::open_with(&location, &[]).unwrap().published(None)).unwrap();
    let overlay = published.manifest.overlay.unwrap();
    for (table, key) in overlay.tables().into_iter().zip(["a", "b"]) {
        for file in sandbox.files(&format!("t/{}", paths::shard(table.shards[0].id()))) {
            let sound = std::fs::read(&file).unwrap();
            damage_byte(&file, sound.len() / 2);
            let (table, remote) =
                (Table::open(&location).unwrap(), block_on(Remote::open(&location)));
            for error in [
                table.get(key).unwrap_err(),
                table.get_many([key]).next().unwrap().unwrap_err(),
                table.scan().find_map(Result::err).unwrap(),
                table.warm().unwrap_err(),
                block_on(remote.unwrap().get(key)).unwrap_err(),
            ] {
                assert_eq!(error.kind(), ErrorKind::FetchAgain, "{error}");
            }
            for command in ["verify t", "compact t"] {
                sandbox.run(command).fails(&["damaged"]);
            }
            overwrite(&file, sound);
        }
    }
}

#[test]
fn verify_counts_the_rows_again() {
    let (sandbox, _) = small_table("");
    layer(&sandbox, "t", "d,b,");
    let store = Store::open_with(sandbox.path("t").to_str().unwrap(), &[]).unwrap();
    let mut published = block_on(store.published(None)).unwrap();
    published.manifest.overlay.as_mut().unwrap().counts[0].rows += 1;
    published.entry.manifest = published.manifest.digest();
    sandbox.write(
        &format!("t/{}", paths::manifest(published.entry.manifest)),
        published.manifest.encode(),
    );
    let entry = sandbox.path("t").join(paths::log_entry(published.entry.version));
    overwrite(entry, published.entry.encode());
    sandbox.run("verify t").fails(&["counts for shard 0"]);
}
