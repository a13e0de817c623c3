//! Full builds from Delta tables.

use std::sync::Arc;

use arrow_array::*;
use arrow_schema::Field;
use keyship_tests::Sandbox;
use keyship_tests::s3::S3Server;
use serde_json::{Value, json};

use crate::fixture::*;

#[test]
fn a_version_has_the_files_of_its_log_and_is_shown_by_info() {
    let sandbox = Sandbox::new();
    let mut lake = Lake::people(&sandbox, "lake");
    let first = lake.add("a.parquet", &people(1..=5, "first"));
    lake.commit([
        changed(&first, "remove", json!({})),
        lake.add("b.parquet", &people(3..=8, "second")),
    ]);
    lake.add("uncommitted.parquet", &people([9], "never"));

    sandbox.run("build lake --key id --to t").ok();
    assert_eq!((ids(&sandbox, "t"), taken(&sandbox, "t")), (vec![3, 4, 5, 6, 7, 8], Some(2)));
    assert!(sandbox.run("info t").ok().stdout.contains("version 2 of the Delta table"));
    assert_eq!(sandbox.run("build lake/ --key id --to t --json").ok().json()["published"], false);

    sandbox.run("build lake --key id --to t --source-version 1").ok();
    assert_eq!((ids(&sandbox, "t"), taken(&sandbox, "t")), (vec![1, 2, 3, 4, 5], Some(1)));
    sandbox
        .run("build lake --key id --to t --source-version 3")
        .fails(&["no version 3", "up to 2"]);
    sandbox.run("build lake --key id --to t --source-version 0").exits(3).says(&["empty"]);
    sandbox
        .run("build lake/a.parquet --key id --to t --source-version 1")
        .fails(&["only for a Delta table"]);
    sandbox.run("build lake --key di --to t").fails(&["lake: no column", "did you mean"]);

    sandbox.run("build lake --key id --to bare --bare-files --on-duplicate last").ok();
    assert_eq!((ids(&sandbox, "bare").len(), taken(&sandbox, "bare")), (9, None));
    std::fs::remove_file(sandbox.path("lake/a.parquet")).unwrap();
    sandbox.run("build lake --key id --to t --source-version 1").fails(&["a.parquet", "VACUUM"]);
}

#[test]
fn deletion_vectors_and_escaped_paths_read_the_same_on_disk_and_in_a_bucket() {
    let server = S3Server::start();
    let sandbox = Sandbox::new().with_env(server.env());
    for folder in ["lakes/plain", "lakes/100%25é"] {
        let mut lake = Lake::create(&sandbox, folder, people_metadata(false));
        let stored = stored_vector(&lake, &[0, 3]);
        lake.commit([
            changed(
                &lake.add("x y/a%3Ab.parquet", &people(0..5, "a")),
                "add",
                inline_vector(&[1, 2, 4]),
            ),
            changed(&lake.add("_b+c.parquet", &people(10..15, "b")), "add", stored),
        ]);
        lake.upload(&server);
        for input in [folder.to_owned(), server.url(folder)] {
            sandbox.run(&format!("build {input} --key id --to t")).ok();
            assert_eq!(ids(&sandbox, "t"), [0, 3, 11, 12, 14], "{input}");
        }
    }
    keyship_tests::faults::damage_byte(sandbox.path(&format!("lakes/plain/{VECTOR_FILE}")), 38);
    sandbox.run("build lakes/plain --key id --to t").fails(&["lakes/plain", "Deletion Vector"]);
    std::fs::remove_file(server.file("lakes/plain/_b+c.parquet")).unwrap();
    sandbox.run(&format!("build {} --key id --to t", server.url("lakes/plain"))).fails(&["VACUUM"]);
}

#[test]
fn a_commit_that_lands_during_a_build_does_not_fail_it() {
    let server = S3Server::start();
    let sandbox = Sandbox::new().with_env(server.env());
    let mut lake = Lake::people(&sandbox, "lake");
    let later = lake.add("b.parquet", &people([6], "later"));
    lake.upload(&server);
    lake.commit([later]);
    let (from, to) =
        (lake.commit_file(2), server.file("lake/_delta_log/00000000000000000002.json"));
    server.on_request(move |request| {
        request.path.ends_with("a.parquet").then(|| std::fs::copy(&from, &to).unwrap());
        None
    });
    for version in [1, 2] {
        sandbox.run(&format!("build {} --key id --to t", server.url("lake"))).ok();
        assert_eq!(
            (taken(&sandbox, "t"), ids(&sandbox, "t").len()),
            (Some(version), 4 + version as usize)
        );
    }
}

