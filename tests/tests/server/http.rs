//! The HTTP routes.

use arrow_array::RecordBatch;
use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use serde_json::json;

use crate::fixture::{Server, TABLES, build, with_tables};

const ACCEPT_ARROW: &str = "Accept: application/vnd.apache.arrow.stream";

#[test]
fn a_row_is_the_line_that_get_prints() {
    let sandbox = with_tables();
    let server = Server::start(&sandbox, TABLES);
    for (target, table, arguments) in [
        ("users/rows/1", "users", &["1"][..]),
        ("users/rows/-9007199254740993", "users", &["-9007199254740993"]),
        ("names/rows/a%20b%2Fc%3Ad", "names", &["a b/c:d"]),
        ("names/rows/a%20b/c:d", "names", &["a b/c:d"]),
        ("names/rows/%E6%9D%B1%E4%BA%AC", "names", &["東京"]),
        ("tags/rows/7", "tags", &["7"]),
        ("users/rows/red?by=team", "users", &["--by", "team", "red"]),
        ("users/rows/2?by=id", "users", &["--by", "id", "2"]),
    ] {
        let printed =
            sandbox.command(&format!("get {table}")).args(arguments).output().unwrap().stdout;
        let answer = server.get(&format!("/v1/tables/{target}"));
        assert_eq!((answer.status, answer.header("keyship-version")), (200, Some("1")), "{target}");
        assert_eq!(answer.text(), String::from_utf8(printed).unwrap());
    }
    assert_eq!(
        server.get("/v1/tables/users/rows/1?columns=age,name,age").text(),
        "{\"age\":36,\"name\":\"Ada\"}\n"
    );
    assert_eq!(
        server.get("/v1/tables/users/rows/blue?by=team&columns=age%2Cteam").json(),
        json!([{"age": 72, "team": "blue"}])
    );
}

