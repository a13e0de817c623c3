//! Parquet keeps its types, is read by wanted column, and never crashes the build.

use std::sync::Arc;

use arrow_array::builder::{Int32Builder, MapBuilder, StringBuilder};
use arrow_array::types::{Int8Type, Int32Type};
use arrow_array::*;
use keyship_tests::s3::S3Server;
use keyship_tests::{Run, Sandbox, test_data};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::data_type::{self, FixedLenByteArrayType, Int96, Int96Type};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use serde_json::json;

pub(crate) fn array(array: impl Array + 'static) -> ArrayRef {
    Arc::new(array)
}

fn ids(count: i64) -> (&'static str, ArrayRef) {
    ("id", array(Int64Array::from_iter_values(1..=count)))
}

fn parquet(columns: Vec<(&str, ArrayRef)>, codec: Compression) -> Vec<u8> {
    let columns = columns.into_iter().map(|(name, values)| (name, values, true));
    let batch = RecordBatch::try_from_iter_with_nullable(columns).unwrap();
    let settings =
        WriterProperties::builder().set_compression(codec).set_max_row_group_row_count(Some(500));
    let mut writer =
        ArrowWriter::try_new(Vec::new(), batch.schema(), Some(settings.build())).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap()
}

fn plain(columns: Vec<(&str, ArrayRef)>) -> Vec<u8> {
    parquet(columns, Compression::UNCOMPRESSED)
}

/// A file with an `id` of 1, and `value` in a column `a` that is declared as `column`.
pub(crate) fn one_value<T: data_type::DataType>(column: &str, value: T::T) -> Vec<u8> {
    let schema = format!("message m {{ required int32 id; required {column}; }}");
    let schema = parquet::schema::parser::parse_message_type(&schema).unwrap();
    let mut writer =
        SerializedFileWriter::new(Vec::new(), schema.into(), Default::default()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    let mut id = group.next_column().unwrap().unwrap();
    id.typed::<data_type::Int32Type>().write_batch(&[1], None, None).unwrap();
    id.close().unwrap();
    let mut a = group.next_column().unwrap().unwrap();
    a.typed::<T>().write_batch(&[value], None, None).unwrap();
    a.close().unwrap();
    group.close().unwrap();
    writer.into_inner().unwrap()
}

/// Builds from `file`, and returns the run and what `get 1` prints.
fn build(file: &[u8], flags: &str) -> (Run, String) {
    let sandbox = Sandbox::new();
    sandbox.write("a.parquet", file);
    let run = sandbox.run(&format!("build a.parquet --key id --to t {flags}"));
    (run, sandbox.run("get t 1").stdout.trim().into())
}

pub(crate) fn every_kind_of_column() -> Vec<(&'static str, ArrayRef)> {
    let mut map = MapBuilder::new(None, StringBuilder::new(), Int32Builder::new());
    map.keys().append_value("k");
    map.values().append_null();
    map.append(true).unwrap();
    let list = LargeListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(1), None])]);
    let flag = array(BooleanArray::from(vec![true]));
    vec![
        ids(1),
        ("big", array(UInt64Array::from(vec![u64::MAX]))),
        ("nan", array(Float32Array::from(vec![f32::NAN]))),
        ("price", array(Decimal128Array::from(vec![-125]).with_precision_and_scale(5, 2).unwrap())),
        ("day", array(Date64Array::from(vec![-86_400_000]))),
        ("time", array(Time32MillisecondArray::from(vec![1500]))),
        ("at", array(TimestampNanosecondArray::from(vec![-1]).with_timezone("+09:00"))),
        ("took", array(DurationSecondArray::from(vec![90]))),
        ("bytes", array(BinaryArray::from(vec![&b"\xff"[..]]))),
        ("word", array(DictionaryArray::<Int8Type>::from_iter(["é"]))),
        ("none", array(NullArray::new(1))),
        (
            "nested",
            array(StructArray::try_from(vec![("list", array(list)), ("flag", flag)]).unwrap()),
        ),
        ("map", array(map.finish())),
    ]
}

