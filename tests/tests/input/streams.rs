//! Builds and updates from Arrow streams.

use std::sync::{Arc, mpsc};

use arrow_array::types::{Float32Type, Int8Type, Int16Type, Int32Type};
use arrow_array::*;
use arrow_schema::{ArrowError, Field};
use keyship::options::{BuildOptions, UpdateOptions};
use keyship::{ErrorKind, Monitor, Report};
use keyship_tests::Sandbox;
use parquet::arrow::ArrowWriter;
use parquet::file::properties::WriterProperties;
use serde_json::json;

/// So little that a few thousand rows are spilled.
const LITTLE_MEMORY: u64 = 1 << 20;

fn batch<const N: usize>(columns: [(&str, ArrayRef); N]) -> RecordBatch {
    RecordBatch::try_from_iter(columns).unwrap()
}

/// `rows` in slices of `size`.
fn stream(rows: &RecordBatch, size: usize) -> impl RecordBatchReader + Send + use<> {
    let slice = |start| Ok(rows.slice(start, size.min(rows.num_rows() - start)));
    RecordBatchIterator::new(
        (0..rows.num_rows()).step_by(size).map(slice).collect::<Vec<_>>(),
        rows.schema(),
    )
}

fn options(sandbox: &Sandbox, table: &str) -> BuildOptions {
    let mut options = BuildOptions::default();
    options.key = vec!["id".into()];
    options.to = Some(sandbox.path(table).display().to_string());
    options
}

fn build(
    reader: impl RecordBatchReader + Send + 'static,
    options: &BuildOptions,
) -> keyship::Result<Report> {
    keyship::build_from(reader, options, &Monitor::default())
}

fn scan(sandbox: &Sandbox, table: &str) -> Vec<serde_json::Value> {
    let mut rows = sandbox.run(&format!("scan {table}")).ok().json_lines();
    rows.sort_by_key(|row| row["id"].as_i64());
    rows
}

fn ids(count: i64) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(0..count))
}

/// Builds `rows` from a Parquet file and from streams of several shapes, and compares the digests.
fn assert_same_as_parquet(rows: &RecordBatch, choose: impl Fn(&mut BuildOptions)) -> Report {
    let sandbox = Sandbox::new();
    let file = std::fs::File::create(sandbox.path("rows.parquet")).unwrap();
    let groups =
        WriterProperties::builder().set_max_row_group_row_count(Some(rows.num_rows() / 3 + 7));
    let mut writer = ArrowWriter::try_new(file, rows.schema(), Some(groups.build())).unwrap();
    writer.write(rows).unwrap();
    writer.close().unwrap();
    let mut from_file = options(&sandbox, "file");
    choose(&mut from_file);
    from_file.input = vec![sandbox.path("rows.parquet").display().to_string()];
    let expected = keyship::build(&from_file, &Monitor::default()).unwrap();
    for (size, memory) in [(rows.num_rows(), None), (97, Some(8 * LITTLE_MEMORY))] {
        let mut options = options(&sandbox, &format!("slices-of-{size}"));
        choose(&mut options);
        options.run.memory = memory;
        assert_eq!(
            build(stream(rows, size), &options).unwrap().table.digest,
            expected.table.digest
        );
    }
    expected
}

#[test]
fn a_stream_gets_the_routing_and_the_symbols_of_its_parquet_file() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut text = |prefix: &str| -> ArrayRef {
        let cells =
            (0..40_000).map(|nth| format!("{prefix}/{:016x}/{}", random.u64(..), nth / 999));
        Arc::new(StringArray::from_iter_values(cells))
    };
    let rows =
        batch([("id", text("https://example.org/a/long/way/down")), ("note", text("some words"))]);
    let report = assert_same_as_parquet(&rows, |options| {
        (options.layout.shards, options.layout.compress) = (Some(4), true);
    });
    assert!(report.table.compressed);
}

#[test]
fn a_stream_gets_the_shard_count_of_its_parquet_file() {
    let keys = Int8Array::from_iter_values((0..2100).map(|nth| (nth % 2) as i8));
    let values = StringArray::from(vec!["a".repeat(30_000), "b".repeat(4000)]);
    let rows = batch([
        ("id", ids(2100)),
        ("page", Arc::new(DictionaryArray::new(keys, Arc::new(values)))),
    ]);
    assert_eq!(assert_same_as_parquet(&rows, |_| ()).table.shards.len(), 2);
}

