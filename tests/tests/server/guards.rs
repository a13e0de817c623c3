//! Who is let in, and what a client may cost.

use std::io::{BufReader, Write};
use std::process::Command;
use std::sync::Arc;

use keyship_tests::cluster::{Process, wait_until};
use keyship_tests::{Run, Sandbox};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{self, ClientConfig, ClientConnection, StreamOwned};

use crate::fixture::{Server, TOKEN, build_numbered, skip};
use crate::wire::{Http, Redis, encode, socket};

/// A table `t` whose keys 0 to 9 have values of 10 kB.
fn with_wide_rows() -> Sandbox {
    let sandbox = Sandbox::new();
    build_numbered(&sandbox, "t", 10, |id| id.to_string().repeat(10_000));
    sandbox
}

#[test]
fn with_a_token_nothing_but_the_health_checks_works_without_it() {
    let sandbox = with_wide_rows().with_env([("KEYSHIP_SERVE_TOKEN", format!("{TOKEN}\n"))]);
    let server = Server::start(&sandbox, "t");
    let mut redis = server.redis();
    for line in [
        "GET 1",
        "MGET 1",
        "PING",
        "INFO",
        "SCAN 0",
        "DBSIZE",
        "MULTI",
        "SET a b",
        "CLUSTER SLOTS",
        "HELLO 3",
    ] {
        redis.check(&[(line, "-NOAUTH ...")]);
    }
    for line in [
        "AUTH wrong".into(),
        format!("AUTH {TOKEN}x"),
        format!("AUTH other {TOKEN}"),
        "HELLO 3 AUTH default wrong".into(),
    ] {
        redis.check(&[(&line, "-WRONGPASS ..."), ("STRLEN 1", "-NOAUTH ...")]);
    }
    redis.send(format!("STRLEN 1\r\nAUTH {TOKEN}\r\nSTRLEN 1\r\nRESET\r\nSTRLEN 1\r\n"));
    let noauth = "-NOAUTH Authentication required.";
    assert_eq!([(); 5].map(|()| redis.reply()), [noauth, "+OK", ":10000", "+RESET", noauth]);
    redis.check(&[(&format!("HELLO 3 AUTH default {TOKEN}"), "%[..."), ("GET 10", "_")]);
    for too_much in ["*11\r\n", "*2\r\n$16385\r\n"] {
        assert!(server.redis().send(too_much).rest().contains("send AUTH first"));
    }

    let ask =
        |header: &str| server.http().request("GET", "/v1/tables/default/rows/1", &[header], "");
    for header in [
        "Accept: */*",
        "Authorization: Bearer wrong",
        "Authorization: Bearer ",
        &format!("Authorization: {TOKEN}"),
        "Authorization: Basic !",
    ] {
        ask(header).fails(401, "unauthorized", "KEYSHIP_SERVE_TOKEN");
    }
    server.get("/v1/tables/unknown").fails(401, "unauthorized", "Bearer");
    assert_eq!(ask(&format!("authorization: bearer {TOKEN}")).status, 200);
    // As a browser sends `me:the-tests-own-token`.
    assert_eq!(ask("Authorization: Basic bWU6dGhlLXRlc3RzLW93bi10b2tlbg==").status, 200);
    assert!(!server.stop().ok().stderr.contains(TOKEN));
}

#[test]
fn a_web_page_reads_nothing_on_loopback() {
    let sandbox = with_wide_rows();
    let server = Server::start(&sandbox, "t --allow-host tables.test");
    let ask =
        |target, host: &str| server.http().request("GET", target, &[&format!("Host: {host}")], "");
    for target in ["/", "/v1/tables/default/rows/1", "/metrics", "/healthz"] {
        ask(target, "other.test:8080").fails(403, "foreign_host", "--allow-host");
        for host in ["localhost:8080", &server.http_port.address, "[::1]", "tables.test"] {
            let answer = ask(target, host);
            assert_eq!((answer.status, answer.header("access-control-allow-origin")), (200, None));
        }
    }
    assert_eq!(
        server.redis().send("POST / HTTP/1.1\r\nHost: other.test\r\n\r\nSTRLEN 1\r\n").rest(),
        ""
    );
    assert!(
        !server
            .redis()
            .send("GET / HTTP/1.1\r\nHost: other.test\r\n\r\nSTRLEN 1\r\n")
            .rest()
            .contains("10000")
    );
}

