//! What Spark, Hive and pandas say about their columns in a schema's metadata, and nowhere else.

use std::collections::HashMap;

use arrow_schema::Schema;
use serde_json::Value as Json;

/// The index of a pandas frame that is kept as a range, in place of a column.
pub(super) struct RangeIndex {
    pub(super) name: String,
    pub(super) start: i64,
    pub(super) step: i64,
    pub(super) rows: u64,
}

#[derive(Default)]
pub(super) struct WriterNotes {
    /// Spark's own schema, or null.
    pub(super) spark_schema: Json,
    /// The NumPy type of each of pandas's columns.
    pub(super) pandas_types: HashMap<String, String>,
    pub(super) range_index: Option<RangeIndex>,
    /// Which kinds of value are in the Julian calendar before October 1582.
    pub(super) julian_dates: bool,
    pub(super) julian_timestamps: bool,
    pub(super) julian_int96: bool,
    /// Whether Spark's session was in UTC, so that no zone's history enters that calendar.
    pub(super) is_in_utc: bool,
    /// Whether the last instant in nanoseconds is DuckDB's infinity. To pandas it is a real one.
    pub(super) is_duckdb: bool,
}

impl WriterNotes {
    pub(super) fn new(schema: &Schema, created_by: &str) -> Self {
        let note = |key: &str| schema.metadata().get(key).map(|text| &**text);
        let json = |key| note(key).and_then(|text| serde_json::from_str::<Json>(text).ok());
        let spark = note("org.apache.spark.version").and_then(|version| {
            let mut numbers = version.split('.').map(str::parse::<u32>);
            Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
        });
        let is_legacy =
            |key, until| note(key).is_some() || spark.is_some_and(|spark| spark < until);
        let julian_timestamps = is_legacy("org.apache.spark.legacyDateTime", (3, 0));
        let pandas = json("pandas").unwrap_or_default();
        let pandas_types = items(&pandas["columns"]).iter().filter_map(|column| {
            let name = column["field_name"].as_str().or(column["name"].as_str())?;
            Some((name.into(), column["numpy_type"].as_str()?.into()))
        });
        Self {
            spark_schema: json("org.apache.spark.sql.parquet.row.metadata").unwrap_or_default(),
            pandas_types: pandas_types.collect(),
            range_index: items(&pandas["index_columns"]).first().and_then(range_index),
            julian_dates: julian_timestamps || note("writer.date.proleptic") == Some("false"),
            julian_timestamps,
            julian_int96: is_legacy("org.apache.spark.legacyINT96", (3, 1)),
            is_in_utc: matches!(
                note("org.apache.spark.timeZone"),
                Some("UTC" | "Etc/UTC" | "GMT" | "Z" | "+00:00")
            ),
            is_duckdb: created_by.starts_with("DuckDB"),
        }
    }
}

fn items(json: &Json) -> &[Json] {
    json.as_array().map_or(&[], Vec::as_slice)
}

/// Only one with a name, since pandas gives every other frame a range that means nothing.
fn range_index(index: &Json) -> Option<RangeIndex> {
    let name = index["name"].as_str().filter(|_| index["kind"] == "range")?.into();
    let [start, stop, step] = ["start", "stop", "step"].map(|part| index[part].as_i64());
    let (start, step) = (start?, step.filter(|&step| step != 0)?);
    let span = (i128::from(stop?) - i128::from(start)) * i128::from(step.signum());
    let rows = u64::try_from(span).unwrap_or(0).div_ceil(step.unsigned_abs());
    Some(RangeIndex { name, start, step, rows })
}

/// Spark's type for the field of a struct that is called `name`, and is likely the `nth`.
pub(super) fn spark_field<'a>(parent: &'a Json, nth: usize, name: &str) -> &'a Json {
    let fields = items(&parent["fields"]);
    let found = fields.get(nth).into_iter().chain(fields).find(|field| field["name"] == name);
    found.map_or(&Json::Null, |field| &field["type"])
}