#[test]
fn partition_values_have_the_types_of_their_columns() {
    let cases = [
        ("string", "a/b=c %", json!("a/b=c %")),
        ("byte", "-7", json!(-7)),
        ("long", "9007199254740993", json!(9_007_199_254_740_993_i64)),
        ("float", "1.5", json!(1.5)),
        ("double", "1.0E10", json!(1e10)),
        ("boolean", "true", json!(true)),
        ("binary", "\u{1}\u{2}", json!("AQI=")),
        ("decimal(12,3)", "0E-3", json!("0.000")),
        ("date", "1970-01-02", json!("1970-01-02")),
        ("timestamp", "2024-02-29 13:05:00.5", json!("2024-02-29T13:05:00.500Z")),
        ("timestamp", "2024-02-29T13:05:00.000001Z", json!("2024-02-29T13:05:00.000001Z")),
        ("timestamp_ntz", "2024-02-29 13:05:00", json!("2024-02-29T13:05:00")),
    ];
    let names: Vec<_> = (0..cases.len()).map(|nth| format!("p{nth}")).collect();
    let of_each = |value: &dyn Fn(usize) -> Value| -> Value {
        names.iter().zip(0..).map(|(name, nth)| (name, value(nth))).collect()
    };
    let typed = names.iter().zip(&cases).map(|(name, case)| field(name, case.0));
    let fields: Vec<_> = typed.chain([field("id", "long")]).collect();
    let sandbox = Sandbox::new();
    let partitions: Vec<_> = names.iter().map(String::as_str).collect();
    let mut lake = Lake::create(&sandbox, "lake", metadata(&fields, &partitions, json!({})));
    let logged =
        [of_each(&|nth| cases[nth].1.into()), of_each(&|_| Value::Null), of_each(&|_| "".into())];
    for (id, values) in (0..).zip(logged) {
        let file = lake.add(&format!("p0=misleading/{id}.parquet"), &batch([("id", longs([id]))]));
        lake.commit([changed(&file, "add", json!({"partitionValues": values}))]);
    }
    sandbox.run("build lake --key id --to t").ok();
    let mut expected = [
        of_each(&|nth| cases[nth].2.clone()),
        of_each(&|_| Value::Null),
        of_each(&|_| Value::Null),
    ];
    (0..).zip(&mut expected).for_each(|(id, row)| row["id"] = id.into());
    assert_eq!(scan(&sandbox, "t"), expected);
    sandbox.run("build lake --key id --values p1 --type p1=text --to text").ok();
    assert_eq!(scan(&sandbox, "text")[0], json!({"id": 0, "p1": "-7"}));
}

#[test]
fn mapped_columns_are_found_by_name_or_number_at_every_depth() {
    let mapped = |name: &str, id: u32, data_type: Value| {
        let mut field = field(name, data_type);
        field["metadata"] = json!({"delta.columnMapping.id": id, "delta.columnMapping.physicalName": format!("col-{id}")});
        field
    };
    let list = |item| json!({"type": "array", "elementType": item, "containsNull": true});
    let fields = [
        mapped("id", 1, "long".into()),
        mapped(
            "home town",
            2,
            structure(&[mapped("added", 8, "long".into()), mapped("renamed", 4, "string".into())]),
        ),
        mapped("visits", 5, list(structure(&[mapped("count", 6, "long".into())]))),
        mapped("region", 7, "string".into()),
    ];
    // By number, the names in a file do not matter.
    for (mode, prefix) in [("name", "col-"), ("id", "whatever")] {
        let stored = |id: u32, array: ArrayRef| {
            let field = Field::new(format!("{prefix}{id}"), array.data_type().clone(), true);
            (Arc::new(field.with_metadata([("PARQUET:field_id", id.to_string())])), array)
        };
        let town =
            StructArray::from(vec![stored(3, texts(&["dropped"])), stored(4, texts(&["Cork"]))]);
        let visit = StructArray::from(vec![stored(6, longs([2]))]);
        let mut visits = builder::ListBuilder::new(builder::NullBuilder::new());
        visits.values().append_null();
        visits.append(true);
        let item = Arc::new(Field::new("element", visit.data_type().clone(), true));
        let visits = ListArray::new(item, visits.finish().offsets().clone(), Arc::new(visit), None);
        let row = [
            stored(9, texts(&["dropped"])),
            stored(5, Arc::new(visits)),
            stored(2, Arc::new(town)),
            stored(1, longs([1])),
        ];
        let sandbox = Sandbox::new();
        let configuration =
            json!({"delta.columnMapping.mode": mode, "delta.columnMapping.maxColumnId": "9"});
        let mut lake =
            Lake::create(&sandbox, "lake", metadata(&fields, &["region"], configuration));
        let file = lake.add("xy/a.parquet", &StructArray::from(row.to_vec()).into());
        lake.commit([changed(&file, "add", json!({"partitionValues": {"col-7": "south"}}))]);
        sandbox.run("build lake --key id --to t").ok();
        let expected = json!({"id": 1, "home town": {"added": null, "renamed": "Cork"}, "visits": [{"count": 2}], "region": "south"});
        assert_eq!(scan(&sandbox, "t"), [expected], "{mode}");
    }
}

