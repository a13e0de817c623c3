//! Delta tables written by hand from the protocol, for what only Spark would write.

use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use keyship_tests::Sandbox;
use keyship_tests::s3::S3Server;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::file::properties::WriterProperties;
use serde_json::{Value, json};

/// A table in a sandbox's folder, and the number of its next commit.
pub(crate) struct Lake<'a> {
    pub(crate) sandbox: &'a Sandbox,
    pub(crate) folder: &'a str,
    next: u64,
}

impl<'a> Lake<'a> {
    /// Version 0, with no rows.
    pub(crate) fn create(sandbox: &'a Sandbox, folder: &'a str, metadata: Value) -> Self {
        let mut lake = Self { sandbox, folder, next: 0 };
        lake.commit([protocol(&[]), metadata]);
        lake
    }

    /// The columns `id` and `name`, with the change feed on. Version 1 has the rows 1 to 5.
    pub(crate) fn people(sandbox: &'a Sandbox, folder: &'a str) -> Self {
        let mut lake = Self::create(sandbox, folder, people_metadata(true));
        lake.commit([lake.add("a.parquet", &people(1..=5, "first"))]);
        lake
    }

    pub(crate) fn commit(&mut self, actions: impl IntoIterator<Item = Value>) {
        let lines: String = actions.into_iter().map(|action| format!("{action}\n")).collect();
        let draft = self.sandbox.write("draft", lines);
        std::fs::create_dir_all(self.sandbox.path(&format!("{}/_delta_log", self.folder))).unwrap();
        std::fs::rename(draft, self.commit_file(self.next)).unwrap();
        self.next += 1;
    }

    pub(crate) fn commit_file(&self, version: u64) -> std::path::PathBuf {
        self.sandbox.path(&format!("{}/_delta_log/{version:020}.json", self.folder))
    }

    /// Writes a data file, and returns the action that adds it.
    pub(crate) fn add(&self, name: &str, rows: &RecordBatch) -> Value {
        let bytes = parquet(rows);
        self.sandbox.write(&format!("{}/{name}", self.folder), &bytes);
        let path = name.replace('%', "%25").replace(' ', "%20");
        json!({"add": {"path": path, "size": bytes.len(), "partitionValues": {}, "modificationTime": 1, "dataChange": true}})
    }

    /// Copies the table into the server's bucket.
    pub(crate) fn upload(&self, server: &S3Server) {
        upload(self.sandbox, self.folder, server);
    }
}

pub(crate) fn upload(sandbox: &Sandbox, folder: &str, server: &S3Server) {
    for file in sandbox.files(folder) {
        let key = file.strip_prefix(sandbox.path("")).unwrap().to_str().unwrap();
        server.put(key, std::fs::read(&file).unwrap());
    }
}

pub(crate) fn protocol(more_features: &[&str]) -> Value {
    let usual = ["columnMapping", "deletionVectors", "timestampNtz", "typeWidening"];
    let readers = [&usual, more_features].concat();
    let writers = [&readers[..], &["changeDataFeed"]].concat();
    json!({"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": readers, "writerFeatures": writers}})
}

pub(crate) fn metadata(fields: &[Value], partitions: &[&str], configuration: Value) -> Value {
    json!({"metaData": {
        "id": "5c3f0d7e-0000-4000-8000-000000000001", "format": {"provider": "parquet", "options": {}},
        "schemaString": structure(fields).to_string(), "partitionColumns": partitions,
        "configuration": configuration,
    }})
}

pub(crate) fn people_metadata(has_feed: bool) -> Value {
    let feed = json!({"delta.enableChangeDataFeed": has_feed.to_string()});
    metadata(&[field("id", "long"), field("name", "string")], &[], feed)
}

pub(crate) fn structure(fields: &[Value]) -> Value {
    json!({"type": "struct", "fields": fields})
}

pub(crate) fn field(name: &str, data_type: impl Into<Value>) -> Value {
    json!({"name": name, "type": data_type.into(), "nullable": true, "metadata": {}})
}