#[test]
fn every_layout_reads_as_its_values_whether_sliced_held_or_spilled() {
    const ROWS: usize = 3000;
    let words = || {
        (0..ROWS).map(|nth| (nth % 5 != 0).then(|| format!("a word of some length é{}", nth / 40)))
    };
    let pairs = || (0..ROWS).map(|nth| (nth % 7 != 0).then_some([Some(nth as f32), Some(0.5)]));
    let owned: Vec<_> = words().collect();
    let borrowed = || owned.iter().map(Option::as_deref);
    let dictionary: ArrayRef = Arc::new(borrowed().collect::<DictionaryArray<Int8Type>>());
    let field = Arc::new(Field::new("word", dictionary.data_type().clone(), true));
    let lists = ListArray::from_iter_primitive::<Float32Type, _, _>(pairs());
    let rows = batch([
        ("id", ids(ROWS as i64)),
        ("text", Arc::new(words().collect::<StringArray>())),
        ("large", Arc::new(words().collect::<LargeStringArray>())),
        ("view", Arc::new(words().collect::<StringViewArray>())),
        ("dictionary", dictionary.clone()),
        ("runs", Arc::new(borrowed().collect::<RunArray<Int16Type>>())),
        ("nested", Arc::new(StructArray::from(vec![(field, dictionary)]))),
        ("list", Arc::new(lists.clone())),
        ("list_view", Arc::new(ListViewArray::from(lists))),
        ("large_list", Arc::new(LargeListArray::from_iter_primitive::<Float32Type, _, _>(pairs()))),
        (
            "fixed_list",
            Arc::new(FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>(pairs(), 2)),
        ),
        ("flag", Arc::new((0..ROWS).map(|nth| Some(nth % 3 == 0)).collect::<BooleanArray>())),
        (
            "no_words",
            Arc::new(vec![None::<&str>; ROWS].into_iter().collect::<DictionaryArray<Int32Type>>()),
        ),
    ]);
    let expected = words().zip(pairs()).enumerate().skip(11).map(|(id, (word, pair))| {
        json!({
            "id": id, "text": word, "large": word, "view": word, "dictionary": word, "runs": word,
            "nested": {"word": word}, "list": pair, "list_view": pair, "large_list": pair,
            "fixed_list": pair, "flag": id % 3 == 0, "no_words": null,
        })
    });
    let (sandbox, expected) = (Sandbox::new(), expected.collect::<Vec<_>>());
    for (table, memory) in [("held", None), ("spilled", Some(LITTLE_MEMORY))] {
        let mut options = options(&sandbox, table);
        options.run.memory = memory;
        build(stream(&rows.slice(11, ROWS - 11), 701), &options).unwrap();
        assert!(scan(&sandbox, table) == expected, "{table}");
    }
}

#[test]
fn a_stream_larger_than_memory_is_let_go_as_it_passes() {
    let page = |nth: i64| -> RecordBatch {
        let id = Int64Array::from_iter_values(nth * 100..nth * 100 + 100);
        batch([
            ("id", Arc::new(id)),
            ("page", Arc::new(BinaryArray::from_iter_values([[7; 1000]; 100]))),
        ])
    };
    let (sandbox, mut sent) = (Sandbox::new(), Vec::new());
    let batches = (0..100).map(move |nth| {
        let next = page(nth);
        sent.push(Arc::downgrade(next.column(1)));
        let alive = sent.iter().filter(|array| array.strong_count() > 0).count();
        if alive <= 13 {
            Ok(next)
        } else {
            Err(ArrowError::MemoryError(format!("{alive} are held")))
        }
    });
    let mut options = options(&sandbox, "t");
    options.run.memory = Some(4 * LITTLE_MEMORY);
    let report = build(RecordBatchIterator::new(batches, page(0).schema()), &options).unwrap();
    assert_eq!(report.table.rows, 10_000);
}

