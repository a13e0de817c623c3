//! The Redis commands and errors, the routes, the JSON fields, the error codes and the metrics of
//! `keyship serve`.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use keyship_tests::Sandbox;
use keyship_tests::cluster::{Port, Process, wait_until};
use serde_json::Value;

/// Each with the start of its reply.
const COMMANDS: &[(&str, &str)] = &[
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
    ("HELLO 2", "*14"),
    ("READWRITE", "+OK"),
    ("ASKING", "+OK"),
    ("CLIENT ID", ":"),
    ("CLIENT GETNAME", "$-1"),
    ("CLIENT INFO", "$"),
    ("CLIENT SETINFO lib-name a", "+OK"),
    ("CLIENT NO-EVICT on", "+OK"),
    ("CLIENT NO-TOUCH on", "+OK"),
    ("COMMAND INFO get", "*1\r\n*10\r\n$3\r\nget"),
    ("COMMAND COUNT", ":"),
    ("COMMAND LIST", "*"),
    ("COMMAND DOCS", "*"),
    ("CLUSTER SHARDS", "*1"),
    ("CLUSTER NODES", "$"),
    ("CLUSTER INFO", "$"),
    ("CLUSTER MYID", "$40"),
    ("CLUSTER KEYSLOT 123456789", ":12739"),
    ("SCAN 0 COUNT 5 TYPE list", "*2\r\n$1\r\n0\r\n*1\r\n$3\r\nl:1"),
    ("TYPE l:1", "+list"),
    ("TYPE t:2", "+none"),
    ("GET l:1", "-WRONGTYPE "),
    ("FROB", "-ERR unknown command"),
    ("GET", "-ERR wrong number of arguments"),
    ("SCAN x", "-ERR invalid cursor"),
    ("HELLO 4", "-NOPROTO "),
    ("MULTI\nGET\nEXEC", "+OK\r\n-ERR wrong number of arguments for 'get' command\r\n-EXECABORT "),
];

/// Each with its status, and the JSON pointers or the texts that its body has.
const ROUTES: &[(&str, &str, &str)] = &[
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
    ("GET /v1/tables/t/history", "200", "/0/digest /0/held /0/state"),
    (
        "GET /metrics",
        "200",
        r#"{table="t"} {protocol="redis",command="get"} {protocol="http",status="200"} command="write"
        command="unknown" {reason="connections"} {reason="request_size"} {reason="keys"} {reason="unsent"}
        {reason="buffered"} {reason="timeout"} {reason="token"} {reason="host"} {reason="malformed"}"#,
    ),
    ("GET /v1/tables/l/rows/1?columns=age", "400", "unknown_column"),
    ("GET /v1/tables/l/rows/1?frob=1", "400", "bad_request"),
    ("GET /frob", "404", "unknown_route"),
    ("DELETE /v1/tables/l/rows/1", "405", "method_not_allowed"),
];

/// The other codes. The server's own tests meet them, and hold each answer to `/openapi.json`.
const ERROR_CODES: &str = "unauthorized foreign_host timeout request_too_large too_many_keys \
    reply_too_large damaged internal loading unavailable buffers_full too_many_connections";

fn exchange(port: &Port, request: &str) -> std::io::Result<String> {
    let mut socket = TcpStream::connect(&port.address)?;
    socket.write_all(request.as_bytes()).and_then(|()| socket.shutdown(Shutdown::Write))?;
    let mut answer = Vec::new();
    socket.read_to_end(&mut answer).map(|_| String::from_utf8_lossy(&answer).into())
}

/// The head and the body of the answer. Each of `headers` ends its own line.
fn request(port: &Port, route: &str, headers: &str) -> (String, String) {
    let body = if route.starts_with("POST") { r#"{"keys":[1,2],"columns":["name"]}"# } else { "" };
    let request = format!(
        "{route} HTTP/1.1\r\nHost: localhost\r\n{headers}Content-Length: {}\r\n\r\n{body}",
        body.len()
    );
    let answer = exchange(port, &request).unwrap();
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    (head.to_lowercase(), body.into())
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
    assert!(
        exchange(&redis, "INFO keyship\n")
            .unwrap()
            .contains("table_t:version=1,keys=1,age_seconds=")
    );
    for &(route, status, parts) in ROUTES {
        let (head, body) = request(&http, route, "");
        assert_eq!(&head[9..12], status, "{route}");
        assert!(!route.contains("/t/rows") || head.contains("keyship-version: 1"), "{route}");
        let json: Value = serde_json::from_str(&body).unwrap_or_default();
        for part in parts.split_whitespace() {
            assert!(
                json.pointer(part).is_some() || !part.starts_with('/') && body.contains(part),
                "{route}: {part}"
            );
        }
    }
    let arrow = "application/vnd.apache.arrow.stream";
    let (head, _) = request(&http, "POST /v1/tables/t/rows", &format!("Accept: {arrow}\r\n"));
    assert!(head.contains(&format!("content-type: {arrow}")), "{head}");
    let described = request(&http, "GET /openapi.json", "").1;
    for code in ERROR_CODES.split(' ') {
        assert!(described.contains(&format!("\"{code}\"")), "{code}");
    }

    // A command or a metric that is added must be promised too.
    let page = request(&http, "GET /metrics", "").1;
    let counted = page.split("command=\"").skip(1).filter_map(|rest| rest.split('"').next());
    for name in counted.filter(|name| !["write", "unknown"].contains(name)) {
        let mut words = COMMANDS.iter().flat_map(|(command, _)| command.split_whitespace());
        assert!(words.any(|word| word.eq_ignore_ascii_case(name)), "{name} is not promised");
    }
    for name in page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(ROUTES.iter().any(|(.., parts)| parts.contains(name)), "{name} is not promised");
    }
}

#[test]
fn a_config_file_the_token_and_a_table_that_loads_are_as_promised() {
    let (redis, http) = (Port::reserve(), Port::reserve());
    let sandbox = Sandbox::new().with_env([("KEYSHIP_SERVE_TOKEN", "secret")]);
    let addresses = format!("redis = {:?}\nhttp = {:?}", redis.address, http.address);
    sandbox.write("serve.toml", format!("{addresses}\n[tables.late]\nlocation = 't'\npin = 1\n"));
    let _server = Process::start(&mut sandbox.command("serve --config serve.toml"));
    wait_until("it listens", || exchange(&http, "").is_ok());

    for (command, start) in [
        ("GET late:1", "-NOAUTH "),
        ("AUTH other", "-WRONGPASS "),
        ("AUTH secret\nGET late:1", "+OK\r\n-LOADING "),
    ] {
        let reply = exchange(&redis, &format!("{command}\n")).unwrap();
        assert!(reply.starts_with(start), "{command}: {reply}");
    }
    for (route, headers, status) in [
        ("GET /healthz", "", "200"),
        ("GET /readyz", "", "503"),
        ("GET /v1/tables/late/rows/1", "", "401"),
        ("GET /v1/tables/late/rows/1", "Authorization: Bearer secret\r\n", "503"),
    ] {
        assert_eq!(&request(&http, route, headers).0[9..12], status, "{route}");
    }
}
