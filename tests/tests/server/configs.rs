//! `--config`, and the server's examples in `configs/`.

use keyship_tests::Sandbox;
use keyship_tests::s3::S3Server;
use serde::Deserialize;
use serde_json::Value;

use crate::fixture::{Server, TOKEN, build, build_numbered};

/// An example, with the tests' bucket and a cache in the sandbox.
fn local(example: &str) -> String {
    example.replace("example-bucket", "bucket").replace("/var/cache/keyship", "cache")
}

fn with_examples_tables() -> (Sandbox, S3Server) {
    let store = S3Server::start();
    let sandbox = Sandbox::new().with_env(store.env()).with_env([("KEYSHIP_SERVE_TOKEN", TOKEN)]);
    for table in ["users", "prices", "events"] {
        build(
            &sandbox,
            &store.url(&format!("tables/{table}")),
            "--key id",
            r#"{"id":1,"price":5,"name":"a"}"#,
        );
    }
    (sandbox, store)
}

#[test]
fn the_sample_config_serves_its_tables_each_in_its_own_way() {
    let (sandbox, _store) = with_examples_tables();
    sandbox.write("serve.toml", local(include_str!("../../../configs/serve.toml")));
    // The flags' loopback addresses win over the file's.
    let server = Server::start(&sandbox, "--config serve.toml");
    server.redis().check(&[
        (&format!("AUTH {TOKEN}"), "+OK"),
        ("MGET users:1 prices:1", r#"['{"id":1,"price":5,"name":"a"}' '5']"#),
        ("TYPE events:1", "+hash"),
    ]);
    assert_eq!(server.metric("table_paging{table=\"events\"}"), 1.0);
}

#[test]
fn each_table_has_replica_options_of_its_own() {
    let store = S3Server::start();
    let builder = Sandbox::new().with_env(store.env());
    for version in 1..=2 {
        build_numbered(&builder, &store.url("t"), 20, |_| format!("v{version}"));
    }
    let settings: String =
        store.env().iter().map(|(name, value)| format!("{name} = {value:?}\n")).collect();
    let config = format!(
        "cache = 'cache'\npin = 1\n[setting]\n{}\n\
         [tables.old]\nlocation = 's3://bucket/t'\nsetting.AWS_SECRET_ACCESS_KEY = {secret:?}\n\
         [tables.half]\nlocation = 's3://bucket/t'\npin = 2\nshards = '0'\nhot_keys = '1MiB'\ntag-lines = false\n\
         setting.AWS_SECRET_ACCESS_KEY = {secret:?}\n",
        settings.replace(keyship_tests::s3::SECRET_KEY, "wrong"),
        secret = keyship_tests::s3::SECRET_KEY,
    );
    let sandbox = Sandbox::new();
    sandbox.write("serve.toml", config);
    let server = Server::start(&sandbox, "--config serve.toml");
    let mut redis = server.redis();
    redis.check(&[("GET old:1", "'v1'")]);
    let (held, others): (Vec<_>, Vec<_>) =
        (0..20).map(|id| redis.ask(&format!("GET half:{id}"))).partition(|reply| reply == "'v2'");
    assert!(
        !held.is_empty()
            && !others.is_empty()
            && others.iter().all(|reply| reply.contains("does not hold shard 1"))
    );
}

#[test]
fn a_mistake_in_a_tables_section_is_shown_with_its_line() {
    let sandbox = Sandbox::new();
    for (section, parts) in [
        ("location = 't'\npinn = 1", ["serve.toml:3", "did you mean \"pin\""]),
        ("location = 't'\n\ninterval = 'soon'", ["serve.toml:4", "500ms"]),
        ("location = 't'\ncache = 'c'", ["serve.toml:3", "the whole server"]),
        ("pin = 1", ["serve.toml:1", "location"]),
    ] {
        sandbox.write("serve.toml", format!("[tables.t]\n{section}\n"));
        sandbox.run("serve --config serve.toml --http 127.0.0.1:0").fails(&parts);
    }
}

#[test]
fn the_deployment_starts_a_server_that_passes_its_probes() {
    let text = local(include_str!("../../../configs/kubernetes/serve.yaml"));
    let objects: Vec<_> = serde_yaml_ng::Deserializer::from_str(&text)
        .map(|yaml| Value::deserialize(yaml).unwrap())
        .collect();
    let object = |kind: &str| objects.iter().find(|object| object["kind"] == kind).unwrap();
    let (template, service) =
        (&object("Deployment")["spec"]["template"], &object("Service")["spec"]);
    let container = &template["spec"]["containers"][0];
    assert_eq!(service["selector"], template["metadata"]["labels"]);
    assert_eq!(container["env"][0]["name"], "KEYSHIP_SERVE_TOKEN");
    assert_eq!(container["volumeMounts"][0]["mountPath"], "cache");

    let mut words: Vec<String> = serde_json::from_value(container["args"].clone()).unwrap();
    for (nth, port) in container["ports"].as_array().unwrap().iter().enumerate() {
        assert_eq!(service["ports"][nth]["targetPort"], port["name"]);
        let flag =
            format!("--{}=0.0.0.0:{}", port["name"].as_str().unwrap(), port["containerPort"]);
        words.remove(words.iter().position(|word| *word == flag).expect(&flag));
    }
    let (sandbox, _store) = with_examples_tables();
    let server = Server::of(&mut sandbox.command(&words.join(" "))).ready();
    for probe in ["readinessProbe", "livenessProbe"].map(|probe| &container[probe]["httpGet"]) {
        assert_eq!(
            (server.get(probe["path"].as_str().unwrap()).status, probe["port"].as_str()),
            (200, Some("http"))
        );
    }
    server.redis().check(&[(&format!("AUTH {TOKEN}"), "+OK"), ("HGET users:1 name", "'a'")]);
    server.stop().ok();
}
