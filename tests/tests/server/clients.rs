//! Real clients get from keyship what they get from a real Redis with the same rows, and a real
//! browser shows the status page.

use std::path::Path;
use std::process::Command;

use keyship_tests::cluster::{Port, Process, wait_until};
use keyship_tests::{Run, Sandbox};
use serde_json::Value;

use crate::fixture::{Server, TABLES, TOKEN, build, tool, with_tables};
use crate::wire::{Redis, encode};

/// The rows of `with_tables`, as a nightly job would load them.
const LOAD: [&[&str]; 6] = [
    &[
        "MSET",
        "names:FRA",
        "Frankfurt",
        "names:a b/c:d",
        "line\r\nbreak",
        "names:東京",
        "Tōkyō",
        "names:empty",
        "",
    ],
    &[
        "HSET",
        "users:1",
        "name",
        "Ada",
        "age",
        "36",
        "score",
        "1.5",
        "admin",
        "true",
        "team",
        "red",
        "langs",
        r#"["en","fr"]"#,
    ],
    &["HSET", "users:2", "name", "Grace", "score", "-0.25", "admin", "false", "team", "red"],
    &[
        "HSET",
        "users:-9007199254740993",
        "name",
        "Edsger",
        "age",
        "72",
        "team",
        "blue",
        "langs",
        "[]",
    ],
    &["RPUSH", "tags:7", "t0", "t1", "t2", "t3", "t4"],
    &["RPUSH", "tags:8", "only"],
];

/// One command a line. A `MULTI` block stays together.
const COMMANDS: &str = include_str!("clients/commands.txt");

/// keyship and Redis side by side, with one token.
struct Pair {
    sandbox: Sandbox,
    ours: Server,
    theirs: (Port, Process),
}

