//! What clients see while versions replace each other.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use keyship_tests::Sandbox;
use keyship_tests::cluster::wait_until;
use keyship_tests::s3::S3Server;
use serde_json::json;

use crate::fixture::{Server, build, build_numbered};
use crate::wire::encode;

const KEYS: usize = 60;

/// Every row says which version it is of.
fn publish(sandbox: &Sandbox, table: &str, version: u64) {
    build_numbered(sandbox, table, KEYS, |_| format!("<{version}>"));
}

/// The one version that all rows in `reply` are of.
#[track_caller]
fn version_of(reply: &str) -> u64 {
    let versions: Vec<_> = reply.split(['<', '>']).skip(1).step_by(2).collect();
    assert!(
        versions.len() == KEYS && versions.iter().all(|version| *version == versions[0]),
        "{reply}"
    );
    versions[0].parse().unwrap()
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn load_across_fifty_swaps_and_an_outage_sees_no_error_and_no_mixed_reply() {
    let store = S3Server::start();
    let (sandbox, url) = (Sandbox::new().with_env(store.env()), store.url("t"));
    // Straight into the bucket's folder, which is much quicker than through its server.
    let folder = store.file("t").display().to_string();
    publish(&sandbox, &folder, 1);
    let server =
        Server::start(&sandbox, &format!("{url} --cache cache --interval 50ms --threads 2"));
    let keys = || (0..KEYS).map(|id| id.to_string());
    let (mut for_mget, mut for_block, mut for_post) =
        (server.redis(), server.redis(), server.http());
    let mut mget =
        || version_of(&for_mget.send(encode(["MGET".into()].into_iter().chain(keys()))).reply());
    let mut block = || {
        for_block.check(&[("MULTI", "+OK")]);
        for_block.send(keys().flat_map(|key| encode(["HGET", &key, "v"])).collect::<Vec<_>>());
        keys().for_each(|_| assert_eq!(for_block.reply(), "+QUEUED"));
        // Many, so that some swap falls between the rows and one of them.
        for_block.send(encode(["INFO", "keyship"]).repeat(KEYS));
        keys().for_each(|_| assert_eq!(for_block.reply(), "+QUEUED"));
        let reply = for_block.ask("EXEC");
        let version = version_of(&reply);
        assert_eq!(reply.matches(&format!(":version={version},")).count(), KEYS, "{reply}");
        version
    };
    let mut post = || {
        let body = format!("{{\"keys\":{:?}}}", Vec::from_iter(0..KEYS));
        let answer = for_post.request("POST", "/v1/tables/default/rows", &[], &body);
        assert_eq!(
            answer.header("keyship-version"),
            Some(&*version_of(&answer.text()).to_string())
        );
        version_of(&answer.text())
    };
    let clients: [&mut (dyn FnMut() -> u64 + Send); 3] = [&mut mget, &mut block, &mut post];
    let (is_over, seen, replies) =
        (&AtomicBool::new(false), [const { AtomicU64::new(0) }; 3], &AtomicU64::new(0));
    std::thread::scope(|scope| {
        for (client, seen) in clients.into_iter().zip(&seen) {
            scope.spawn(move || {
                let _end = SetOnDrop(is_over);
                while !is_over.load(SeqCst) {
                    let version = client();
                    assert!(seen.swap(version, SeqCst) <= version, "it went back to {version}");
                    replies.fetch_add(1, SeqCst);
                    // Leaves the builds some of a small machine.
                    std::thread::sleep(std::time::Duration::from_millis(2));
                }
            });
        }
        let _end = SetOnDrop(is_over);
        for version in (2..=51).take_while(|_| !is_over.load(SeqCst)) {
            publish(&sandbox, &folder, version);
            wait_until("every client sees the version", || {
                is_over.load(SeqCst) || seen.iter().all(|seen| seen.load(SeqCst) == version)
            });
            if version == 25 {
                store.go_down();
                wait_until("the outage is noticed", || {
                    server.metric("sync_failing{table=\"default\"}") == 1.0
                });
                let before = replies.load(SeqCst);
                wait_until("the load goes on", || {
                    is_over.load(SeqCst) || replies.load(SeqCst) > before + 100
                });
                assert_eq!(server.get("/readyz").status, 200);
                store.recover();
            }
        }
    });
    wait_until("all swaps are counted", || server.metric("swaps_total{table=\"default\"}") == 50.0);
    wait_until("the old versions are deleted", || {
        sandbox.files("cache/default/manifests").len() == 1
    });
    server.stop().ok();
}

#[test]
fn a_scan_finishes_on_the_version_that_it_began_on_or_says_that_it_cannot() {
    let sandbox = Sandbox::new();
    publish(&sandbox, "t", 1);
    let [server, other] = [(); 2].map(|()| Server::start(&sandbox, "t --interval 20ms"));
    let mut redis = server.redis();
    let (all, (cursor, first)) = (redis.scan_on("0", ""), redis.scan("0", ""));
    let finishes = |redis: &mut crate::wire::Redis| {
        let mut keys = [redis.scan_on(&cursor, ""), first.clone()].concat();
        keys.sort();
        assert_eq!(keys, all);
    };
    finishes(&mut other.redis());
    build_numbered(&sandbox, "t", 5 * KEYS, |_| String::new());
    server.wait_for_version("default", 2);
    finishes(&mut redis);
    assert_eq!(redis.scan_on("0", "COUNT 100").len(), 5 * KEYS);
    Server::start(&sandbox, "t").redis().check(&[(
        &format!("SCAN {cursor}"),
        "-ERR invalid cursor: the version that this SCAN began on is no longer served...",
    )]);
}

#[test]
fn a_swap_after_watch_aborts_the_block() {
    let sandbox = Sandbox::new();
    publish(&sandbox, "t", 1);
    let server = Server::start(&sandbox, "t --interval 20ms");
    let mut redis = server.redis();
    redis.check(&[
        ("WATCH 1", "+OK"),
        ("MULTI", "+OK"),
        ("GET 1", "+QUEUED"),
        ("EXEC", "['<1>']"),
        ("WATCH 1", "+OK"),
    ]);
    publish(&sandbox, "t", 2);
    server.wait_for_version("default", 2);
    redis.check(&[("MULTI", "+OK"), ("GET 1", "+QUEUED"), ("EXEC", "*-1"), ("GET 1", "'<2>'")]);
}

#[test]
fn a_layered_update_sets_replaces_and_deletes_in_every_reply() {
    let sandbox = Sandbox::new();
    build_numbered(&sandbox, "t", 1000, |id| format!("old{id}"));
    let servers = ["t --interval 20ms", "t --interval 20ms --cache cache"]
        .map(|arguments| Server::start(&sandbox, arguments));
    sandbox.write(
        "changes.csv",
        "op,id,v\nupsert,1000,added\nupsert,1001,\"too\"\nupsert,1,replaced\ndelete,2,\n",
    );
    let report = sandbox.run("update t changes.csv --op-column op --layered --json").ok().json();
    assert!(report["overlay"].is_object(), "{report}");
    let mut keys: Vec<_> = (0..1002).filter(|&id| id != 2).map(|id| id.to_string()).collect();
    keys.sort();
    let check = |server: &Server, version| {
        server.wait_for_version("default", version);
        let mut redis = server.redis();
        redis.check(&[
            ("GET 1000", "'added'"),
            ("GET 1", "'replaced'"),
            ("GET 2", "$-1"),
            ("MGET 1000 1 2 3", "['added' 'replaced' $-1 'old3']"),
            ("HGETALL 1", "['v' 'replaced']"),
            ("EXISTS 1000 1 2 3", ":3"),
            ("DBSIZE", ":1001"),
        ]);
        assert_eq!(redis.scan_on("0", "COUNT 7"), keys);
        let rows = "/v1/tables/default/rows";
        assert_eq!(server.get(&format!("{rows}/1")).json(), json!({ "id": 1, "v": "replaced" }));
        server.get(&format!("{rows}/2")).fails(404, "not_found", "2");
        assert_eq!(
            server.post(rows, r#"{"keys":[1000,1,2,3],"columns":["v"]}"#).json(),
            json!([{ "v": "added" }, { "v": "replaced" }, null, { "v": "old3" }])
        );
        assert_eq!(server.get("/v1/tables/default").json()["rows"], 1001);
    };
    servers.iter().for_each(|server| check(server, 2));
    sandbox.run("compact t").ok();
    servers.iter().for_each(|server| check(server, 3));
}

#[test]
fn a_version_that_changes_what_get_answers_with_warns_once() {
    let sandbox = Sandbox::new();
    let rows =
        [r#"{"id":1}"#, r#"{"id":1,"a":2}"#, r#"{"id":1,"a":3,"b":0}"#, r#"{"id":1,"a":4,"b":0}"#];
    build(&sandbox, "t", "--key id", rows[0]);
    let server = Server::start(&sandbox, "t --interval 20ms");
    for (version, row) in (1..).zip(rows).skip(1) {
        build(&sandbox, "t", "--key id", row);
        server.wait_for_version("default", version);
        server.redis().check(&[("GET 1", &format!("'{version}'"))]);
    }
    let run = server.stop();
    run.says(&[
        "version 2 of table default has gained columns",
        "version 3 of table default has 2",
    ]);
    assert!(!run.stderr.contains("version 4 of"), "{}", run.stderr);
}
