//! A program that calls all of `keyship`, with the types spelt out.

use std::time::Duration;

use keyship::options::{
    BuildOptions, ClusterOptions, DateOrder, DecimalMark, Format, Index, InputOptions,
    LayoutOptions, OnDuplicate, Routing, RunOptions, UpdateOptions,
};
use keyship::publish::{
    self, GcOptions, GcReport, Location, ReleaseReport, RollbackOptions, RollbackReport,
    VersionInfo, VersionState,
};
use keyship::{
    ByteCounts, ColumnInfo, Error, ErrorKind, Info, Monitor, Progress, Report, Result, RoutingInfo,
    ShardSummary, StageReport, VerifyReport,
};
use keyship_tests::Sandbox;
use keyship_tests::faults::damage_byte;

fn every_option(sandbox: &Sandbox) -> BuildOptions {
    let mut options = BuildOptions::default();
    options.input = vec![sandbox.write("in.csv", "1;Ada\n2;Grace\n").display().to_string()];
    options.to = Some(sandbox.path("t").display().to_string());
    (options.key, options.values) = (vec!["id".into()], Some(vec!["name".into()]));
    options.on_duplicate = Some(OnDuplicate::Last);

    let reading: &mut InputOptions = &mut options.reading;
    (reading.format, reading.encoding) = (Some(Format::Csv), Some("utf-8".into()));
    (reading.delimiter, reading.quote) = (Some(";".into()), Some("none".into()));
    (reading.no_header, reading.trim, reading.infer_types) = (true, true, false);
    (reading.columns, reading.skip_lines) = (vec!["id".into(), "name".into()], Some(0_u32));
    (reading.types, reading.null) = (vec!["id=int64".into()], vec!["NA".into()]);
    (reading.decimal, reading.date_order) = (Some(DecimalMark::Comma), Some(DateOrder::Dmy));

    let layout: &mut LayoutOptions = &mut options.layout;
    (layout.shards, layout.compress, layout.keyless) = (Some(2_u32), false, None::<u8>);
    (layout.index, layout.routing) = (Some(Index::Compact), Some(Routing::Full));
    (layout.also_by, layout.link) = (vec!["name".into()], Vec::<String>::new());
    let levels = [keyship::options::CompressLevel::Fast, keyship::options::CompressLevel::Max];
    layout.compress_level = levels.into_iter().find(|_| layout.compress);

    let run: &mut RunOptions = &mut options.run;
    (run.workers, run.memory) = (Some(1_u32), Some(64_u64 << 20));
    (run.force, run.repair, run.no_patches) = (false, false, true);
    run.temp_dir = Some(sandbox.path("tmp"));

    let cluster: &mut ClusterOptions = &mut run.cluster;
    (cluster.hosts, cluster.host_index) = (Vec::<String>::new(), None::<u32>);
    (cluster.connect_timeout, cluster.host_timeout) = (None, Some(Duration::from_secs(9)));
    options
}

#[test]
fn escapes_arrow_files_and_change_events_have_options() {
    use keyship::options::{ChangeFormat, Escape};
    let mut options = keyship::options::UpdateOptions::default();
    options.change_format = Some(ChangeFormat::Debezium);
    options.reading.format = Some(Format::Arrow);
    for escape in [Escape::None, Escape::Backslash, Escape::Postgres] {
        options.reading.escape = Some(escape);
        assert_eq!(options.clone().reading.escape, Some(escape));
    }
}

#[test]
fn a_build_keeps_its_options_and_its_report() -> Result<()> {
    let (sandbox, monitor) = (Sandbox::new(), Monitor::default());
    assert_eq!(
        monitor.progress().map(|Progress { stage, done, total, .. }| (stage, done, total)),
        None
    );
    let Report { table, published, duplicates, seconds, stages, .. } =
        keyship::build(&every_option(&sandbox), &monitor)?;
    assert_eq!((published, duplicates, monitor.take_notes()), (true, 0_u64, Vec::<String>::new()));
    let StageReport { stage, seconds: first, bytes, .. } = stages[0];
    assert!(stage == "plan" && first <= seconds && bytes == 0_u64);

    let Info { version, digest, created, held, rows, keys, key, list, .. } = table.clone();
    assert_eq!([version, rows, keys], [1_u64, 2, 2]);
    assert!(digest.len() == 32 && created.ends_with('Z') && key == ["id"] && !held && !list);
    let Info { schema, shards, bytes, index, index_bits_per_key, routing, .. } = table.clone();
    assert!(index == "compact" && index_bits_per_key > 0.0);
    assert_eq!((table.compressed, table.keyless, table.false_positive_rate), (false, None, 0.0));
    assert_eq!(table.compress_level, None::<&str>);
    let ColumnInfo { name, data_type, indexed, linked, .. } = &schema[1];
    assert_eq!((&**name, &**data_type, *indexed, *linked), ("name", "text", true, false));
    let ShardSummary { id, rows, bytes: size, .. } = &shards[0];
    assert!(id.len() == 32 && *rows <= 2 && *size < bytes.total);
    let ByteCounts { data, index, offsets, meta, codebook, also_by, links, total, .. } = bytes;
    assert_eq!(data + index + offsets + meta + codebook + also_by + links, total);
    let RoutingInfo { kind, words, sampled_keys, entropy_bits, needed_bits, .. } = routing;
    assert_eq!(
        (kind, words, sampled_keys, entropy_bits, needed_bits),
        ("full", vec![], None, None, None)
    );
    Ok(())
}