impl Pair {
    fn start() -> Option<Self> {
        let (programs, port) = (tool("KEYSHIP_TEST_REDIS")?, Port::reserve());
        let sandbox = with_tables().with_env([("KEYSHIP_SERVE_TOKEN", TOKEN)]);
        // Redis has no key without a value.
        sandbox.write("drop.jsonl", r#"{"code":"null","op":"delete"}"#);
        sandbox.run("update names drop.jsonl --op-column op --force").ok();
        let mut command = Command::new(programs.join("redis-server"));
        command.args([
            "--bind",
            "127.0.0.1",
            "--port",
            &port.address[10..],
            "--save",
            "",
            "--databases",
            "1",
        ]);
        let process =
            Process::start(command.args(["--requirepass", TOKEN]).current_dir(sandbox.path("")));
        wait_until("Redis listens", || std::net::TcpStream::connect(&port.address).is_ok());
        let mut redis = Redis::connect(&port.address);
        redis.check(&[(&format!("AUTH {TOKEN}"), "+OK")]);
        LOAD.iter().for_each(|words| assert!(!redis.send(encode(*words)).reply().starts_with('-')));
        Some(Self { ours: Server::start(&sandbox, TABLES), theirs: (port, process), sandbox })
    }

    /// Asserts that `ask` prints the same lines for both, given their ports, and returns them.
    fn agree(&self, ask: impl Fn(&str) -> String) -> String {
        let [ours, theirs] =
            [&self.ours.redis_port, &self.theirs.0].map(|port| ask(&port.address[10..]));
        // keyship's error for `GET` of a row with several columns goes on to name the flag.
        let plain = |line| {
            Some(line).map(|line: &str| {
                line.split_inclusive("WRONGTYPE").next().unwrap_or_default().to_owned()
            })
        };
        for (ours, theirs) in ours.lines().zip(theirs.lines()) {
            assert_eq!(plain(ours), plain(theirs));
        }
        assert_eq!(ours.lines().count(), theirs.lines().count());
        assert!(
            ours.contains("Frankfurt") && ours.contains("Edsger") && ours.lines().count() > 50,
            "{ours}"
        );
        ours
    }
}

fn script(program: &Path, name: &str) -> Command {
    let mut command = Command::new(program);
    command.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/server/clients").join(name));
    command
}

fn node(modules: &Path, name: &str) -> Command {
    let mut command = script(Path::new("node"), name);
    command.env("NODE_PATH", modules);
    command
}

fn printed(command: &mut Command) -> String {
    Process::start(command).wait().ok().stdout.clone()
}

#[test]
fn the_replies_on_the_wire_are_those_of_redis_in_both_protocols() {
    let Some(pair) = Pair::start() else { return };
    let mistakes = "MULTI\nMULTI\nWATCH a\nGET\nEXEC\nEXEC\nDISCARD\nMULTI\nFROB\nEXEC\nMULTI\nPING\nDISCARD\n\
                    MULTI\nEXEC\nHELLO 4\nHELLO x\nHELLO 3 FROB\nAUTH wrong\nAUTH a b c\nRESET\nGET a\nGET\nFROB\nQUIT";
    for protocol in ["2", "3"] {
        pair.agree(|port| {
            let mut redis = Redis::connect(&format!("127.0.0.1:{port}"));
            let before = redis.ask("GET names:FRA");
            redis.ask(&format!("HELLO {protocol} AUTH default {TOKEN}"));
            let lines = COMMANDS.lines().chain(mistakes.lines());
            before
                + &lines.map(|line| format!("{line}: {:?}\n", redis.ask(line))).collect::<String>()
        });
    }
}

#[test]
fn redis_cli_prints_the_same_for_both_and_follows_the_cluster() {
    let Some(pair) = Pair::start() else { return };
    let input = pair.sandbox.write("commands.txt", COMMANDS);
    let cli = |port: &str, flags: &str| {
        let mut command = Command::new(tool("KEYSHIP_TEST_REDIS").unwrap().join("redis-cli"));
        command
            .args(["-h", "127.0.0.1", "-p", port])
            .args(flags.split(' '))
            .env("REDISCLI_AUTH", TOKEN);
        printed(
            command.env("HOME", pair.sandbox.path("")).stdin(std::fs::File::open(&input).unwrap()),
        )
    };
    for flags in ["--no-raw -2", "--no-raw -3", "--no-raw -c"] {
        pair.agree(|port| {
            let scanned = cli(port, "--scan --count 2");
            let mut keys: Vec<_> = scanned.lines().collect();
            keys.sort();
            cli(port, flags) + &keys.join("\n")
        });
    }
}

#[test]
fn redis_py_gets_the_same_from_both_on_both_protocols_and_as_a_cluster_client() {
    let (Some(python), Some(pair)) = (tool("KEYSHIP_TEST_PYTHON"), Pair::start()) else { return };
    let run =
        |port: &str, mode: &str| printed(script(&python, "redis_py.py").args([port, TOKEN, mode]));
    for protocol in ["2", "3"] {
        pair.agree(|port| run(port, protocol));
    }
    assert_eq!(run(&pair.ours.redis_port.address[10..], "cluster"), "cluster ok\n");
}

#[test]
fn nodes_clients_get_the_same_from_both_and_work_as_cluster_clients() {
    let (Some(modules), Some(pair)) = (tool("KEYSHIP_TEST_NODE_MODULES"), Pair::start()) else {
        return;
    };
    for client in ["ioredis", "redis"] {
        let run = |port: &str, mode: &str| {
            printed(node(&modules, "node_clients.js").args([port, TOKEN, client, mode]))
        };
        pair.agree(|port| run(port, "single"));
        assert_eq!(run(&pair.ours.redis_port.address[10..], "cluster"), "cluster ok\n");
    }
}

#[test]
fn the_status_page_shows_each_table_looks_keys_up_and_keeps_text_as_text() {
    let (Some(modules), Some(chromium)) =
        (tool("KEYSHIP_TEST_NODE_MODULES"), tool("KEYSHIP_TEST_CHROMIUM"))
    else {
        return;
    };
    let sandbox = with_tables().with_env([("KEYSHIP_SERVE_TOKEN", TOKEN)]);
    build(&sandbox, "marked", "--key id", r#"{"id":"first","v":1}"#);
    build(
        &sandbox,
        "marked",
        "--key id",
        r#"{"id":"<b>key</b>","<i>column</i>":"<img src=x onerror=alert(1)>"}"#,
    );
    let server = Server::listening(&sandbox, "users=users marked=marked late=<u>late</u>");
    let mut redis = server.redis();
    redis.check(&[(&format!("AUTH {TOKEN}"), "+OK")]);
    wait_until("both are served", || redis.ask("EXISTS users:1 users:2 users:3 marked:1") == ":2");

    let screenshot =
        std::env::var_os("KEYSHIP_TEST_SCREENSHOT").unwrap_or(sandbox.path("page.png").into());
    let mut browser = node(&modules, "status_page.js");
    browser
        .arg(chromium)
        .args([&format!("http://{}/", server.http_port.address), TOKEN])
        .arg(screenshot);
    let run: Run = Process::start(browser.env("HOME", sandbox.path(""))).wait();
    let seen: Value = run.ok().json();
    let has = |part: &str, texts: &[&str]| {
        texts.iter().for_each(|text| {
            assert!(seen[part].as_str().unwrap().contains(text), "{text} is not in {}", seen[part])
        });
    };
    has("summary", &["2 of 3 tables served"]);
    has(
        "users",
        &["serving", "Version\n1", "Age", "Rows\n3", "Size", "list<text>", "indexed", "build"],
    );
    has("marked", &["Version\n2", "<i>column</i>"]);
    has("late", &["loading", "<u>late</u>", "no table here"]);
    has("large", &["\"id\": -9007199254740993", "Edsger"]);
    has("by", &["Ada", "Grace"]);
    has("miss", &["no row has the key \"<b>no</b>\""]);
    has("markup", &["<b>key</b>", "<img src=x onerror=alert(1)>"]);
    assert_eq!(
        [&seen["versions"], &seen["elements"], &seen["problems"]],
        [&serde_json::json!(["2", "1"]), &0.into(), &serde_json::json!([])]
    );
    assert!(seen["chart"].as_f64() > Some(10.0));
}