/// The usual ports, and addresses off loopback, are only used in a network of the test's own.
#[test]
fn the_default_is_loopback_and_any_other_address_needs_a_token() {
    const INSIDE: &str = "KEYSHIP_TEST_IN_NAMESPACE";
    const LOOPBACK_UP: [&str; 5] = ["ip", "link", "set", "lo", "up"];
    let works =
        |command: &mut Command| command.output().is_ok_and(|output| output.status.success());
    if std::env::var_os(INSIDE).is_none() {
        let isolated = || {
            let mut command = Command::new("unshare");
            command.args(["--map-root-user", "--net"]);
            command
        };
        if !works(isolated().args(LOOPBACK_UP)) {
            return skip("the test of the default addresses needs unshare and ip");
        }
        let mut again = isolated();
        again.arg(std::env::current_exe().unwrap());
        again.args([
            "--exact",
            "guards::the_default_is_loopback_and_any_other_address_needs_a_token",
        ]);
        let run = Run::from(again.env(INSIDE, "1").output().unwrap());
        return assert!(run.stdout.contains("1 passed"), "{run:?}");
    }
    assert!(works(Command::new(LOOPBACK_UP[0]).args(&LOOPBACK_UP[1..])));
    let sandbox = with_wide_rows();
    let listens = |address: &str| std::net::TcpStream::connect(address).is_ok();
    let start = |sandbox: &Sandbox, flags: &str, address: &str| {
        let process = Process::start(&mut sandbox.command(&format!("serve t {flags}")));
        wait_until("the server listens", || listens(address));
        process
    };
    let status = |headers: &[&str]| {
        Http::connect("127.0.0.2:8080").request("GET", "/v1/tables", headers, "").status
    };

    let server = start(&sandbox, "", "127.0.0.1:8080");
    Redis::connect("127.0.0.1:6379").check(&[("PING", "+PONG")]);
    assert!(!listens("127.0.0.2:6379") && !listens("127.0.0.2:8080"));
    sandbox.run("serve t").fails(&["cannot listen on 127.0.0.1:6379", "--redis"]);
    drop(server);
    let server = start(&sandbox, "--redis 7000", "127.0.0.1:7000");
    Redis::connect("127.0.0.1:7000").check(&[("PING", "+PONG")]);
    assert!(!listens("127.0.0.1:8080"));
    drop(server);

    for flag in ["--redis", "--http"] {
        sandbox.run(&format!("serve t {flag} 0.0.0.0:8080")).fails(&[
            "not on loopback",
            "KEYSHIP_SERVE_TOKEN",
            "--no-auth",
        ]);
    }
    let server = start(&sandbox, "--http 0.0.0.0:8080 --no-auth", "127.0.0.2:8080");
    assert_eq!((status(&["Host: tables.test"]), listens("127.0.0.1:6379")), (200, false));
    drop(server);
    let sandbox = sandbox.with_env([("KEYSHIP_SERVE_TOKEN", TOKEN)]);
    let _server = start(&sandbox, "--http 0.0.0.0:8080", "127.0.0.2:8080");
    assert_eq!(
        [status(&[]), status(&["Host: tables.test", &format!("Authorization: Bearer {TOKEN}")])],
        [401, 200]
    );
}

#[test]
fn a_connection_over_the_limit_is_told_so_until_another_leaves() {
    let sandbox = with_wide_rows();
    let server = Server::start(&sandbox, "t --max-connections 3");
    let mut held: Vec<_> = (0..3).map(|_| server.redis()).collect();
    held.iter_mut().for_each(|redis| redis.check(&[("PING", "+PONG")]));
    assert_eq!(server.redis().send("PING\r\n").rest(), "-ERR max number of clients reached\r\n");
    held.pop();
    wait_until("there is room", || server.redis().ask("PING") == "+PONG");

    let mut browsers = Vec::new();
    wait_until("three HTTP connections are open", || {
        let mut http = server.http();
        browsers.extend((http.request("GET", "/healthz", &[], "").status == 200).then_some(http));
        browsers.len() == 3
    });
    server.get("/healthz").fails(503, "too_many_connections", "--max-connections");
}

