//! Holds the OpenAPI file true: every answer in these tests must be one that it describes, and
//! every operation that it describes must work.

use std::sync::LazyLock;

use serde_json::Value;

use crate::fixture::{Server, TABLES, TOKEN, with_tables};
use crate::wire::Answer;

static DOCUMENT: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("../../../server/openapi.json")).unwrap());

fn resolved(value: &Value) -> &Value {
    value["$ref"].as_str().map_or(value, |path| DOCUMENT.pointer(&path[1..]).expect(path))
}

fn members(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

/// Whether `value` fits `schema`. A keyword that is not understood here is a failure.
fn fits(schema: &Value, value: &Value) -> bool {
    let schema = resolved(schema);
    let is_a = |name: &Value| match (name.as_str().unwrap(), value) {
        ("integer", _) => value.is_u64() || value.is_i64(),
        ("null", Value::Null) | ("boolean", Value::Bool(_)) | ("number", Value::Number(_)) => true,
        ("string", Value::String(_))
        | ("array", Value::Array(_))
        | ("object", Value::Object(_)) => true,
        _ => false,
    };
    members(schema).all(|(keyword, rule)| {
        let mut rules = rule.as_array().map_or(std::slice::from_ref(rule), Vec::as_slice).iter();
        match keyword.as_str() {
            "type" => rules.any(is_a),
            "enum" => rules.any(|allowed| allowed == value),
            "anyOf" => rules.any(|schema| fits(schema, value)),
            "required" => rules.all(|name| value.get(name.as_str().unwrap()).is_some()),
            "items" => value.as_array().into_iter().flatten().all(|item| fits(rule, item)),
            "properties" => members(value).all(|(name, member)| fits(&rule[name], member)),
            "additionalProperties" => {
                members(value).all(|(name, _)| schema["properties"].get(name).is_some())
            }
            "description" | "format" => true,
            other => panic!("the keyword {other} is not checked"),
        }
    })
}

/// Panics unless the file describes `answer` for this request.
pub(crate) fn check(method: &str, target: &str, answer: &Answer) {
    let parts: Vec<_> = target.split('?').next().unwrap().splitn(6, '/').collect();
    let is_route = |route: &str| {
        route.split('/').count() == parts.len()
            && route
                .split('/')
                .zip(&parts)
                .all(|(wanted, part)| wanted.starts_with('{') || wanted == *part)
    };
    let route = members(&DOCUMENT["paths"]).find(|(route, _)| is_route(route));
    let Some(operation) = route.and_then(|(_, methods)| methods.get(method.to_lowercase())) else {
        return assert!(answer.status >= 400, "{method} {target} works, but is not described");
    };
    let described = resolved(&operation["responses"][answer.status.to_string()]);
    let content_type = answer.header("content-type").unwrap().split(';').next().unwrap();
    let content = described["content"].get(content_type);
    let content = content.unwrap_or_else(|| panic!("{method} {target}: not described: {answer:?}"));
    assert!(
        members(&described["headers"])
            .all(|(name, _)| answer.header(&name.to_lowercase()).is_some())
    );
    if content_type == "application/json" {
        assert!(fits(&content["schema"], &answer.json()), "{method} {target}: {}", answer.text());
    }
}

#[test]
fn every_described_operation_works_and_needs_the_token_exactly_where_it_says() {
    let sandbox = with_tables().with_env([("KEYSHIP_SERVE_TOKEN", TOKEN)]);
    let (server, login) =
        (Server::start(&sandbox, TABLES), format!("Authorization: Bearer {TOKEN}"));
    for (route, methods) in members(&DOCUMENT["paths"]) {
        for (method, operation) in members(methods) {
            let (method, target) =
                (method.to_uppercase(), route.replace("{name}", "users").replace("{key}", "1"));
            let schema = operation.pointer("/requestBody/content/application~1json/schema");
            let body = schema.map_or("", |_| r#"{"keys":[1,"2",null],"columns":["name"]}"#);
            assert!(schema.is_none_or(|schema| fits(schema, &serde_json::from_str(body).unwrap())));
            assert_eq!(
                server.http().request(&method, &target, &[&login], body).status,
                200,
                "{target}"
            );
            let expected = if operation["security"] == serde_json::json!([]) { 200 } else { 401 };
            assert_eq!(
                server.http().request(&method, &target, &[], body).status,
                expected,
                "{target}"
            );
        }
    }
    assert_eq!(server.http().request("GET", "/openapi.json", &[&login], "").json(), *DOCUMENT);
    assert!(!fits(
        &DOCUMENT["components"]["schemas"]["Table"],
        &serde_json::json!({ "name": "t" })
    ));
}
