//! Starting, following, damage, metrics and stopping.

use std::fs;
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;

use keyship_tests::Sandbox;
use keyship_tests::cluster::wait_until;
use keyship_tests::s3::S3Server;

use crate::fixture::{Server, TABLES, build, build_numbered, skip, with_tables};
use crate::wire::encode;

fn data_files(sandbox: &Sandbox, table: &str) -> Vec<PathBuf> {
    sandbox.files(table).into_iter().filter(|file| file.ends_with("data.bin")).collect()
}

#[test]
fn a_call_that_cannot_work_ends_at_once() {
    let sandbox = with_tables();
    let fails = |arguments: &str, parts| {
        sandbox.run(&format!("serve {arguments} --http 127.0.0.1:0")).fails(parts)
    };
    fails("names users=users", &["served alone", "NAME=names"]);
    fails("a=names a=users", &["two tables are named \"a\""]);
    fails("a=names --pin b=1", &["--pin", "\"b\""]);
    fails("rows.jsonl", &["this is a file"]);
    fails("s3:/bucket/t", &["did you mean s3://bucket/t"]);
    fails("names --redis nowhere", &["127.0.0.1:6379"]);
    fails("names --threads 0", &["--threads"]);
}

#[test]
fn until_a_table_is_there_its_answers_are_loading_and_the_others_work() {
    let sandbox = with_tables();
    let server = Server::listening(&sandbox, "names=names late=late --interval 20ms");
    server.wait_for_version("names", 1);
    wait_until("the reason is known", || {
        server.redis().ask("GET late:1").contains("no table here")
    });
    let loading = "-LOADING table late is not ready yet...";
    let mut redis = server.redis();
    redis.check(&[
        ("MGET names:FRA late:1", loading),
        ("DBSIZE", loading),
        ("SCAN 0", loading),
        ("GET names:FRA", "'Frankfurt'"),
    ]);
    assert!(redis.ask("INFO").contains("loading:1"));
    for target in
        ["/readyz", "/v1/tables/late", "/v1/tables/late/rows/1", "/v1/tables/late/history"]
    {
        server.get(target).fails(503, "loading", "yet");
    }
    assert_eq!(
        (server.get("/healthz").status, server.metric("table_ready{table=\"late\"}")),
        (200, 0.0)
    );
    assert_eq!(server.get("/v1/tables").json()[1]["ready"], false);

    build_numbered(&sandbox, "late", 2, |id| format!("v{id}"));
    let server = server.ready();
    redis.check(&[("GET late:1", "'v1'")]);
    assert!(
        redis.ask("INFO").contains("loading:0")
            && server.get("/v1/tables/late").json()["last_error"].is_null()
    );
    server.stop().ok().says(&[
        "listening on redis://127.0.0.1:",
        "no table here",
        "serving late at version 1",
    ]);
}

#[test]
fn with_the_store_down_it_starts_from_its_cache_and_catches_up_later() {
    let store = S3Server::start();
    let (sandbox, url) = (Sandbox::new().with_env(store.env()), store.url("t"));
    build_numbered(&sandbox, &url, 3, |id| format!("old{id}"));
    sandbox.run(&format!("sync {url} synced")).ok();
    let caches = ["--cache cache", "", "--cache synced"];
    let start = |cache| Server::listening(&sandbox, &format!("{url} --interval 50ms {cache}"));
    for cache in &caches[..2] {
        start(*cache).ready().stop().ok();
    }
    assert!(
        sandbox.path("cache/default/latest").exists() && sandbox.path(".cache/keyship").exists()
    );
    build_numbered(&sandbox, &url, 3, |id| format!("new{id}"));

    store.go_down();
    let (servers, empty) = (caches.map(start), start("--cache empty"));
    let servers = servers.map(Server::ready);
    for server in &servers {
        server.redis().check(&[("GET 1", "'old1'")]);
        assert!(server.get("/v1/tables/default").json()["last_error"].is_string());
        assert!(server.metric("sync_errors_total{table=\"default\"}") >= 1.0);
    }
    assert_eq!(servers[0].get("/v1/tables/default/history").json()[0]["version"], 1);
    empty.redis().check(&[("GET 1", "-LOADING...")]);

    store.recover();
    for server in servers.iter().chain([&empty]) {
        server.wait_for_version("default", 2);
        server.redis().check(&[("GET 1", "'new1'")]);
        wait_until("the error is gone", || server.metric("sync_failing{table=\"default\"}") == 0.0);
    }
    assert_eq!(empty.get("/v1/tables/default/history").json()[1]["version"], 1);
}