#[test]
fn an_errors_code_tells_a_miss_from_a_mistake() {
    let sandbox = with_tables();
    let server = Server::start(&sandbox, TABLES);
    for target in [
        "users/rows/3",
        "users/rows/x",
        "users/rows/",
        "names/rows/%FF",
        "tags/rows/9",
        "users/rows/green?by=team",
    ] {
        let answer = server.get(&format!("/v1/tables/{target}"));
        answer.fails(404, "not_found", "no row");
        assert_eq!(answer.header("keyship-version"), Some("1"));
    }
    server.get("/v1/tables/user/rows/1").fails(404, "unknown_table", "\"users\"");
    server.get("/v1/tables/user").fails(404, "unknown_table", "\"user\"");
    server.get("/v2").fails(404, "unknown_route", "/openapi.json");
    server.get("/v1/tables/users/rows/3?columns=nme").fails(400, "unknown_column", "\"nme\"");
    server.get("/v1/tables/users/rows/1?by=name").fails(400, "unknown_column", "--also-by name");
    server.get("/v1/tables/users/rows/1?column=name").fails(400, "bad_request", "use columns");
    server.http().request("DELETE", "/v1/tables/users/rows/1", &[], "").fails(
        405,
        "method_not_allowed",
        "GET",
    );
    server.get("/v1/tables/users/rows").fails(405, "method_not_allowed", "POST");
    let deep = format!("{{\"keys\":{}", "[".repeat(100_000));
    for body in [
        "",
        "[1]",
        "{}",
        r#"{"keys":1}"#,
        r#"{"keys":[{}]}"#,
        r#"{"keys":[],"columns":[1]}"#,
        r#"{"keys":[],"colums":[]}"#,
        &deep,
    ] {
        server.post("/v1/tables/users/rows", body).fails(400, "bad_request", r#"send {"keys""#);
    }
    assert_eq!(server.http().send("nonsense\r\n\r\n").answer().status, 400);
}

#[test]
fn many_keys_come_back_in_order_with_null_for_a_miss() {
    let sandbox = with_tables();
    let server = Server::start(&sandbox, TABLES);
    let body = r#"{"keys": [ 2 , 3, "1", null, "x", -9007199254740993, 2 ], "columns": ["name"]}"#;
    let answer = server.post("/v1/tables/users/rows", body);
    let named = |name| json!({ "name": name });
    assert_eq!(
        answer.json(),
        json!([named("Grace"), null, named("Ada"), null, null, named("Edsger"), named("Grace")])
    );
    assert_eq!(answer.header("keyship-version"), Some("1"));
    assert_eq!(
        server.post("/v1/tables/tags/rows", r#"{"keys":[8,9]}"#).json(),
        json!([[{"id": 8, "tag": "only"}], null])
    );
    assert_eq!(
        server.post("/v1/tables/names/rows", r#"{"keys":["\u6771京",null]}"#).json(),
        json!([{"code": "東京", "city": "Tōkyō"}, null])
    );
    assert_eq!(server.post("/v1/tables/names/rows", r#"{"keys":[ ]}"#).json(), json!([]));
}

#[test]
fn many_keys_come_as_an_arrow_stream_when_that_is_accepted() {
    let sandbox = with_tables();
    let server = Server::start(&sandbox, TABLES);
    let ask = |table: &str, body: serde_json::Value| {
        let answer = server.http().request(
            "POST",
            &format!("/v1/tables/{table}/rows"),
            &[ACCEPT_ARROW],
            &body.to_string(),
        );
        let stream = arrow_ipc::reader::StreamReader::try_new(&answer.body[..], None).unwrap();
        let names: Vec<_> =
            stream.schema().fields().iter().map(|field| field.name().clone()).collect();
        (names.join(","), stream.collect::<Result<Vec<RecordBatch>, _>>().unwrap())
    };
    let (names, batches) =
        ask("users", json!({ "keys": ([1, 3, 2].repeat(1000)), "columns": ["age", "name"] }));
    let ages = batches.iter().flat_map(|batch| batch["age"].as_primitive::<Int64Type>().iter());
    assert_eq!((&*names, ages.collect()), ("age,name", [Some(36), None, None].repeat(1000)));
    assert_eq!(
        ["hits", "misses"].map(|kind| server.metric(&format!("{kind}_total{{table=\"users\"}}"))),
        [2000.0, 1000.0]
    );
    let (names, batches) = ask("users", json!({ "keys": [3, 2] }));
    assert_eq!(names, "id,name,age,score,admin,team,langs");
    assert_eq!(Vec::from_iter(batches[0]["id"].as_primitive::<Int64Type>()), [None, Some(2)]);
    assert_eq!(ask("tags", json!({ "keys": [7] })).1[0]["tag"].as_list::<i32>().value(0).len(), 5);
    assert_eq!(ask("names", json!({ "keys": [] })), ("code,city".into(), Vec::new()));
}

#[test]
fn a_table_is_described_with_its_schema_version_age_and_history() {
    let sandbox = with_tables();
    build(&sandbox, "names", "--key code", r#"{"code":"BON","city":"Bonn"}"#);
    let server = Server::start(&sandbox, TABLES);
    let (users, info) =
        (server.get("/v1/tables/users").json(), sandbox.run("info users --json").ok().json());
    for field in ["version", "digest", "created", "rows", "keys", "key", "list"] {
        assert_eq!(users[field], info[field], "{field}");
    }
    assert!(
        users["age_seconds"].is_u64()
            && users["last_error"].is_null()
            && users["bytes"].as_u64() > Some(0)
    );
    let columns = [&users["schema"][0], &users["schema"][5]];
    let id = json!({ "name": "id", "type": "int64", "indexed": false });
    assert_eq!(columns, [&id, &info["schema"][5]]);
    let all = server.get("/v1/tables").json();
    assert_eq!([0, 1, 2].map(|nth| all[nth]["name"].as_str().unwrap()), ["names", "users", "tags"]);
    let history = server.get("/v1/tables/names/history").json();
    assert_eq!(
        [0, 1].map(|nth| json!([history[nth]["version"], history[nth]["rows"]])),
        [json!([2, 1]), json!([1, 5])]
    );
    let listed = sandbox.run("versions names --json").ok().json();
    assert_eq!(history, json!([listed[1], listed[0]]));
}
