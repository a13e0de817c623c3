//! Hosts divide the opening, sampling and inferring, and come to the plan of one process.

use std::io::Write;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use keyship_tests::cluster::Hosts;
use parquet::arrow::ArrowWriter;
use parquet::file::properties::WriterProperties;

use crate::fixture::*;

const ROWS: usize = 300;

/// Long, so that routing is learned.
fn key(id: usize) -> String {
    let scrambled = (id as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    format!("https://example.com/catalogue/items/{scrambled:016x}/details/and/reviews/all")
}

fn ids(file: usize) -> std::ops::Range<usize> {
    file * ROWS..(file + 1) * ROWS
}

fn gzip(text: &[u8]) -> Vec<u8> {
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed.write_all(text).unwrap();
    packed.finish().unwrap()
}

/// Only the last file shows that `n` is no integer.
fn csv(file: usize) -> Vec<u8> {
    let row = |id| format!("{},{id}{}\n", key(id), if file == 7 { ".5" } else { "" });
    format!("id,n\n{}", ids(file).map(row).collect::<String>()).into()
}

/// Each file adds a field to `more`.
fn json(file: usize) -> Vec<String> {
    ids(file)
        .map(|id| format!(r#"{{"id":"{}","more":{{"f{}":{id}}}}}"#, key(id), 7 - file))
        .collect()
}

/// Odd files have their columns in another order.
fn parquet(file: usize, ids: std::ops::Range<usize>) -> Vec<u8> {
    let mut columns: [(_, ArrayRef); 2] = [
        ("id", Arc::new(StringArray::from_iter_values(ids.clone().map(key)))),
        ("n", Arc::new(Int64Array::from_iter_values(ids.map(|id| id as i64)))),
    ];
    columns.rotate_left(file % 2);
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let groups = WriterProperties::builder().set_max_row_group_row_count(Some(ROWS / 2)).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(groups)).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap()
}

#[test]
fn four_hosts_read_no_more_of_the_input_than_one_and_build_the_same_table() {
    let (sandbox, server) = with_bucket(0);
    for file in 0..8 {
        server.put(&format!("in/parquet/{file}.parquet"), parquet(file, ids(file)));
        server.put(&format!("in/gzip/{file}.csv.gz"), gzip(&csv(file)));
        server.put(&format!("in/lines/{file}.jsonl"), json(file).join("\n"));
        server.put(&format!("in/arrays/{file}.json"), format!("[{}]", json(file).join(",")));
        server.put(&format!("in/csv/part={file}/rows.csv"), csv(file));
    }
    server.put("in/gzip/3-empty.csv.gz", gzip(b""));
    server.put("in/one-parquet/rows.parquet", parquet(0, 0..8 * ROWS));
    server.put("in/one-gzip/rows.jsonl.gz", gzip(json(0).join("\n").as_bytes()));
    for (name, flags) in [
        ("parquet", "--compress"),
        ("one-parquet", ""),
        ("gzip", "--infer-types"),
        ("one-gzip", ""),
        ("lines", ""),
        ("arrays", ""),
        ("csv", "--infer-types"),
    ] {
        let [(one, alone), (four, together)] = [1, 4].map(|count| {
            let line = format!(
                "build s3://bucket/in/{name}/ --key id {flags} --shards 4 --workers 1 --json \
                 --to {name}-{count}"
            );
            let report = common_report(&Hosts::new(&sandbox, count).run(&line));
            let reads = server.take_requests().into_iter().filter(|it| it.path.starts_with("in/"));
            (reads.map(|request| request.bytes_out).sum::<u64>(), report)
        });
        assert_eq!(together["digest"], alone["digest"], "{name}");
        assert_eq!(together["routing"], alone["routing"], "{name}");
        assert!(one > 3000 && four * 10 <= one * 11, "{name}: {four} bytes, and alone {one}");
    }
}

#[test]
fn what_is_wrong_with_one_hosts_files_is_said_as_one_process_says_it() {
    let sandbox = on_disk(0);
    for file in 0..4 {
        sandbox.write(&format!("types/{file}.jsonl.gz"), gzip(json(file).join("\n").as_bytes()));
        sandbox.write(&format!("columns/{file}.csv"), csv(file));
        sandbox.write(&format!("repeats/{file}.csv.gz"), gzip(&csv(file)));
        sandbox.write(&format!("cut/{file}.parquet"), parquet(file, ids(file)));
    }
    sandbox.write("types/4.jsonl.gz", gzip(b"\n{\"id\":\"a\",\"more\":true}"));
    sandbox.write("columns/4.csv", "id,m\na,1\n");
    sandbox.write("repeats/4.csv.gz", gzip(format!("id,n\na,1\n{},2\n", key(5)).as_bytes()));
    sandbox.write("cut/4.parquet", &parquet(4, ids(4))[..500]);
    for name in ["types", "columns", "repeats", "cut"] {
        let line = format!("build {name} --key id --shards 3 --workers 1 --to table");
        let alone = sandbox.run(&line);
        let cause = alone.exits(2).stderr.split_once("error: ").unwrap().1;
        assert!(cause.starts_with(&format!("{name}/4.")), "{cause}");
        Hosts::new(&sandbox, 3).run(&line).iter().for_each(|run| run.fails(&[cause]));
    }
}