#[test]
fn updates_and_upkeep_keep_their_calls() -> Result<()> {
    let (sandbox, monitor) = (Sandbox::new(), Monitor::default());
    let built = every_option(&sandbox);
    keyship::build(&built, &monitor)?;
    let mut options = UpdateOptions::default();
    (options.table, options.run) = (built.to.clone(), built.run);
    options.changes = vec![sandbox.path("changes").display().to_string()];
    (options.op_column, options.sequence) = (Some("op".into()), Some("at".into()));
    (options.allow_late, options.ignore_extra_columns) = (true, true);
    (options.interval, options.reading) =
        (Some(Duration::from_millis(10)), InputOptions::default());
    sandbox.write("changes/1.csv", "op,at,id,name\nu,1,3,Edsger\n");
    assert_eq!(keyship::update(&options, &monitor)?.table.rows, 3);
    sandbox.write("changes/2.csv", "op,at,id\nd,2,1\n");
    keyship::follow(&options, &monitor, |report: Report| {
        assert_eq!(report.table.rows, 2);
        monitor.cancel();
        Ok(())
    })?;

    let table: Location = Location::open_with(&built.to.unwrap(), [("AWS_REGION", "eu-west-1")])?;
    let mut options = RollbackOptions::default();
    (options.version, options.hold) = (Some(1_u64), true);
    let RollbackReport { version, rows_of, digest, held, published, .. } =
        publish::rollback(&table, &options)?;
    assert_eq!((version, rows_of, held, published), (4_u64, 1_u64, true, true));
    assert_eq!(keyship::info(&table, Some(1))?.digest, digest);
    let ReleaseReport { version, published, .. } =
        publish::release(&Location::open(&table.to_string())?)?;
    assert_eq!((version, published), (5_u64, true));
    let VersionInfo {
        version,
        digest: listed,
        created,
        reason,
        rollback_to,
        held,
        state,
        rows,
        bytes,
        ..
    } = publish::versions(&table)?.remove(3);
    assert_eq!(
        (version, listed, rollback_to, held, rows),
        (4, Some(digest), Some(1), true, Some(2))
    );
    assert_eq!((reason.as_deref(), state), (Some("rollback"), VersionState::Available));
    assert!(created.is_some() && bytes > Some(0));

    let mut options = GcOptions::default();
    (options.keep, options.grace, options.dry_run) = (1_u64, Duration::ZERO, false);
    let report: GcReport = publish::gc(&table, &options)?;
    assert_eq!(
        [report.versions_collected, report.versions_in_use, report.versions_in_grace],
        [vec![2_u64, 3], vec![], vec![]]
    );
    assert!(report.shards_deleted > 0 && report.bytes_deleted > 0);
    assert_eq!((report.patches_deleted, report.dead_writers_cleared), (0_u64, 0_u64));

    let left: Vec<VersionInfo> = publish::uncollected_versions(&table)?;
    assert!(left.len() == 3 && left.iter().all(|info| info.state == VersionState::Available));
    let VerifyReport { versions, bytes, .. } = keyship::verify(&table, |error| panic!("{error}"))?;
    assert!(versions == 3 && bytes > 0);
    damage_byte(&sandbox.files("t/shards")[0], 0);
    let mut faults: Vec<Error> = Vec::new();
    let error = keyship::verify(&table, |fault| faults.push(fault.clone())).unwrap_err();
    assert_eq!((error.kind(), faults.len()), (ErrorKind::FetchAgain, 1));
    Ok(())
}

#[test]
fn a_program_is_held_to_the_limits_of_the_flags() {
    type Change = fn(&mut BuildOptions);
    let changes: [(&str, Change); 6] = [
        ("--shards", |options| options.layout.shards = Some(0)),
        ("--shards", |options| options.layout.shards = Some(u32::MAX)),
        ("--keyless", |options| options.layout.keyless = Some(65)),
        ("--workers", |options| options.run.workers = Some(0)),
        ("--workers", |options| options.run.workers = Some(u32::MAX)),
        ("--host-timeout", |options| options.run.cluster.host_timeout = Some(Duration::ZERO)),
    ];
    let sandbox = Sandbox::new();
    for (flag, change) in changes {
        let mut options = every_option(&sandbox);
        change(&mut options);
        let error = keyship::build(&options, &Monitor::default()).unwrap_err();
        assert!(
            error.kind() == ErrorKind::FixCall && error.to_string().starts_with(flag),
            "{error}"
        );
    }
    assert!(!sandbox.path("t").exists());
}

#[test]
fn a_program_builds_and_updates_from_arrow_batches() -> Result<()> {
    use arrow_array::{Int64Array, RecordBatch, RecordBatchIterator};
    let batches = |ids: Vec<i64>| {
        let column = std::sync::Arc::new(Int64Array::from(ids));
        let batch = RecordBatch::try_from_iter([("id", column as _)]).unwrap();
        RecordBatchIterator::new([Ok(batch.clone())], batch.schema())
    };
    let sandbox = Sandbox::new();
    let (mut build, mut update) = (BuildOptions::default(), UpdateOptions::default());
    (build.key, build.to) = (vec!["id".into()], Some(sandbox.path("t").display().to_string()));
    update.table = build.to.clone();
    let built: Report = keyship::build_from(batches(vec![1, 2]), &build, &Monitor::default())?;
    let updated: Report = keyship::update_from(batches(vec![3]), &update, &Monitor::default())?;
    assert_eq!((built.table.rows, updated.table.rows), (2, 3));
    Ok(())
}
