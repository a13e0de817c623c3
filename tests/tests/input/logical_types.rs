//! Types that a writer declares beside the stored one mean the same in Parquet, in Arrow files and
//! in streams. A sound file is never called damaged.

use std::collections::HashMap;
use std::sync::Arc;

use ::parquet::arrow::ArrowWriter;
use ::parquet::data_type::{ByteArrayType, Int96, Int96Type};
use arrow_array::types::{Int8Type, IntervalDayTime};
use arrow_array::*;
use arrow_ipc::writer::{FileWriter, StreamWriter};
use arrow_schema::{Field, Schema};
use keyship::options::BuildOptions;
use keyship_tests::Sandbox;
use serde_json::{Value, json};

use crate::parquet::{array, every_kind_of_column, one_value};
use crate::text::{build, refused};

const SPARK_SCHEMA: &str = "org.apache.spark.sql.parquet.row.metadata";

fn metadata(pairs: &[(&str, &str)]) -> HashMap<String, String> {
    pairs.iter().map(|&(key, value)| (key.into(), value.into())).collect()
}

/// An `id` from 1, and `values` as `a`.
fn table(values: ArrayRef, of_field: &[(&str, &str)], of_schema: &[(&str, &str)]) -> RecordBatch {
    let ids = array(Int64Array::from_iter_values(1..=values.len() as i64));
    let a = Field::new("a", values.data_type().clone(), true).with_metadata(metadata(of_field));
    let schema = Schema::new(vec![Field::new("id", ids.data_type().clone(), false), a]);
    RecordBatch::try_new(schema.with_metadata(metadata(of_schema)).into(), vec![ids, values])
        .unwrap()
}

fn spark_schema(data_type: Value) -> String {
    json!({"fields": [{"name": "id", "type": "long"}, {"name": "a", "type": data_type}]})
        .to_string()
}

fn row_by_row(rows: &RecordBatch) -> Vec<RecordBatch> {
    (0..rows.num_rows()).map(|row| rows.slice(row, 1)).collect()
}

fn arrow_file(rows: &RecordBatch) -> Vec<u8> {
    let mut writer = FileWriter::try_new(Vec::new(), &rows.schema()).unwrap();
    row_by_row(rows).iter().for_each(|row| writer.write(row).unwrap());
    writer.into_inner().unwrap()
}

fn arrow_stream(batches: &[RecordBatch]) -> Vec<u8> {
    let mut writer = StreamWriter::try_new(Vec::new(), &batches[0].schema()).unwrap();
    batches.iter().for_each(|batch| writer.write(batch).unwrap());
    writer.into_inner().unwrap()
}

fn parquet_file(rows: &RecordBatch) -> Vec<u8> {
    let mut writer = ArrowWriter::try_new(Vec::new(), rows.schema(), None).unwrap();
    writer.write(rows).unwrap();
    writer.into_inner().unwrap()
}

/// The `column` of `rows` as each route reads it, or its error.
fn by_every_route(rows: &RecordBatch, types: &str, column: &str) -> Vec<Result<Value, String>> {
    let files = [
        Some(parquet_file(rows)),
        Some(arrow_file(rows)),
        Some(arrow_stream(&row_by_row(rows))),
        None,
    ];
    let read = |file: Option<Vec<u8>>| {
        let (sandbox, mut options, monitor) =
            (Sandbox::new(), BuildOptions::default(), Default::default());
        (options.key, options.to) =
            (vec!["id".into()], Some(sandbox.path("t").display().to_string()));
        options.reading.types = types.split_whitespace().map(String::from).collect();
        options.input.extend(file.map(|file| sandbox.write("input", file).display().to_string()));
        let stream = RecordBatchIterator::new(row_by_row(rows).into_iter().map(Ok), rows.schema());
        let built = match options.input.is_empty() {
            true => keyship::build_from(stream, &options, &monitor),
            false => keyship::build(&options, &monitor),
        };
        built.map_err(|error| error.to_string())?;
        let mut rows = sandbox.run("scan t").json_lines();
        rows.sort_by_key(|row| row["id"].as_i64());
        Ok(rows.iter().map(|row| row[column].clone()).collect())
    };
    files.map(read).into()
}

#[track_caller]
fn reads(rows: &RecordBatch, types: &str, expected: Value) {
    assert_eq!(by_every_route(rows, types, "a"), vec![Ok(expected); 4]);
}

#[track_caller]
fn refuses(rows: &RecordBatch, word: &str) {
    for error in by_every_route(rows, "", "a").into_iter().map(Result::unwrap_err) {
        assert!(
            error.contains("column \"a\"") && error.contains(word) && !error.contains("damaged"),
            "{error}"
        );
    }
}