#[test]
fn every_type_is_kept_with_every_codec() {
    let expected = concat!(
        r#"{"id":1,"big":18446744073709551615,"nan":"NaN","price":"-1.25","day":"1969-12-31","#,
        r#""time":"00:00:01.500","at":"1969-12-31T23:59:59.999999999Z","took":"PT90S","#,
        r#""bytes":"/w==","word":"é","none":null,"nested":{"list":[1,null],"flag":true},"#,
        r#""map":{"k":null}}"#
    );
    for codec in ["uncompressed", "snappy", "gzip(6)", "brotli(1)", "lz4", "lz4_raw", "zstd(1)"] {
        assert_eq!(build(&parquet(every_kind_of_column(), codec.parse().unwrap()), "").1, expected);
    }
}

#[test]
fn int96_timestamps_neither_wrap_nor_lose_digits() {
    let year_9999 = one_value::<Int96Type>("int96 a", Int96::from(vec![0, 0, 5_373_484]));
    assert_eq!(build(&year_9999, "").1, r#"{"id":1,"a":"9999-12-31T00:00:00"}"#);
    build(&year_9999, "--type a=timestamp(ns)").0.fails(&["a.parquet", "out of range"]);
    let fine = one_value::<Int96Type>("int96 a", Int96::from(vec![1, 0, 2_440_588]));
    build(&fine, "").0.fails(&["a.parquet", "a=timestamp(ns)"]);
    let printed = build(&fine, "--type a=timestamp(ns)").1;
    assert_eq!(printed, r#"{"id":1,"a":"1970-01-01T00:00:00.000000001"}"#);
}

#[test]
fn an_interval_keeps_its_months_and_a_uuid_can_be_text() {
    let file = |column, bytes: Vec<u8>| one_value::<FixedLenByteArrayType>(column, bytes.into());
    let parts = [14_u32, 3, 1500].map(u32::to_le_bytes).concat();
    let interval = file("fixed_len_byte_array(12) a (INTERVAL)", parts);
    assert_eq!(build(&interval, "").1, r#"{"id":1,"a":"P14M3DT1.500S"}"#);
    let uuid = file("fixed_len_byte_array(16) a (UUID)", (0..16).collect());
    let printed = build(&uuid, "--type a=text").1;
    assert_eq!(printed, r#"{"id":1,"a":"00010203-0405-0607-0809-0a0b0c0d0e0f"}"#);
}

#[test]
fn a_column_changes_type_only_if_no_value_changes() {
    let file = plain(vec![ids(2), ("a", array(Float64Array::from(vec![7.0, 0.1])))]);
    build(&file, "--type a=int64").0.fails(&["a.parquet: row 2", "column \"a\"", "0.1"]);
    build(&file, "--type a=float32").0.fails(&["a.parquet: row 2"]);
    assert_eq!(build(&file, "--type a=decimal(3,1) --type id=text").1, r#"{"id":"1","a":"7.0"}"#);
}

#[test]
fn files_with_narrower_types_or_another_order_make_one_table() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "in/a.parquet",
        plain(vec![("a", array(NullArray::new(1))), ("id", array(Int8Array::from(vec![-1])))]),
    );
    sandbox.write("in/b.parquet", plain(vec![ids(1), ("a", array(StringArray::from(vec!["x"])))]));
    sandbox.run("build in --key id --to t").ok();
    let rows = sandbox.run("get t -- -1 1").json_lines();
    assert_eq!(rows, [json!({"a": null, "id": -1}), json!({"a": "x", "id": 1})]);
    sandbox
        .write("in/c.parquet", plain(vec![ids(1), ("a", array(BooleanArray::from(vec![true])))]));
    sandbox.run("build in --key id --to t").fails(&[
        "in/c.parquet",
        "bool",
        "text in in/b.parquet",
    ]);
}

#[test]
fn a_bad_key_is_named_with_its_row() {
    let keys = Int32Array::from_iter((1..=700).map(|id| Some(id).filter(|&id| id != 650)));
    build(&plain(vec![("id", array(keys))]), "").0.fails(&["a.parquet: row 650", "null"]);
    let floats = plain(vec![("id", array(Float32Array::from(vec![1.0])))]);
    build(&floats, "").0.fails(&["a.parquet: row 1", "\"id\"", "cannot be a key"]);
}

#[test]
fn a_truncated_or_damaged_file_is_an_error_that_names_it() {
    let file = plain(every_kind_of_column());
    for length in [0, 4, file.len() / 2, file.len() - 1] {
        build(&file[..length], "").0.fails(&["a.parquet", "truncated"]);
    }
    let (mut random, mut refused) = (fastrand::Rng::with_seed(9), 0);
    for _ in 0..40 {
        let mut damaged = file.clone();
        // The second half is mostly the writer's own notes, in which few changes matter.
        damaged[random.usize(..file.len() / 2)] ^= random.u8(1..);
        let run = build(&damaged, "").0;
        if run.status != Some(0) {
            run.fails(&["a.parquet"]);
            refused += 1;
        }
    }
    assert!(refused > 5);
}

#[test]
fn only_wanted_columns_are_fetched_from_a_bucket() {
    let server = S3Server::start();
    let sandbox = Sandbox::new().with_env(server.env());
    let padding = StringArray::from_iter_values((0..2000).map(|row| format!("{row:1000}")));
    let file = plain(vec![("padding", array(padding)), ids(2000), ("a", ids(2000).1)]);
    server.put("a.parquet", &file);
    sandbox.run(&format!("build {} --key id --values a --to t", server.url("a.parquet"))).ok();
    assert_eq!(sandbox.run("get t 1999").json(), json!({"id": 1999, "a": 1999}));
    let fetched: u64 = server.take_requests().iter().map(|request| request.bytes_out).sum();
    assert!(fetched < file.len() as u64 / 5, "{fetched} of {} bytes", file.len());
}

#[test]
fn public_files_build_and_their_page_checksums_are_honoured() {
    let Some(folder) = test_data("parquet") else { return };
    let keys = std::fs::read_to_string(folder.join("keys.tsv")).unwrap();
    let build = |file: &[u8], key: &str| {
        let sandbox = Sandbox::new();
        sandbox.write("a.parquet", file);
        let mut command =
            sandbox.command("build a.parquet --to t --on-duplicate list --force --json");
        Run::from(command.args(["--key", key]).output().unwrap())
    };
    for (name, key) in keys.lines().skip(1).filter_map(|line| line.split_once('\t')) {
        let file = std::fs::read(folder.join(name)).unwrap();
        assert_eq!(
            build(&file, key).ok().json()["rows"] == 0,
            name.starts_with("column_chunk"),
            "{name}"
        );
    }
    let mut file =
        std::fs::read(folder.join("datapage_v1-snappy-compressed-checksum.parquet")).unwrap();
    file[100] ^= 1;
    build(&file, "a").fails(&["a.parquet", "checksum"]);
}

#[test]
fn sampling_a_row_group_of_many_pages_in_a_bucket_takes_few_requests() {
    let text = |row: usize| format!("{row:0>250}");
    let values = array(StringArray::from_iter_values((0..64_000).map(text)));
    let batch = RecordBatch::try_from_iter([ids(64_000), ("text", values)]).unwrap();
    // About 200 pages, each larger than a sample's first window.
    let settings = WriterProperties::builder()
        .set_dictionary_enabled(false)
        .set_write_batch_size(320)
        .set_data_page_row_count_limit(320);
    let mut writer =
        ArrowWriter::try_new(Vec::new(), batch.schema(), Some(settings.build())).unwrap();
    writer.write(&batch).unwrap();
    let (file, server) = (writer.into_inner().unwrap(), S3Server::start());
    let sandbox = Sandbox::new().with_env(server.env());
    server.put("in/a.parquet", &file);
    sandbox.write("a.parquet", &file);
    let [remote, local] =
        [(server.url("in/a.parquet"), "t"), ("a.parquet".into(), "u")].map(|(input, to)| {
            sandbox.run(&format!("build {input} --key id --to {to} --json")).ok().json()
        });
    assert!(remote["digest"].is_string() && remote["digest"] == local["digest"]);
    let requests = server.take_requests();
    let bytes: u64 = requests.iter().map(|request| request.bytes_out).sum();
    assert!(requests.len() < 200, "{} requests", requests.len());
    assert!(bytes < 4 * file.len() as u64, "{bytes} bytes of {}", file.len());
}