#[test]
fn damage_is_an_error_and_never_a_nil_and_a_copy_is_mended() {
    let sandbox = Sandbox::new();
    build_numbered(&sandbox, "t", 2000, |id| format!("{id:0100}"));
    // Rows that are not resident are checked on first use, which is after this damage.
    let in_place = Server::start(&sandbox, "t=t --resident false");
    let copied = Server::start(&sandbox, "t=t --resident false --cache cache");
    let damage = |table| {
        for file in data_files(&sandbox, table) {
            let mut file = fs::File::options().write(true).open(file).unwrap();
            let length = file.metadata().unwrap().len() as usize;
            std::io::Write::write_all(&mut file, &vec![0x55; length / 2]).unwrap();
        }
    };
    let wrong = |server: &Server| {
        let mut redis = server.redis();
        redis
            .send((0..2000).flat_map(|id| encode(["GET", &format!("t:{id}")])).collect::<Vec<_>>());
        let replies = (0..2000)
            .map(|id| (id, redis.reply()))
            .filter(|(id, reply)| *reply != format!("'{id:0100}'"));
        replies
            .map(|(id, reply)| {
                (assert!(reply.starts_with("-ERR") && reply.contains("data.bin"), "{reply}"), id).1
            })
            .collect::<Vec<_>>()
    };
    damage("cache");
    assert!(!wrong(&copied).is_empty());
    wait_until("the copy is mended", || wrong(&copied).is_empty());

    damage("t");
    let id = wrong(&in_place)[0];
    for line in [
        format!("MGET t:-1 t:{id}"),
        format!("EXISTS t:{id}"),
        format!("HGETALL t:{id}"),
        "KEYS *".into(),
    ] {
        in_place.redis().check(&[(&line, "-ERR ...")]);
    }
    in_place.get(&format!("/v1/tables/t/rows/{id}")).fails(500, "damaged", "data.bin");
    in_place
        .post("/v1/tables/t/rows", &format!("{{\"keys\":[{id}]}}"))
        .fails(500, "damaged", "data.bin");
    assert!(in_place.metric("lookup_errors_total{table=\"t\"}") > 0.0);
}

#[test]
#[cfg(target_os = "linux")]
fn a_copy_that_its_replica_has_mended_is_served_before_any_lookup_fails() {
    let sandbox = Sandbox::new();
    build_numbered(&sandbox, "t", 2000, |id| format!("{id:0100}"));
    let server = Server::start(&sandbox, "t --cache cache --interval 20ms");
    let maps = || fs::read_to_string(format!("/proc/{}/maps", server.process.id())).unwrap();
    assert!(maps().contains("data.bin"), "a small file is copied, and so takes no harm");
    let file = &data_files(&sandbox, "cache")[0];
    let sound = fs::read(file).unwrap();
    // Not by emptying it first, which would pull the pages from under the map.
    std::io::Write::write_all(
        &mut keyship_tests::faults::force_open(file),
        &vec![0x55; sound.len()],
    )
    .unwrap();
    wait_until("the file is fetched again", || fs::read(file).is_ok_and(|now| now == sound));
    wait_until("the damaged file is unmapped", || !maps().contains("data.bin (deleted)"));
    assert_eq!(server.redis().scan_on("0", "COUNT 1000").len(), 2000);
    for series in ["lookup_errors_total", "swaps_total"] {
        assert_eq!(server.metric(&format!("{series}{{table=\"default\"}}")), 0.0, "{series}");
    }
}

