//! `float16`, alone and in lists: a number is rounded to one only where `--type` asks for it.

use std::sync::Arc;

use arrow_array::types::{Float32Type, Float64Type};
use arrow_array::{ArrayRef, Float64Array, Int64Array, ListArray, RecordBatch};
use arrow_ipc::writer::FileWriter;
use keyship_tests::Sandbox;
use serde_json::json;

const TYPES: &str = "--type id=int64 --type one=float16 --type many=list<float16>";

fn write_arrow(sandbox: &Sandbox, name: &str, one: f64, many: ListArray) {
    let columns: [(_, ArrayRef); 3] = [
        ("id", Arc::new(Int64Array::from(vec![1]))),
        ("one", Arc::new(Float64Array::from(vec![one]))),
        ("many", Arc::new(many)),
    ];
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let mut writer = FileWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    writer.write(&batch).unwrap();
    sandbox.write(name, writer.into_inner().unwrap());
}

/// The same row in each kind of file.
fn files(sandbox: &Sandbox, one: f64, many: [f64; 3]) -> [&'static str; 4] {
    sandbox.write("in.csv", format!("id,one,many\n1,{one},\"{many:?}\"\n"));
    sandbox.write("in.jsonl", json!({"id": 1, "one": one, "many": many}).to_string());
    let wide = ListArray::from_iter_primitive::<Float64Type, _, _>([Some(many.map(Some))]);
    write_arrow(sandbox, "wide.arrow", one, wide);
    let narrow = [Some(many.map(|number| Some(number as f32)))];
    write_arrow(
        sandbox,
        "narrow.arrow",
        one,
        ListArray::from_iter_primitive::<Float32Type, _, _>(narrow),
    );
    ["in.csv", "in.jsonl", "wide.arrow", "narrow.arrow"]
}

#[test]
fn a_number_takes_the_nearest_float16_in_every_format_when_asked() {
    let sandbox = Sandbox::new();
    for file in files(&sandbox, 0.1, [-1.0 / 3.0, 2049.0002, 1e-9]) {
        let info =
            sandbox.run(&format!("build {file} --key id --to t-{file} --json {TYPES}")).ok().json();
        assert_eq!(info["bytes"]["data"], 8 + 2 + 1 + 3 * 2, "{file}");
        let table = keyship_reader::Table::open(sandbox.path(&format!("t-{file}"))).unwrap();
        let row = table.get(1).unwrap().unwrap();
        assert_eq!(row.get("one"), Ok(1638.0_f32 / 16384.0), "{file}");
        assert_eq!(row.get("many"), Ok(vec![-1365.0_f32 / 4096.0, 2050.0, 0.0]), "{file}");
    }
}

#[test]
fn a_number_that_is_too_large_for_a_float16_is_refused() {
    let sandbox = Sandbox::new();
    for (one, many) in [(70_000.0, [0.0; 3]), (0.0, [1.0, -70_000.0, 2.0])] {
        for file in files(&sandbox, one, many) {
            let run = sandbox.run(&format!("build {file} --key id --to t {TYPES}"));
            run.fails(&[file, "70000", "out of range for a float16"]);
        }
    }
}

#[test]
fn an_update_rounds_only_if_it_asks_to() {
    let sandbox = Sandbox::new();
    files(&sandbox, 0.5, [0.0; 3]);
    sandbox.run(&format!("build in.csv --key id --to t {TYPES}")).ok();
    for file in files(&sandbox, 0.5, [0.1, 0.0, 0.0]) {
        for asked in ["", "--type one=float16"] {
            let run = sandbox.run(&format!("update t {file} {asked}"));
            run.fails(&[file, "to round it, pass --type", "float16"]);
        }
        sandbox.run(&format!("update t {file} {TYPES}")).ok();
    }
}