#[test]
fn sparks_intervals_and_variants_are_never_bare_numbers_or_bytes() {
    let of = |values, data_type| table(values, &[], &[(SPARK_SCHEMA, &spark_schema(data_type))]);
    let micros = of(array(Int64Array::from(vec![90_000_000])), json!("interval day to second"));
    reads(&micros, "", json!(["PT90S"]));
    reads(&micros, "a=int64", json!([90_000_000]));
    let list = ListArray::from_iter_primitive::<types::Int64Type, _, _>([Some([Some(5_000_000)])]);
    reads(&of(array(list), json!({"elementType": "interval second"})), "", json!([["PT5S"]]));
    let months = of(array(Int32Array::from(vec![14])), json!("interval year to month"));
    refuses(&months, "months");
    reads(&months, "a=int32", json!([14]));
    let bytes = array(BinaryArray::from(vec![&b"\x01"[..]]));
    let parts =
        array(StructArray::try_from(vec![("metadata", bytes.clone()), ("value", bytes)]).unwrap());
    refuses(&of(parts.clone(), json!("variant")), "VARIANT");
    refuses(&table(parts, &[("ARROW:extension:name", "arrow.parquet.variant")], &[]), "VARIANT");
}

#[test]
fn the_legacy_calendar_gives_the_days_that_spark_reads() {
    let days = || array(Date32Array::from(vec![-719_164, -141_428, -141_427]));
    let rebased = json!(["0001-01-01", "1582-10-04", "1582-10-15"]);
    let legacy = ("org.apache.spark.legacyDateTime", "");
    reads(&table(days(), &[], &[legacy]), "", rebased.clone());
    reads(&table(days(), &[], &[("org.apache.spark.version", "2.4.8")]), "", rebased);
    let modern = table(days(), &[], &[("org.apache.spark.version", "3.5.0")]);
    reads(&modern, "", json!(["0000-12-30", "1582-10-14", "1582-10-15"]));
    let in_zone = |micros: i64, zone| {
        let instants = TimestampMicrosecondArray::from(vec![micros]).with_timezone("+00:00");
        table(array(instants), &[], &[legacy, ("org.apache.spark.timeZone", zone)])
    };
    let year_1 = -719_164 * 86_400_000_000 + 1_000_000;
    reads(&in_zone(year_1, "UTC"), "", json!(["0001-01-01T00:00:01Z"]));
    refuses(&in_zone(year_1, "Europe/Dublin"), "calendar");
    reads(&in_zone(0, "Europe/Dublin"), "", json!(["1970-01-01T00:00:00Z"]));
}

#[test]
fn pandas_periods_timedeltas_and_range_indexes_are_what_pandas_reads() {
    let period = |freq: &str| {
        let freq = json!({"freq": freq}).to_string();
        let extension =
            [("ARROW:extension:name", "pandas.period"), ("ARROW:extension:metadata", &freq)];
        table(array(Int64Array::from(vec![Some(19_753), None])), &extension, &[])
    };
    reads(&period("D"), "", json!(["2024-01-31", null]));
    refuses(&period("M"), "period[M]");
    let times = || array(Time64MicrosecondArray::from(vec![90_000_000, 200_000_000_000]));
    let notes = json!({"columns": [{"name": "a", "numpy_type": "timedelta64[ns]"}]}).to_string();
    reads(&table(times(), &[], &[("pandas", &notes)]), "", json!(["PT90S", "PT200000S"]));
    let index = |stop: i64| {
        let notes = json!({"index_columns": [{"kind": "range", "name": "n", "start": 9, "stop": stop, "step": -2}]});
        by_every_route(&table(times(), &[], &[("pandas", &notes.to_string())]), "", "n")
    };
    assert_eq!(index(6), vec![Ok(json!([9, 7])); 4]);
    // The index of more rows than there are: a file shows that at once, a stream only at its end.
    let stale = index(0);
    assert_eq!(stale[..3], vec![Ok(json!([null, null])); 3]);
    assert!(stale[3].as_ref().unwrap_err().contains("pandas index"));
}

#[test]
fn an_infinite_date_is_refused_unless_the_column_is_text() {
    let dates = table(array(Date32Array::from(vec![0, i32::MAX, -i32::MAX])), &[], &[]);
    refuses(&dates, "infinity");
    reads(&dates, "a=text", json!(["1970-01-01", "infinity", "-infinity"]));
    refuses(&table(array(TimestampMicrosecondArray::from(vec![-i64::MAX])), &[], &[]), "-infinity");
    let last = table(array(TimestampNanosecondArray::from(vec![i64::MAX])), &[], &[]);
    reads(&last, "", json!(["2262-04-11T23:47:16.854775807"]));
}