/// The same file's action, as another kind of action and with these members.
pub(crate) fn changed(add: &Value, kind: &str, members: Value) -> Value {
    let mut file = add["add"].as_object().unwrap().clone();
    file.extend(members.as_object().unwrap().clone());
    json!({kind: file})
}

pub(crate) fn batch<const N: usize>(columns: [(&str, ArrayRef); N]) -> RecordBatch {
    RecordBatch::try_from_iter(columns).unwrap()
}

pub(crate) fn longs(values: impl IntoIterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

pub(crate) fn texts(values: &[&str]) -> ArrayRef {
    Arc::new(StringArray::from(values.to_vec()))
}

pub(crate) fn people(ids: impl IntoIterator<Item = i64>, name: &str) -> RecordBatch {
    let ids = longs(ids);
    batch([("name", texts(&vec![name; ids.len()])), ("id", ids)])
}

/// In row groups of two, and without Arrow's own schema, as Spark writes.
pub(crate) fn parquet(rows: &RecordBatch) -> Vec<u8> {
    let groups = WriterProperties::builder().set_max_row_group_row_count(Some(2)).build();
    let options = ArrowWriterOptions::new().with_properties(groups).with_skip_arrow_metadata(true);
    let mut writer = ArrowWriter::try_new_with_options(Vec::new(), rows.schema(), options).unwrap();
    writer.write(rows).unwrap();
    writer.into_inner().unwrap()
}

/// A deletion vector: one portable Roaring bitmap with one array of `rows`.
fn bitmap(rows: &[u16]) -> Vec<u8> {
    let head = [1_681_511_377_u32, 1, 0, 0, 12_346, 1, (rows.len() as u32 - 1) << 16, 16];
    let rows = rows.iter().flat_map(|row| row.to_le_bytes());
    head.into_iter().flat_map(u32::to_le_bytes).chain(rows).collect()
}

fn z85(bytes: &[u8]) -> String {
    const DIGITS: &[u8] =
        b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#";
    let padded = [bytes, &[0; 3]].concat();
    let words = padded.as_chunks().0.iter().map(|&word| u32::from_be_bytes(word));
    words
        .flat_map(|word| {
            (0..5).rev().map(move |at| DIGITS[(word / 85_u32.pow(at) % 85) as usize] as char)
        })
        .collect()
}

pub(crate) fn inline_vector(rows: &[u16]) -> Value {
    let bytes = bitmap(rows);
    json!({"deletionVector": {"storageType": "i", "pathOrInlineDv": z85(&bytes), "sizeInBytes": bytes.len(), "cardinality": rows.len()}})
}

pub(crate) const VECTOR_FILE: &str = "ab/deletion_vector_11111111-1111-1111-1111-111111111111.bin";

pub(crate) fn stored_vector(lake: &Lake<'_>, rows: &[u16]) -> Value {
    let (bytes, mut crc) = (bitmap(rows), flate2::Crc::new());
    crc.update(&bytes);
    let file = [&[1], &(bytes.len() as u32).to_be_bytes()[..], &bytes, &crc.sum().to_be_bytes()];
    lake.sandbox.write(&format!("{}/{VECTOR_FILE}", lake.folder), file.concat());
    let name = format!("ab{}", z85(&[0x11; 16]));
    json!({"deletionVector": {"storageType": "u", "pathOrInlineDv": name, "offset": 1, "sizeInBytes": bytes.len(), "cardinality": rows.len()}})
}

/// The rows of a keyship table, by `id`.
pub(crate) fn scan(sandbox: &Sandbox, table: &str) -> Vec<Value> {
    let mut rows = sandbox.run(&format!("scan {table}")).ok().json_lines();
    rows.sort_by_key(|row| row["id"].as_i64());
    rows
}

pub(crate) fn ids(sandbox: &Sandbox, table: &str) -> Vec<i64> {
    scan(sandbox, table).iter().map(|row| row["id"].as_i64().unwrap()).collect()
}

/// The version of the Delta table that a keyship table has taken.
pub(crate) fn taken(sandbox: &Sandbox, table: &str) -> Option<u64> {
    sandbox.run(&format!("info {table} --json")).ok().json()["source"]["version"].as_u64()
}