#[test]
fn a_request_over_a_limit_is_refused_at_once_with_the_flag_that_raises_it() {
    let sandbox = with_wide_rows();
    let server = Server::start(&sandbox, "t --max-request 1000 --max-keys 5 --max-unsent 35kB");
    for announced in ["*2\r\n$3\r\nGET\r\n$1000\r\n", "*999999999999\r\n"] {
        assert!(server.redis().send(announced).rest().contains("raise --max-request"));
    }
    for (malformed, cause) in [
        ("*1\r\n+OK\r\n", "expected '$'"),
        ("GET \"a\r\n", "unbalanced"),
        (&"a".repeat(2000), "too big inline"),
    ] {
        assert!(
            server
                .redis()
                .send(malformed)
                .rest()
                .starts_with(&format!("-ERR Protocol error: {cause}"))
        );
    }
    let (keys, reply) = (
        "-ERR too many keys: a command or a MULTI block may have 5...",
        "-ERR the reply is over 35000 bytes...",
    );
    let (long, queued) = (format!("ECHO {}", "x".repeat(600)), "+QUEUED");
    server.redis().check(&[
        ("EXISTS 1 2 3 4 5", ":5"),
        ("EXISTS 1 2 3 4 5 6", keys),
        ("KEYS *", "-ERR KEYS would read over 5 keys..."),
        ("MGET 1 2 3", "['111..."),
        ("MGET 1 2 3 4", reply),
    ]);
    for (block, end) in [
        ([("EXISTS 1 2 3", queued), ("EXISTS 1 2 3", keys)], "-EXECABORT..."),
        ([(&long, queued), (&long, "-ERR a MULTI block may have 1000 bytes...")], "-EXECABORT..."),
        ([("MGET 1 2", queued), ("MGET 1 2", queued)], reply),
    ] {
        server.redis().check(
            &[&[("MULTI", "+OK")], &block[..], &[("EXEC", end), ("PING", "+PONG")]].concat(),
        );
    }

    let (rows, head) =
        ("/v1/tables/default/rows", "POST /v1/tables/default/rows HTTP/1.1\r\nHost: localhost\r\n");
    server.http().send(format!("{head}Content-Length: 1001\r\n\r\n")).answer().fails(
        413,
        "request_too_large",
        "--max-request",
    );
    let chunks = format!(
        "{head}Transfer-Encoding: chunked\r\n\r\n{}",
        format!("200\r\n{}\r\n", " ".repeat(512)).repeat(2)
    );
    server.http().send(chunks).answer().fails(413, "request_too_large", "--max-request");
    server.post(rows, r#"{"keys":[1,2,3,4,5,6]}"#).fails(413, "too_many_keys", "--max-keys");
    for accept in ["Accept: */*", "Accept: application/vnd.apache.arrow.stream"] {
        server.http().request("POST", rows, &[accept], r#"{"keys":[1,2,3,4]}"#).fails(
            413,
            "reply_too_large",
            "--max-unsent",
        );
    }
    assert_eq!(
        server.http().send(format!("{head}X: {}\r\n\r\n", "x".repeat(200_000))).answer().status,
        431
    );
    assert_eq!(server.refusals("keys"), 4.0);
}

fn peak_memory(server: &Server) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.process.id())).ok()?;
    Some(status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}

#[test]
fn a_client_that_never_reads_costs_bounded_memory_holds_nobody_up_and_is_closed() {
    let sandbox = with_wide_rows();
    let server = Server::start(&sandbox, "t --threads 1 --max-unsent 2MiB");
    let (before, mut deaf, mut other) =
        (peak_memory(&server), socket(&server.redis_port.address), server.redis());
    // They ask for 1 GB.
    deaf.write_all(&encode(["GET", "1"]).repeat(100_000)).ok();
    wait_until("the client is closed", || {
        other.check(&[("STRLEN 1", ":10000")]);
        server.refusals("unsent") == 1.0
    });
    assert!(peak_memory(&server) <= before.map(|before| before + (32 << 20)));
    wait_until("its buffers are given back", || server.metric("buffered_bytes") == 0.0);
    server.stop().ok().says(&["reads no replies", "--max-unsent"]);
}

#[test]
fn a_client_that_reads_as_it_writes_may_ask_for_more_than_may_be_unsent() {
    let sandbox = with_wide_rows();
    let server = Server::start(&sandbox, "t --max-unsent 100kB");
    let mut redis = server.redis();
    redis.send(encode(["GET", "1"]).repeat(2000));
    (0..2000).for_each(|_| assert_eq!(redis.reply().len(), 10_002));
}

#[test]
fn all_clients_together_hold_bounded_memory_and_small_requests_still_work() {
    let sandbox = with_wide_rows();
    let server = Server::start(&sandbox, "t --max-buffered 3MiB");
    let half_sent = format!("*2\r\n$4\r\nECHO\r\n$5000000\r\n{}", "x".repeat(1_500_000));
    let mut first = server.redis();
    first.send(&half_sent);
    wait_until("the first is buffered", || server.metric("buffered_bytes") > 1.5e6);
    assert!(server.redis().send(&half_sent).rest().contains("raise --max-buffered"));
    let many = format!("{{\"keys\":{:?}}}", [1; 200]);
    server.post("/v1/tables/default/rows", &many).fails(503, "buffers_full", "--max-buffered");
    server.redis().check(&[("STRLEN 1", ":10000")]);
    drop(first);
    wait_until("there is room", || server.post("/v1/tables/default/rows", &many).status == 200);
}