#[test]
fn a_lookup_that_waits_for_the_disk_holds_up_no_other_connection() {
    let sandbox = with_tables();
    build(&sandbox, "cold", "--key id --index sparse --shards 1", r#"{"id":1,"v":"x"}"#);
    let server = Server::start(&sandbox, "names=names cold=cold --threads 1");
    // A shard that is not resident is opened at its first lookup, and opening a pipe waits for a writer.
    let file = &data_files(&sandbox, "cold")[0];
    fs::remove_file(file).unwrap();
    assert!(Command::new("mkfifo").arg(file).status().unwrap().success());
    let (mut waiting, mut in_block, mut waiting_http) =
        (server.redis(), server.redis(), server.http());
    assert_eq!(waiting.send("GET names:FRA\r\nGET cold:1\r\nPING\r\n").reply(), "'Frankfurt'");
    in_block.check(&[("MULTI", "+OK"), ("GET cold:1", "+QUEUED")]);
    in_block.send("EXEC\r\n");
    waiting_http.send("GET /v1/tables/cold/rows/1 HTTP/1.1\r\nHost: localhost\r\n\r\n");
    wait_until("all three wait", || server.metric("handed_off_total") == 3.0);

    server.redis().check(&[("GET names:FRA", "'Frankfurt'")]);
    assert_eq!(server.get("/v1/tables/names/rows/FRA").status, 200);
    let _writer = fs::File::options().write(true).open(file).unwrap();
    assert!(waiting.reply().starts_with("-ERR") && in_block.reply().starts_with("[-ERR"));
    assert_eq!((waiting.reply(), waiting_http.answer().status), ("+PONG".into(), 500));
}

/// Has the system drop what `process` has mapped of `file`, as it would when memory is short.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn page_out(process: u32, file: &std::path::Path) {
    let maps = fs::read_to_string(format!("/proc/{process}/maps")).unwrap();
    let file = file.canonicalize().unwrap();
    let line = maps.lines().find(|line| line.ends_with(file.to_str().unwrap())).unwrap();
    let mut numbers =
        line.split(['-', ' ']).map(|number| usize::from_str_radix(number, 16).unwrap());
    let (start, end) = (numbers.next().unwrap(), numbers.next().unwrap());
    let range = libc::iovec { iov_base: start as _, iov_len: end - start };
    // SAFETY: the calls only read `range`, whose addresses are those of the test's own child.
    unsafe {
        let child = libc::syscall(libc::SYS_pidfd_open, process, 0);
        libc::syscall(libc::SYS_process_madvise, child, &range, 1, libc::MADV_PAGEOUT, 0);
        libc::close(child as _);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_table_that_the_system_evicts_is_noticed_and_then_read_off_the_thread() {
    let sandbox = Sandbox::new();
    build_numbered(&sandbox, "t", 2000, |id| format!("{id:0200}"));
    let server = Server::start(&sandbox, "t");
    let major_faults = || {
        let stat = fs::read_to_string(format!("/proc/{}/stat", server.process.id())).unwrap();
        stat.rsplit(')').next().unwrap().split_whitespace().nth(9).unwrap().parse::<u64>().unwrap()
    };
    let (mut redis, before) = (server.redis(), major_faults());
    let mut evict_and_read = || {
        data_files(&sandbox, "t").iter().for_each(|file| page_out(server.process.id(), file));
        redis.check(&[("EXISTS 1 2 3 4 5 6 7 8", ":8"), ("STRLEN 9", ":200")]);
        server.metric("table_paging{table=\"default\"}") == 1.0
    };
    let is_paging = evict_and_read();
    if major_faults() == before {
        return skip("the test of eviction needs a disk, and the right to page out its child");
    }
    assert!(!is_paging || major_faults() >= 8, "a stray wait was taken for an eviction");
    assert!((0..200).any(|_| evict_and_read()));
    evict_and_read();
    assert!(server.metric("handed_off_total") > 0.0);
}

#[test]
fn metrics_count_requests_latency_hits_and_misses_and_tell_version_and_age() {
    let sandbox = with_tables();
    let server = Server::start(&sandbox, &format!("{TABLES} --interval 20ms"));
    let mut redis = server.redis();
    for line in [
        "GET names:FRA",
        "GET names:no",
        "MGET names:FRA users:3 names:東京",
        "LLEN tags:7",
        "SET a b",
        "FROB",
    ] {
        redis.ask(line);
    }
    assert_eq!(server.get("/v1/tables/users/rows/3").status, 404);
    build(&sandbox, "names", "--key code", r#"{"code":"BON","city":"Bonn"}"#);
    wait_until("the swap is counted", || server.metric(r#"swaps_total{table="names"}"#) == 1.0);
    for (series, value) in [
        (r#"requests_total{protocol="redis",command="get"}"#, 2),
        (r#"requests_total{protocol="redis",command="write"}"#, 1),
        (r#"requests_total{protocol="redis",command="unknown"}"#, 1),
        (r#"requests_total{protocol="http",status="404"}"#, 1),
        (r#"request_duration_seconds_count{protocol="redis"}"#, 6),
        (r#"request_duration_seconds_bucket{protocol="redis",le="+Inf"}"#, 6),
        (r#"hits_total{table="names"}"#, 3),
        (r#"misses_total{table="names"}"#, 1),
        (r#"misses_total{table="users"}"#, 2),
        (r#"hits_total{table="tags"}"#, 1),
        (r#"table_version{table="names"}"#, 2),
        (r#"table_rows{table="tags"}"#, 6),
        (r#"sync_errors_total{table="names"}"#, 0),
        (r#"connections{protocol="redis"}"#, 1),
    ] {
        assert_eq!(server.metric(series), f64::from(value), "{series}");
    }
    assert!(server.metric(r#"request_duration_seconds_sum{protocol="redis"}"#) > 0.0);
    wait_until("the table ages", || server.metric(r#"table_age_seconds{table="users"}"#) >= 1.0);
    let page = server.get("/metrics").text();
    let described = page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let manual = include_str!("../../../docs/server.md");
    described.for_each(|name| {
        assert!(manual.contains(&format!("`{name}`")), "{name} is not in the manual")
    });
}

#[test]
fn sigterm_answers_the_open_requests_takes_no_new_ones_and_exits_with_zero() {
    let sandbox = Sandbox::new();
    build_numbered(&sandbox, "t", 10, |id| id.to_string().repeat(10_000));
    let mut server = Server::start(&sandbox, "t --drain-timeout 50s");
    let [mut idle, mut halfway, mut in_block, mut unread] = [(); 4].map(|()| server.redis());
    let [mut idle_http, mut halfway_http] = [(); 2].map(|()| server.http());
    assert_eq!(idle_http.request("GET", "/healthz", &[], "").status, 200);
    halfway.send("*2\r\n$6\r\nSTRLEN\r\n");
    in_block.check(&[("MULTI", "+OK"), ("STRLEN 1", "+QUEUED")]);
    unread.send(encode(["GET", "1"]).repeat(2000));
    halfway_http.send("POST /v1/tables/default/rows HTTP/1.1\r\nHost: localhost\r\nContent-Length: 12\r\nExpect: 100-continue\r\n\r\n");
    let mut go_on = [0; 25];
    std::io::Read::read_exact(&mut halfway_http.0, &mut go_on).unwrap();

    server.process.signal(libc::SIGTERM);
    assert_eq!((idle.rest(), idle_http.rest()), (String::new(), String::new()));
    assert!(TcpStream::connect(&server.redis_port.address).is_err());
    assert_eq!(halfway.send("$1\r\n1\r\n").rest(), ":10000\r\n");
    in_block.check(&[("EXEC", "[:10000]")]);
    (0..2000).for_each(|_| assert_eq!(unread.reply().len(), 10_002));
    assert_eq!(halfway_http.send(r#"{"keys":[1]}"#).answer().json()[0]["id"], 1);
    assert!(!server.process.wait().ok().says(&["draining"]).stderr.contains("--drain-timeout"));
}

#[test]
fn a_drain_ends_at_its_timeout_or_at_a_second_signal() {
    let sandbox = Sandbox::new();
    build_numbered(&sandbox, "t", 1, |_| String::new());
    for (timeout, status) in [("100ms", 0), ("1h", 2)] {
        let mut server = Server::start(&sandbox, &format!("t --drain-timeout {timeout}"));
        let (mut stuck, mut idle) = (server.redis(), server.redis());
        stuck.check(&[("MULTI", "+OK")]);
        idle.check(&[("PING", "+PONG")]);
        server.process.signal(libc::SIGTERM);
        idle.rest();
        if status != 0 {
            server.process.signal(libc::SIGINT);
        }
        server.process.wait().exits(status);
    }
}
