//! What Redis clients are answered, where that is keyship's own choice. `clients` compares the
//! rest with a real Redis.

use keyship_tests::Sandbox;

use crate::fixture::{Server, TABLES, build, build_numbered, with_tables};
use crate::wire::encode;

#[test]
fn a_table_that_is_served_alone_has_its_own_keys_and_is_called_default() {
    let sandbox = with_tables();
    std::fs::rename(sandbox.path("names"), sandbox.path("day=1")).unwrap();
    let server = Server::start(&sandbox, "./day=1");
    server.redis().check(&[
        ("GET FRA", "'Frankfurt'"),
        ("get default:FRA", "$-1"),
        ("MGET 東京 nowhere null empty", "['Tōkyō' $-1 $-1 '']"),
        ("EXISTS null FRA nowhere FRA", ":3"),
        ("STRLEN null", ":0"),
        ("HGETALL FRA", "['city' 'Frankfurt']"),
        ("HGETALL null", "[]"),
        ("TYPE FRA", "+string"),
        ("DBSIZE", ":5"),
        ("KEYS F*", "['FRA']"),
    ]);
    assert_eq!(server.get("/v1/tables/default/rows/FRA").json()["city"], "Frankfurt");
}

#[test]
fn named_tables_are_strings_hashes_and_lists_under_their_prefixes() {
    let sandbox = with_tables();
    let server = Server::start(&sandbox, TABLES);
    let several = "-WRONGTYPE table users has 6 value columns; start the server with --value COL or --value json...";
    server.redis().check(&[
        ("MGET names:FRA FRA other:FRA names: tags:7 users:3", "['Frankfurt' $-1 $-1 $-1 $-1 $-1]"),
        ("GET users:1", several),
        ("MGET names:FRA users:1 names:FRA", several),
        ("HGETALL users:1", r#"['name' 'Ada' 'age' '36' 'score' '1.5' 'admin' 'true' 'team' 'red' 'langs' '["en","fr"]']"#),
        ("HMGET users:2 age id name nothing", "[$-1 $-1 'Grace' $-1]"),
        ("HGET users:-9007199254740993 name", "'Edsger'"),
        ("EXISTS users:x users:1.5 users:99999999999999999999999 users:", ":0"),
        ("TYPE users:1", "+hash"),
        ("TYPE tags:7", "+list"),
        ("LRANGE tags:7 1 -2", "['t1' 't2' 't3']"),
        ("DBSIZE", ":10"),
    ]);
}

#[test]
fn value_names_the_column_or_the_line_that_get_prints() {
    let sandbox = with_tables();
    let line = |table: &str, key: &str| {
        format!("'{}'", sandbox.run(&format!("get {table} {key}")).ok().stdout.trim_end())
    };
    Server::start(&sandbox, &format!("{TABLES} --value json")).redis().check(&[
        ("GET users:1", &line("users", "1")),
        ("GET names:null", &line("names", "null")),
        ("GET tags:7", &line("tags", "7")),
        ("LRANGE tags:8 0 -1", r#"['{"id":8,"tag":"only"}']"#),
        ("TYPE users:1", "+string"),
        ("HGET users:1 age", "'36'"),
    ]);
    let server = Server::start(&sandbox, &format!("{TABLES} --value age --value tags=id"));
    server.redis().check(&[
        ("MGET users:1 users:2 names:FRA", "['36' $-1 'Frankfurt']"),
        ("LINDEX tags:7 0", "'7'"),
    ]);
    server.stop().ok().says(&["table names has no column \"age\""]);
    sandbox
        .run("serve users --value agee --redis 127.0.0.1:0")
        .fails(&["--value agee", "no column"]);
}

#[test]
fn a_running_server_keeps_its_column_when_one_is_added_and_warns() {
    let sandbox = Sandbox::new();
    build(&sandbox, "t", "--key id", r#"{"id":1,"name":"Ada"}"#);
    let [unnamed, named] = ["", "--value name"]
        .map(|flag| Server::start(&sandbox, &format!("t --interval 20ms {flag}")));
    build(&sandbox, "t", "--key id", r#"{"id":1,"age":36,"name":"Ada L."}"#);
    for server in [&unnamed, &named] {
        server.wait_for_version("default", 2);
        server.redis().check(&[("GET 1", "'Ada L.'"), ("HLEN 1", ":2")]);
    }
    unnamed.stop().ok().says(&[
        "warning: version 2",
        "keeps answering with \"name\"",
        "--value name",
    ]);
    Server::start(&sandbox, "t").redis().check(&[("GET 1", "-WRONGTYPE...")]);

    build(&sandbox, "t", "--key id", r#"{"id":1,"age":37}"#);
    keyship_tests::cluster::wait_until("the version without the column is refused", || {
        named.get("/v1/tables/default").json()["last_error"]
            .as_str()
            .is_some_and(|error| error.contains("--value name"))
    });
    named.redis().check(&[("GET 1", "'Ada L.'")]);
}

#[test]
fn binary_is_raw_and_other_keys_are_typed_as_for_get() {
    let sandbox = Sandbox::new();
    build(
        &sandbox,
        "bytes",
        "--key k --type k=binary --type v=binary",
        r#"{"k":"/wANCg==","v":"/v8="}"#,
    );
    build(
        &sandbox,
        "pairs",
        "--key city,day --type day=date",
        r#"{"city":"Bonn","day":"2026-01-31","v":5}"#,
    );
    build(&sandbox, "set", "--key id", r#"{"id":1}"#);
    let server = Server::start(&sandbox, "b=bytes p=pairs s=set");
    let mut redis = server.redis();
    assert_eq!(redis.send(encode([&b"GET"[..], b"b:\xff\0\r\n"])).reply(), r"'\xfe\xff'");
    redis.check(&[
        ("GET b:/wANCg==", "$-1"),
        ("KEYS b:*", r"['b:\xff\x00\r\n']"),
        (
            r#"MGET p:["Bonn","2026-01-31"] p:["Bonn"] p:Bonn p:["Bonn","soon"]"#,
            "['5' $-1 $-1 $-1]",
        ),
        ("KEYS p:*", r#"['p:["Bonn","2026-01-31"]']"#),
        ("MGET s:1 s:2", "['' $-1]"),
    ]);
    assert_eq!(redis.send(encode([&b"GET"[..], b"s:\xff"])).reply(), "$-1");
    assert_eq!(server.get("/v1/tables/b/rows/%2FwANCg%3D%3D").json()["v"], "/v8=");
    assert_eq!(
        server.post("/v1/tables/p/rows", r#"{"keys":[["Bonn", "2026-01-31"]]}"#).json()[0]["v"],
        5
    );
}

#[test]
fn keyless_compressed_and_linked_tables_give_what_get_prints() {
    let sandbox = with_tables();
    let rows = r#"{"id":1,"home":"FRA"}"#;
    build(&sandbox, "keyless", "--key id --keyless 16", rows);
    build(&sandbox, "packed", "--key id --compress", rows);
    build(&sandbox, "linked", "--key id --link home=names", rows);
    let server =
        Server::start(&sandbox, "keyless=keyless packed=packed linked=linked --value json");
    for table in ["keyless", "packed", "linked"] {
        server.redis().check(&[
            (&format!("GET {table}:1"), &format!("'{rows}'")),
            (&format!("HGETALL {table}:1"), "['home' 'FRA']"),
        ]);
        assert_eq!(server.get(&format!("/v1/tables/{table}/rows/1")).text().trim_end(), rows);
    }
    server.redis().check(&[
        ("SCAN 0", "-ERR table keyless was built with --keyless..."),
        ("KEYS packed:*", "['packed:1']"),
    ]);
}

#[test]
fn a_table_at_the_highest_level_of_compression_is_served() {
    let sandbox = Sandbox::new();
    let note = |id: u64| format!("{:x} {id}", id * id * 2_654_435_761).repeat(id as usize % 9 + 1);
    let row = |id| format!(r#"{{"id":{id},"note":"{}","rank":{}}}"#, note(id), id % 5);
    let rows = Vec::from_iter((0..500).map(row)).join("\n");
    build(&sandbox, "max", "--key id --compress-level max", &rows);
    assert_eq!(sandbox.run("info max --json").ok().json()["compress_level"], "max");
    let server = Server::start(&sandbox, "max=max");
    for id in [0, 404, 499] {
        let fields = format!("['{}' '{}']", id % 5, note(id));
        server.redis().check(&[(&format!("HMGET max:{id} rank note"), &fields)]);
        assert_eq!(server.get(&format!("/v1/tables/max/rows/{id}")).text().trim_end(), row(id));
    }
}

#[test]
fn writes_and_unknown_commands_are_errors_and_the_connection_lives() {
    let sandbox = with_tables();
    let server = Server::start(&sandbox, TABLES);
    let mut redis = server.redis();
    for write in [
        "SET a b",
        "del names:FRA",
        "HSET h f v",
        "FLUSHALL",
        "EXPIRE a 1",
        "RPUSH l x",
        "ZADD z 1 m",
        "CONFIG SET save 1",
    ] {
        redis.check(&[(write, "-READONLY ...")]);
    }
    redis.check(&[
        ("FR\r\nOB a", "-ERR unknown command 'FR  OB', with args beginning with: 'a' "),
        ("MULTI", "+OK"),
        ("GET names:FRA", "+QUEUED"),
        ("SET a b", "-READONLY ..."),
        ("EXEC", "-EXECABORT ..."),
        ("GET names:FRA", "'Frankfurt'"),
    ]);
}

#[test]
fn what_clients_send_on_connecting_is_answered() {
    let sandbox = with_tables();
    let server = Server::start(&sandbox, TABLES);
    let mut redis = server.redis();
    redis.check(&[
        ("HELLO 3 SETNAME me", "%['server' 'redis' 'version' '7.2.0' 'proto' :3 'id' :..."),
        ("CLIENT GETNAME", "'me'"),
        ("CLIENT SETINFO LIB-NAME x", "+OK"),
        ("CLIENT MAINT_NOTIFICATIONS ON", "-ERR unknown subcommand..."),
        ("COMMAND DOCS", "%[]"),
        ("COMMAND INFO mget", "[['mget' :-2 ~[+readonly] :1 :-1 :1 ~[] ~[] ~[] ~[]]]"),
        ("CONFIG GET sav? appendonly", "%['save' '' 'appendonly' 'no']"),
        ("INFO persistence", "'txt:# Persistence\r\nloading:0\r\n'"),
        ("ROLE", "['master' :0 []]"),
        ("CLUSTER KEYSLOT 123456789", ":12739"),
        ("RESET", "+RESET"),
        ("CLIENT GETNAME", "$-1"),
    ]);
    let (ip, port) = server.redis_port.address.split_once(':').unwrap();
    redis.check(&[
        ("CLUSTER SLOTS", &format!("[[:0 :16383 ['{ip}' :{port} '...")),
        ("CLUSTER SHARDS", "[['slots' [:0 :16383] 'nodes' [['id' ..."),
    ]);
    assert!(redis.ask("CLUSTER NODES").ends_with("myself,master - 0 0 1 connected 0-16383\n'"));
    assert!(redis.ask("INFO").contains("db0:keys=10,"));
    assert_eq!((redis.send("QUIT\r\nPING\r\n").rest()), "+OK\r\n");
}

#[test]
fn a_pipeline_gets_the_replies_of_its_commands_however_it_is_split() {
    let sandbox = with_tables();
    let server = Server::start(&sandbox, TABLES);
    let lines = [
        "GET names:FRA",
        "GET names:no",
        "MGET names:FRA users:1 names:東京",
        "MGET names:東京 tags:7 names:FRA",
        "HMGET users:1 name age",
        "HMGET users:2 name age",
        "HMGET users:2 age name",
        "HMGET names:FRA name age",
        "LRANGE tags:7 x 1",
        "LRANGE tags:7 0 1",
        "EXISTS users:1 no tags:8",
        "PING",
        "GET",
        "KEYS tags:8",
        "HGET tags:7 a",
    ];
    let mut redis = server.redis();
    let alone = lines.map(|line| redis.ask(line));
    let mut random = fastrand::Rng::with_seed(18);
    for most_bytes in [3, 200, 1 << 20] {
        let picks: Vec<_> =
            (0..3000.min(100 * most_bytes)).map(|_| random.usize(..lines.len())).collect();
        let spell = |&pick: &usize| match random.u8(..10) {
            0 => format!("{}\r\n", lines[pick]).into_bytes(),
            _ => encode(lines[pick].split(' ')),
        };
        let bytes: Vec<u8> = picks.iter().flat_map(spell).collect();
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            redis.send(rest.split_off(..random.usize(1..=most_bytes).min(rest.len())).unwrap());
        }
        picks.iter().for_each(|&pick| assert_eq!(redis.reply(), alone[pick], "{}", lines[pick]));
    }
}

#[test]
fn a_client_may_write_everything_and_close_its_side_before_it_reads() {
    let sandbox = Sandbox::new();
    build_numbered(&sandbox, "t", 100, |id| format!("{id:0200}"));
    let server = Server::start(&sandbox, "t");
    let mut redis = server.redis();
    let many =
        encode(["MGET".into()].into_iter().chain((0..5000).map(|id| (id % 100).to_string())));
    redis
        .send(
            (0..100_000)
                .flat_map(|id| encode(["GET", &(id % 100).to_string()]))
                .collect::<Vec<_>>(),
        )
        .send(many);
    redis.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    let value = |id: usize| format!("'{:0200}'", id % 100);
    (0..100_000).for_each(|id| assert_eq!(redis.reply(), value(id)));
    assert_eq!(redis.reply(), format!("[{}]", (0..5000).map(value).collect::<Vec<_>>().join(" ")));
    assert_eq!(redis.rest(), "");
}

#[test]
fn a_scan_gives_every_key_once_and_reads_only_the_tables_that_can_match() {
    let sandbox = with_tables();
    build_numbered(&sandbox, "many", 1000, |_| String::new());
    let server = Server::start(&sandbox, &format!("{TABLES} many=many"));
    let mut redis = server.redis();
    for count in ["COUNT 1", "", "COUNT 333", "COUNT 9223372036854775807"] {
        let mut keys = redis.scan_on("0", count);
        assert_eq!(keys.len(), 1010);
        keys.dedup();
        assert_eq!(keys.len(), 1010);
    }
    assert_eq!(
        redis.scan_on("0", "MATCH m*:99? COUNT 50"),
        Vec::from_iter((990..1000).map(|id| format!("many:{id}")))
    );
    for options in ["MATCH tags:*", "TYPE list"] {
        let (cursor, keys) = redis.scan("0", options);
        assert_eq!((&*cursor, keys.len()), ("0", 2));
    }
    assert!(redis.scan("0", "").0.parse::<u64>().unwrap() < 1 << 53);
}