#[test]
fn a_client_that_stalls_halfway_is_closed_but_an_idle_one_is_not() {
    let sandbox = with_wide_rows().with_env([("KEYSHIP_SERVE_TOKEN", TOKEN)]);
    let server = Server::start(&sandbox, "t --threads 1 --client-timeout 2s");
    let logged_in = || {
        let mut redis = server.redis();
        redis.check(&[(&format!("AUTH {TOKEN}"), "+OK")]);
        redis
    };
    let (mut idle, mut halfway, mut deaf, mut stranger) =
        (logged_in(), logged_in(), logged_in(), server.redis());
    halfway.send("*2\r\n$3\r\nGET\r\n");
    deaf.send(encode(["GET", "1"]).repeat(2000));
    let head = format!(
        "POST /v1/tables/default/rows HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}\r\n"
    );
    let (mut no_head, mut no_body, mut deaf_http, many) =
        (server.http(), server.http(), server.http(), format!("{{\"keys\":{:?}}}", [1; 1000]));
    no_head.send(&head);
    no_body.send(format!("{head}Content-Length: 10\r\n\r\n{{"));
    deaf_http.send(format!("{head}Content-Length: {}\r\n\r\n{many}", many.len()));

    assert!(halfway.rest().contains("--client-timeout"));
    assert!(stranger.rest().starts_with("-NOAUTH"));
    no_body.answer().fails(408, "timeout", "--client-timeout");
    assert_eq!(no_head.rest(), "");
    wait_until("both that do not read are closed", || server.refusals("timeout") == 5.0);
    idle.check(&[("STRLEN 1", ":10000")]);
}

/// Writes `NAME.crt` and `NAME.key` for localhost. `false` if there is no `openssl`.
fn make_certificate(sandbox: &Sandbox, name: &str) -> bool {
    let line = format!(
        "req -x509 -config /dev/null -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} \
         -addext subjectAltName=DNS:localhost -keyout {name}.key -out {name}.crt"
    );
    let made = Command::new("openssl")
        .args(line.split_whitespace())
        .current_dir(sandbox.path(""))
        .output();
    made.map(|output| Run::from(output).ok().status).is_ok()
}

/// `None` unless the server has the certificate `NAME.crt`.
fn secure(
    sandbox: &Sandbox,
    name: &str,
    address: &str,
) -> Option<BufReader<StreamOwned<ClientConnection, std::net::TcpStream>>> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(PemObject::from_pem_file(sandbox.path(&format!("{name}.crt"))).unwrap()).unwrap();
    let config = ClientConfig::builder_with_provider(Arc::new(
        rustls::crypto::aws_lc_rs::default_provider(),
    ));
    let config = config
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let (mut tls, mut socket) = (
        ClientConnection::new(config.into(), "localhost".try_into().unwrap()).unwrap(),
        socket(address),
    );
    tls.complete_io(&mut socket).ok().map(|_| BufReader::new(StreamOwned::new(tls, socket)))
}

#[test]
fn with_a_certificate_both_ports_speak_only_tls_and_take_up_its_renewal() {
    let sandbox = with_wide_rows();
    if !["old", "new"].iter().all(|name| make_certificate(&sandbox, name)) {
        return skip("the test of TLS needs openssl");
    }
    let fails = |files: &str, parts| {
        sandbox.run(&format!("serve t --redis 127.0.0.1:0 {files}")).fails(parts)
    };
    fails("--tls-cert old.crt", &["--tls-key"]);
    fails("--tls-cert none.crt --tls-key old.key", &["none.crt", "check the path"]);
    fails("--tls-cert old.key --tls-key old.crt", &["old.key", "no certificate"]);
    fails(
        "--tls-cert old.crt --tls-key new.key",
        &["new.key", "the key of the certificate old.crt"],
    );

    let install = |name: &str| {
        ["crt", "key"].map(|kind| {
            std::fs::copy(
                sandbox.path(&format!("{name}.{kind}")),
                sandbox.path(&format!("live.{kind}")),
            )
            .unwrap()
        })
    };
    install("old");
    let server = Server::listening(&sandbox, "t --tls-cert live.crt --tls-key live.key");
    let mut http = Http(secure(&sandbox, "old", &server.http_port.address).unwrap());
    wait_until("it is ready", || http.request("GET", "/readyz", &[], "").status == 200);
    assert_eq!(http.request("GET", "/v1/tables/default/rows/1", &[], "").json()["id"], 1);
    let mut redis = Redis(secure(&sandbox, "old", &server.redis_port.address).unwrap());
    redis.send(encode(["GET", "1"]).repeat(1000));
    (0..1000).for_each(|_| assert_eq!(redis.reply().len(), 10_002));
    assert!(!server.redis().send("PING\r\n").rest().contains("PONG"));

    install("new");
    wait_until("the new certificate is used", || {
        secure(&sandbox, "new", &server.redis_port.address).is_some()
    });
    redis.check(&[("PING", "+PONG")]);
}
