//! A program that compares and describes versions, with the types spelt out.

use keyship::publish::Location;
use keyship::{Description, DiffReport, Difference, Info, NamedBytes, Result};
use keyship_tests::Sandbox;
use serde_json::{json, to_value};

#[test]
fn diff_describe_and_verify_keep_their_calls_and_their_json() -> Result<()> {
    let sandbox = Sandbox::new();
    for rows in ["k\na\n", "k\na\nb\n"] {
        sandbox.write("in.csv", rows);
        sandbox.run("build in.csv --key k --to t").ok();
    }
    let table = Location::open(sandbox.path("t").to_str().unwrap())?;
    let report = keyship::diff(&table, 1_u64, 2_u64, |difference: Difference<'_>| {
        let Difference { before, after, .. } = difference;
        assert_eq!((before, after), ("null", r#"{"k":"b"}"#));
        assert_eq!(difference.to_string(), serde_json::to_string(&difference).unwrap());
        Ok(())
    })?;
    let DiffReport { added, removed, changed, .. } = report;
    assert_eq!([added, removed, changed], [1_u64, 0, 0]);
    let printed = sandbox.run("diff t 1 2 --json").exits(1).json();
    assert_eq!([&printed["added"], &printed["removed"], &printed["changed"]], [1, 0, 0]);

    let Description { info: Info { rows, .. }, column_bytes, savings, .. } =
        keyship::describe(&table, Some(2_u64))?;
    let NamedBytes { name, bytes, .. } = &column_bytes[0];
    assert!(rows == 2 && name == "k" && *bytes > 0_u64);
    assert!(savings.iter().all(|saving: &NamedBytes| saving.name.starts_with("--")));

    let verified = keyship::verify(&table, |_| ())?;
    for report in [to_value(&verified).unwrap(), sandbox.run("verify t --json").ok().json()] {
        assert_eq!([&report["versions"], &report["bytes"]], [&json!(2), &json!(verified.bytes)]);
    }
    Ok(())
}

#[test]
fn layered_updates_and_compact_keep_their_calls() -> Result<()> {
    use keyship::options::{CompactOptions, UpdateOptions};
    use keyship::{Monitor, OverlayInfo};
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", "k\na\n");
    sandbox.run("build in.csv --key k --to t").ok();
    let mut update = UpdateOptions::default();
    (update.table, update.layered) = (Some(sandbox.path("t").display().to_string()), true);
    update.changes = vec![sandbox.write("more.csv", "k\nb\n").display().to_string()];
    update.grace = None::<std::time::Duration>;
    let Info { format, overlay, bytes: all, .. } =
        keyship::update(&update, &Monitor::default())?.table;
    let OverlayInfo { rows, bytes, .. } = overlay.unwrap();
    assert_eq!((format, rows, bytes), (2_u32, 1_u64, all.overlay));
    let mut compact = CompactOptions::default();
    (compact.table, compact.run) = (update.table, update.run);
    assert_eq!(keyship::compact(&compact, &Monitor::default())?.table.format, 1);
    Ok(())
}

#[test]
fn a_delta_source_keeps_its_options_and_its_report() -> Result<()> {
    use keyship::options::BuildOptions;
    use keyship::{Monitor, SourceInfo};
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", "k\na\n");
    sandbox.run("build in.csv --key k --to rows").ok();
    let file = sandbox.write("lake/a.parquet", "");
    sandbox.run("scan rows --to lake/a.parquet").ok();
    let column = json!({"name": "k", "type": "string", "nullable": true, "metadata": {}});
    let schema = json!({"type": "struct", "fields": [column]}).to_string();
    let size = file.metadata().unwrap().len();
    let actions = [
        json!({"protocol": {"minReaderVersion": 1, "minWriterVersion": 2}}),
        json!({"metaData": {
            "id": "lake", "format": {"provider": "parquet", "options": {}},
            "schemaString": schema, "partitionColumns": [], "configuration": {},
        }}),
        json!({"add": {
            "path": "a.parquet", "size": size, "partitionValues": {}, "modificationTime": 1,
            "dataChange": true,
        }}),
    ];
    let commit = actions.map(|action| format!("{action}\n")).concat();
    sandbox.write("lake/_delta_log/00000000000000000000.json", commit);

    let mut options = BuildOptions::default();
    options.input = vec![sandbox.path("lake").display().to_string()];
    (options.key, options.to) = (vec!["k".into()], Some(sandbox.path("t").display().to_string()));
    (options.reading.source_version, options.reading.bare_files) = (Some(0_u64), false);
    let Info { source, tag_line_bytes, .. } = keyship::build(&options, &Monitor::default())?.table;
    let SourceInfo { location, version, .. } = source.unwrap();
    assert!(location.ends_with("lake") && version == 0_u64 && tag_line_bytes > 0_u64);
    let printed = &sandbox.run("info t --json").ok().json()["source"];
    assert_eq!([&printed["location"], &printed["version"]], [&json!(location), &json!(0)]);
    Ok(())
}
