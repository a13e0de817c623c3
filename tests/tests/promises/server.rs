//! The Redis commands, the routes, the JSON fields and the metrics of `keyship serve`.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use keyship_tests::Sandbox;
use keyship_tests::cluster::{Port, Process, wait_until};
use serde_json::Value;

/// Each with the start of its reply.
const COMMANDS: [(&str, &str); 41] = [
    ("HELLO 3", "%"),
    ("RESET", "+RESET"),
    ("AUTH default any", "+OK"),
    ("SELECT 0", "+OK"),
    ("PING", "+PONG"),
    ("ECHO a", "$1\r\na"),
    ("CLIENT SETNAME a", "+OK"),
    ("INFO", "$"),
    ("COMMAND", "*"),
    ("CONFIG GET save", "*2"),
    ("TIME", "*2"),
    ("ROLE", "*3"),
    ("MODULE LIST", "*0"),
    ("CLUSTER SLOTS", "*1"),
    ("READONLY", "+OK"),
    ("GET t:1", "$3\r\nAda"),
    ("MGET t:1 t:2", "*2\r\n$3\r\nAda\r\n$-1"),
    ("STRLEN t:1", ":3"),
    ("EXISTS t:1", ":1"),
    ("TYPE t:1", "+string"),
    ("TTL t:1", ":-1"),
    ("PTTL t:2", ":-2"),
    ("HGET t:1 name", "$3\r\nAda"),
    ("HMGET t:1 name", "*1\r\n$3\r\nAda"),
    ("HGETALL t:1", "*2\r\n$4\r\nname\r\n$3\r\nAda"),
    ("HKEYS t:1", "*1\r\n$4"),
    ("HVALS t:1", "*1\r\n$3"),
    ("HLEN t:1", ":1"),
    ("HEXISTS t:1 name", ":1"),
    ("HSTRLEN t:1 name", ":3"),
    ("LRANGE l:1 0 -1", "*1\r\n$3\r\nAda"),
    ("LINDEX l:1 0", "$3\r\nAda"),
    ("LLEN l:1", ":1"),
    ("DBSIZE", ":2"),
    ("SCAN 0 MATCH t:*", "*2\r\n$1\r\n0\r\n*1"),
    ("KEYS *", "*2"),
    ("WATCH t:1\nUNWATCH", "+OK\r\n+OK"),
    ("MULTI\nPING\nEXEC", "+OK\r\n+QUEUED\r\n*1"),
    ("MULTI\nDISCARD", "+OK\r\n+OK"),
    ("SET a b", "-READONLY"),
    ("QUIT", "+OK"),
];

/// Each with its status, and the JSON pointers or the texts that its body has.
const ROUTES: [(&str, &str, &str); 13] = [
    ("GET /v1/tables/t/rows/1", "200", "/id /name"),
    ("GET /v1/tables/t/rows/Ada?by=name&columns=id", "200", "/0/id"),
    ("GET /v1/tables/t/rows/2", "404", "/code /message not_found"),
    ("GET /v1/tables/u/rows/1", "404", "unknown_table"),
    ("POST /v1/tables/t/rows", "200", "/0/name /1"),
    ("GET /v1/tables", "200", "/1/name /1/ready"),
    (
        "GET /v1/tables/t",
        "200",
        "/name /location /ready /version /digest /created /age_seconds /rows /keys /bytes /key /list /value \
         /schema/0/name /schema/0/type /schema/0/indexed /resident /last_error /traffic/hits /traffic/misses",
    ),
    (
        "GET /v1/tables/t/history",
        "200",
        "/0/version /0/created /0/reason /0/rollback_to /0/rows /0/bytes",
    ),
    ("GET /healthz", "200", "alive"),
    ("GET /readyz", "200", "ready"),
    ("GET /openapi.json", "200", "/paths"),
    ("GET /", "200", "<html"),
    (
        "GET /metrics",
        "200",
        "keyship_requests_total keyship_request_duration_seconds_bucket keyship_hits_total keyship_misses_total \
         keyship_lookup_errors_total keyship_table_ready keyship_table_version keyship_table_age_seconds \
         keyship_table_rows keyship_table_bytes keyship_table_paging keyship_sync_errors_total keyship_sync_failing \
         keyship_swaps_total keyship_downloaded_bytes_total keyship_handed_off_total keyship_connections \
         keyship_buffered_bytes keyship_refusals_total",
    ),
];

fn exchange(port: &Port, request: &str) -> std::io::Result<String> {
    let mut socket = TcpStream::connect(&port.address)?;
    socket.write_all(request.as_bytes()).and_then(|()| socket.shutdown(Shutdown::Write))?;
    let mut answer = String::new();
    socket.read_to_string(&mut answer).map(|_| answer)
}

#[test]
fn the_commands_and_routes_are_those_that_were_promised() {
    let (sandbox, redis, http) = (Sandbox::new(), Port::reserve(), Port::reserve());
    sandbox.write("in.jsonl", r#"{"id":1,"name":"Ada"}"#);
    sandbox.run("build in.jsonl --key id --also-by name --to t").ok();
    sandbox.run("build in.jsonl --key id --on-duplicate list --to l").ok();
    let line = format!("serve t=t l=l --redis {} --http {}", redis.address, http.address);
    let _server = Process::start(&mut sandbox.command(&line));
    wait_until("it is ready", || exchange(&redis, "DBSIZE\n").is_ok_and(|reply| reply == ":2\r\n"));

    for (command, start) in COMMANDS {
        let reply = exchange(&redis, &format!("{command}\n")).unwrap();
        assert!(reply.starts_with(start), "{command}: {reply}");
    }
    for (route, status, parts) in ROUTES {
        let body =
            if route.starts_with("POST") { r#"{"keys":[1,2],"columns":["name"]}"# } else { "" };
        let request = format!(
            "{route} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        let answer = exchange(&http, &request).unwrap();
        let (head, body) = answer.split_once("\r\n\r\n").unwrap();
        assert_eq!(&head[9..12], status, "{route}");
        assert!(
            !route.contains("/t/rows") || head.to_lowercase().contains("keyship-version: 1"),
            "{route}"
        );
        let json: Value = serde_json::from_str(body).unwrap_or_default();
        for part in parts.split(' ') {
            assert!(
                json.pointer(part).is_some() || !part.starts_with('/') && body.contains(part),
                "{route}: {part}"
            );
        }
    }
}