#[test]
fn old_files_are_read_in_the_widened_types_and_lack_the_added_columns() {
    let fields = [
        field("id", "long"),
        field("ratio", "double"),
        field("whole", "double"),
        field("price", "decimal(20,4)"),
        field("count", "decimal(12,2)"),
        field("day", "timestamp_ntz"),
        field("seen", "timestamp"),
        field("added", "string"),
    ];
    let sandbox = Sandbox::new();
    let mut lake = Lake::create(&sandbox, "lake", metadata(&fields, &[], json!({})));
    let old = batch([
        ("ID", Arc::new(Int8Array::from(vec![1]))),
        ("ratio", Arc::new(Float32Array::from(vec![0.25]))),
        ("whole", Arc::new(Int32Array::from(vec![i32::MAX]))),
        (
            "price",
            Arc::new(Decimal128Array::from(vec![-1250]).with_precision_and_scale(6, 2).unwrap()),
        ),
        ("count", Arc::new(Int16Array::from(vec![7]))),
        ("day", Arc::new(Date32Array::from(vec![1]))),
        ("seen", Arc::new(TimestampMillisecondArray::from(vec![1500]))),
    ]);
    lake.commit([lake.add("old.parquet", &old)]);
    sandbox.run("build lake --key id --to t").ok();
    let expected = json!({
        "id": 1, "ratio": 0.25, "whole": 2_147_483_647.0, "price": "-12.5000", "count": "7.00",
        "day": "1970-01-02T00:00:00", "seen": "1970-01-01T00:00:01.500Z", "added": null,
    });
    assert_eq!(scan(&sandbox, "t"), [expected]);
}

#[test]
fn a_json_checkpoint_stands_for_the_commits_that_were_cleaned_up() {
    let sandbox = Sandbox::new();
    let mut lake = Lake::people(&sandbox, "lake");
    sandbox.run("build lake --key id --to behind --source-version 0 --force").ok();
    let features = protocol(&["v2Checkpoint"]);
    lake.commit([features.clone()]);
    let lines = [
        json!({"checkpointMetadata": {"version": 2}}),
        features,
        people_metadata(true),
        lake.add("a.parquet", &people(1..=5, "first")),
    ];
    let name = "00000000000000000002.checkpoint.80a083e8-7026-4e79-81be-64bd76c43a11.json";
    sandbox
        .write(&format!("lake/_delta_log/{name}"), lines.map(|line| format!("{line}\n")).concat());
    lake.commit([lake.add("b.parquet", &people([6], "second"))]);
    (0..2).for_each(|version| std::fs::remove_file(lake.commit_file(version)).unwrap());
    sandbox.run("build lake --key id --to t").ok();
    assert_eq!(ids(&sandbox, "t"), [1, 2, 3, 4, 5, 6]);
    sandbox.run("build lake --key id --to t --source-version 1").fails(&["no version 1 any more"]);
    sandbox.run("update behind lake").fails(&["version 1 was cleaned", "keyship build"]);
}

#[test]
fn a_feature_or_a_type_that_we_lack_is_refused_by_name() {
    let sandbox = Sandbox::new();
    let mut lake = Lake::people(&sandbox, "lake");
    let fields = [field("id", "long"), field("payload", "variant")];
    lake.commit([protocol(&["variantType"]), metadata(&fields, &[], json!({}))]);
    sandbox.run("build lake --key id --to t").fails(&["\"payload\"", "variant", "--values"]);
    sandbox.run("build lake --key id --values id --to t").ok();
    lake.commit([protocol(&["variantType", "timeMachine"])]);
    sandbox.run("build lake --key id --values id --to t").fails(&["lacks", "timeMachine"]);
    std::fs::write(lake.commit_file(3), "{\"add\": ").unwrap();
    sandbox.run("build lake --key id --to t").fails(&["lake: cannot be read as a Delta table"]);
}