#[test]
fn nested_uuids_and_short_intervals_keep_their_meaning() {
    let uuids = FixedSizeBinaryArray::try_from_iter([[0xab_u8; 16]].into_iter()).unwrap();
    let field = Field::new("u", uuids.data_type().clone(), true)
        .with_metadata(metadata(&[("ARROW:extension:name", "arrow.uuid")]));
    let nested = table(array(StructArray::from(vec![(Arc::new(field), array(uuids))])), &[], &[]);
    reads(&nested, "a=struct<u:text>", json!([{"u": "abababab-abab-abab-abab-abababababab"}]));
    reads(&nested, "", json!([{"u": "q6urq6urq6urq6urq6urqw=="}]));
    reads(
        &table(array(IntervalYearMonthArray::from(vec![14])), &[], &[]),
        "",
        json!(["P14M0DT0S"]),
    );
    let day_time = IntervalDayTimeArray::from(vec![IntervalDayTime::new(3, 1500)]);
    reads(&table(array(day_time), &[], &[]), "", json!(["P0M3DT1.500S"]));
}

#[test]
fn an_enum_is_text_and_the_last_instant_of_sql_server_is_read() {
    let state = |bytes: &[u8]| one_value::<ByteArrayType>("binary a (ENUM)", bytes.to_vec().into());
    assert_eq!(build("a.parquet", state(b"OPEN"), "").1, json!([{"id": 1, "a": "OPEN"}]));
    refused("a.parquet", state(b"\xff"), "", &["column \"a\"", "UTF-8"]);
    let nanos = 86_399_999_999_900_u64;
    let last = one_value::<Int96Type>(
        "int96 a",
        Int96::from(vec![nanos as u32, (nanos >> 32) as u32, 5_373_484]),
    );
    assert_eq!(
        build("a.parquet", last, "").1,
        json!([{"id": 1, "a": "9999-12-31T23:59:59.999999"}])
    );
}

#[test]
fn a_sound_file_is_read_but_for_the_columns_that_cannot_be() {
    let sample =
        |name| std::fs::read(format!("{}/samples/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let whole =
        json!([{"id": 1, "name": "oak", "took": "PT90S"}, {"id": 2, "name": null, "took": "PT5S"}]);
    for name in
        ["bytes-in-metadata.parquet", "bytes-in-metadata.arrow", "lz4.feather", "zstd.arrows"]
    {
        assert_eq!(build(name, sample(name), "").1, whole, "{name}");
    }
    for (name, words) in [
        ("int128.parquet", ["\"wide\"", "128 bits"]),
        ("int128.arrow", ["\"wide\"", "128 bits"]),
        ("encrypted-name.parquet", ["\"name\"", "encrypted"]),
    ] {
        let run = build(name, sample(name), "").0;
        run.fails(&words);
        assert!(!run.stderr.contains("damaged"), "{}", run.stderr);
        let rows = build(name, sample(name), "--values took").1;
        assert_eq!(rows, json!([{"id": 1, "took": "PT90S"}, {"id": 2, "took": "PT5S"}]), "{name}");
    }
    // The footer's total is the field in front of the list of one row group.
    let mut file = parquet_file(&table(array(Int8Array::from(vec![7; 3])), &[], &[]));
    let total = file.windows(4).position(|bytes| bytes == [0x16, 2 * 3, 0x19, 0x1c]).unwrap();
    file[total + 1] = 0;
    assert_eq!(build("a.parquet", file, "").1.as_array().unwrap().len(), 3);
}

#[test]
fn an_arrow_file_or_stream_gives_the_table_of_its_parquet_file() {
    let rows = RecordBatch::try_from_iter_with_nullable(
        every_kind_of_column().into_iter().map(|(name, values)| (name, values, true)),
    )
    .unwrap();
    let sandbox = Sandbox::new();
    let digest = |(table, file): (&str, Vec<u8>)| {
        sandbox.run_with_input(&format!("build - --key id --to {table} --json"), file).ok().json()["digest"].clone()
    };
    let files =
        [("a", parquet_file(&rows)), ("b", arrow_file(&rows)), ("c", arrow_stream(&[rows]))];
    let [parquet, file, stream] = files.map(digest);
    assert_eq!([&file, &stream], [&parquet; 2]);
}

#[test]
fn a_stream_may_replace_its_dictionary_but_not_be_cut_or_joined() {
    let batch = |id: i64, word| {
        let words = array(DictionaryArray::<Int8Type>::from_iter([word]));
        RecordBatch::try_from_iter([("id", array(Int64Array::from(vec![id]))), ("a", words)])
            .unwrap()
    };
    let stream = arrow_stream(&[batch(1, "oak"), batch(2, "ash")]);
    assert_eq!(
        build("a.arrows", &stream, "").1,
        json!([{"id": 1, "a": "oak"}, {"id": 2, "a": "ash"}])
    );
    refused("a.arrows", &stream[..stream.len() - 20], "", &["a.arrows", "Arrow", "truncated"]);
    refused("a.arrows", stream.repeat(2), "", &["a.arrows", "more follows"]);
    let file = arrow_file(&batch(1, "oak"));
    refused("a.arrow", &file[..file.len() - 1], "", &["a.arrow", "Arrow", "truncated"]);
}
