//! `update --changes debezium`.

use keyship_tests::{Run, Sandbox};
use serde_json::{Value, json};

const TYPES: &str =
    "--type id=int64,day=date,at=timestamp,opens=time,price=decimal(9,2),tags=list<date>";

/// Builds `csv`, applies `events`, and returns that run and the rows, sorted by `id`.
fn update(csv: &str, types: &str, events: &[Value], flags: &str) -> (Run, Value) {
    let sandbox = Sandbox::new();
    sandbox.write("a.csv", csv);
    sandbox.run(&format!("build a.csv --key id --to t {types}")).ok();
    sandbox.write("events", events.iter().map(|event| format!("{event}\n")).collect::<String>());
    let run = sandbox.run(&format!("update t events {flags}"));
    let mut rows = sandbox.run("scan t").json_lines();
    rows.sort_by_key(|row| row["id"].as_i64());
    (run, rows.into())
}

fn names(events: &[Value], flags: &str) -> (Run, Value) {
    update(
        "id,name\n1,a\n2,b\n3,c\n",
        "--type id=int64",
        events,
        &format!("--changes debezium {flags}"),
    )
}

fn event(op: &str, before: Value, after: Value, lsn: u64) -> Value {
    json!({"before": before, "after": after, "op": op, "source": {"lsn": lsn}, "ts_ms": 5})
}

fn row(id: i64, name: &str) -> Value {
    json!({"id": id, "name": name})
}

#[test]
fn events_apply_in_order_with_or_without_their_schema() {
    let events = [
        event("r", Value::Null, row(1, "read"), 1),
        event("d", json!({"id": 2, "name": null}), Value::Null, 2),
        Value::Null,
        event("u", row(3, "c"), row(30, "moved"), 3),
        event("c", Value::Null, row(4, "new"), 5),
        json!({"op": "m", "message": {}}),
        event("u", Value::Null, row(4, "older"), 4),
    ];
    let expected = |last| json!([row(1, "read"), row(4, last), row(30, "moved")]);
    assert_eq!(names(&events, "").1, expected("older"));
    assert_eq!(names(&events, "--sequence source.lsn").1, expected("new"));
    let wrapped = events.map(|event| json!({"schema": null, "payload": event}));
    assert_eq!(names(&wrapped, "--sequence lsn").1, expected("new"));
    let (run, rows) = names(&[Value::Null], "");
    run.ok();
    assert_eq!(rows, json!([row(1, "a"), row(2, "b"), row(3, "c")]));
}

#[test]
fn encoded_values_are_decoded_by_the_schema_or_the_tables_types() {
    let table = "id,day,at,opens,price,tags\n1,,,,,\n";
    let apply = |event| update(table, TYPES, &[event], "--changes debezium");
    let after = json!({"id": 1, "day": 19753, "at": 1_706_706_300_500_i64, "opens": 47_100_000_000_i64, "price": "+x4=", "tags": [-1, null]});
    let expected = json!([{"id": 1, "day": "2024-01-31", "at": "2024-01-31T13:05:00.500", "opens": "13:05:00", "price": "-12.50", "tags": ["1969-12-31", null]}]);
    assert_eq!(apply(event("u", Value::Null, after.clone(), 1)).1, expected);

    let date = "io.debezium.time.Date";
    let fields = json!([
        {"field": "day", "name": date},
        {"field": "at", "name": "io.debezium.time.Timestamp"},
        {"field": "opens", "name": "io.debezium.time.Time"},
        {"field": "price", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "1"}},
        {"field": "tags", "items": {"name": date}},
    ]);
    let mut coarser = after.clone();
    (coarser["opens"], coarser["price"]) = (json!(47_100_000), json!("gw=="));
    let schema = json!({"fields": [{"field": "after", "fields": fields}]});
    let payload = event("u", Value::Null, coarser, 1);
    assert_eq!(apply(json!({"schema": schema, "payload": payload})).1, expected);

    let with = |column: &str, value| {
        let mut after = after.clone();
        after[column] = value;
        apply(event("u", Value::Null, after, 1))
    };
    assert_eq!(with("at", json!(1_706_706_300_500_000_i64)).1, expected);
    assert_eq!(with("price", json!("-12.50")).1, expected);
    assert_eq!(with("price", json!({"scale": 1, "value": "gw=="})).1, expected);
    for (column, unclear) in
        [("at", json!(1_706_706_300)), ("opens", json!(47_100_000)), ("price", json!("1234"))]
    {
        with(column, unclear).0.fails(&["events:1", column, "schema"]);
    }
}

#[test]
fn the_placeholder_for_an_unchanged_value_is_never_stored() {
    let unchanged = row(1, "__debezium_unavailable_value");
    assert_eq!(
        names(&[event("u", row(1, "whole"), unchanged.clone(), 1)], "").1[0],
        row(1, "whole")
    );
    let (run, rows) = names(&[event("u", Value::Null, unchanged.clone(), 1)], "");
    run.fails(&["events:1", "\"name\"", "REPLICA IDENTITY FULL"]);
    assert_eq!(rows[0], row(1, "a"));
    for (data_type, value) in [
        ("text", json!("__debezium_unavailable_value")),
        ("binary", json!("X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ==")),
        ("list<text>", json!(["__debezium_unavailable_value"])),
        ("list<int32>", json!(b"__debezium_unavailable_value")),
    ] {
        let (types, flat) =
            (format!("--type id=int64,a={data_type}"), json!({"id": 1, "a": value}));
        update("id,a\n1,\n", &types, &[flat], "").0.fails(&["unavailable"]);
    }
}

#[test]
fn an_event_that_cannot_be_applied_is_refused_with_its_line() {
    for (bad, words) in [
        (json!({"op": "t"}), "truncated"),
        (event("d", Value::Null, Value::Null, 1), "REPLICA IDENTITY"),
        (event("d", json!({"name": "a"}), Value::Null, 1), "key \"id\""),
        (event("c", Value::Null, json!("{}"), 1), "a string"),
        (event("c", Value::Null, json!({"id": 1, "size": 2}), 1), "no column \"size\""),
        (row(1, "flat"), "--op-column"),
    ] {
        names(&[Value::Null, bad], "").0.fails(&["events:2", words]);
    }
    names(&[], "--op-column op").0.fails(&["--changes", "--op-column"]);
}