#[test]
fn a_large_batch_is_let_go_before_the_next_is_asked_for() {
    let page = |nth: i64| {
        let id = Int64Array::from_iter_values(nth * 2000..nth * 2000 + 2000);
        let cells = BinaryArray::from_iter_values(std::iter::repeat_n([7; 1000], 2000));
        batch([("id", Arc::new(id)), ("page", Arc::new(cells))])
    };
    let (sandbox, mut last) = (Sandbox::new(), None::<std::sync::Weak<dyn Array>>);
    let batches = (0..4).map(move |nth| {
        if last.as_ref().is_some_and(|last| last.strong_count() > 0) {
            return Err(ArrowError::MemoryError("two are held".into()));
        }
        let next = page(nth);
        last = Some(Arc::downgrade(next.column(1)));
        Ok(next)
    });
    let mut options = options(&sandbox, "t");
    options.run.memory = Some(4 * LITTLE_MEMORY);
    let report = build(RecordBatchIterator::new(batches, page(0).schema()), &options).unwrap();
    assert_eq!(report.table.rows, 8000);
}

#[test]
fn a_stream_that_fails_or_lies_publishes_nothing() {
    let good = batch([("id", ids(3))]);
    let other = batch([("id", Arc::new(Float64Array::from(vec![1.0])))]);
    type Next = Box<dyn FnOnce() -> Result<RecordBatch, ArrowError> + Send>;
    let cases: [(Next, &str); 3] = [
        (Box::new(|| Err(ArrowError::ComputeError("the query broke".into()))), "the query broke"),
        (Box::new(|| panic!("on purpose")), "panicked"),
        (Box::new(|| Ok(other)), "does not have the type that the stream declares"),
    ];
    let sandbox = Sandbox::new();
    for (next, cause) in cases {
        let batches = [Ok(good.clone())].into_iter().chain(std::iter::once_with(next));
        let error =
            build(RecordBatchIterator::new(batches, good.schema()), &options(&sandbox, "t"));
        let error = error.unwrap_err();
        assert!(
            error.kind() == ErrorKind::FixInput && error.to_string().contains(cause),
            "{error}"
        );
    }
    let null = batch([("id", Arc::new(Int64Array::from(vec![None])))]);
    let with_null = RecordBatchIterator::new([Ok(good.clone()), Ok(null)], good.schema());
    let error = build(with_null, &options(&sandbox, "t")).unwrap_err().to_string();
    assert!(error.contains("the Arrow stream: row 4"), "{error}");
    assert!(sandbox.files("t/log").is_empty());
}

#[test]
fn a_cancelled_build_does_not_wait_for_its_producer() {
    let (sandbox, monitor) = (Sandbox::new(), Monitor::default());
    let (release, released) = mpsc::channel::<()>();
    let canceller = monitor.clone();
    let hang = std::iter::from_fn(move || {
        canceller.cancel();
        released.recv().ok();
        None
    });
    let reader = RecordBatchIterator::new(hang, batch([("id", ids(0))]).schema());
    let error = keyship::build_from(reader, &options(&sandbox, "t"), &monitor).unwrap_err();
    assert!(error.to_string().contains("interrupted") && !sandbox.path("t").exists(), "{error}");
    drop(release);
}

#[test]
fn a_stream_of_changes_sets_and_deletes_and_an_empty_stream_keeps_its_columns() {
    let text = |cells: &[&str]| -> ArrayRef { Arc::new(StringArray::from(cells.to_vec())) };
    let sandbox = Sandbox::new();
    let mut forced = options(&sandbox, "t");
    forced.run.force = true;
    let empty = build(stream(&batch([("id", ids(0)), ("name", text(&[]))]), 1), &forced);
    assert_eq!(empty.unwrap().table.schema.len(), 2);
    let changes = batch([
        ("op", text(&["u", "u", "d"])),
        ("name", text(&["Ada", "Grace", ""])),
        ("id", Arc::new(Int8Array::from(vec![1, 2, 1]))),
    ]);
    let mut update = UpdateOptions::default();
    (update.table, update.op_column) = (options(&sandbox, "t").to, Some("op".into()));
    keyship::update_from(stream(&changes, 2), &update, &Monitor::default()).unwrap();
    assert_eq!(scan(&sandbox, "t"), [json!({"id": 2, "name": "Grace"})]);
}
