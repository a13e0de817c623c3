//! The check that a fuzzer runs on whole files of every format.

use bytes::Bytes;
use keyship_artifacts::Result;
use keyship_artifacts::schema::{Column, DataType, TimeUnit};
use keyship_artifacts::value::Value;

use super::Unpacker;
use crate::block::Block;
use crate::decoder::{CellSource, FileSchema, ReadRequest};
use crate::file_bytes::{Backing, FileBytes};
use crate::options::{DebeziumColumns, Settings};
use crate::spool::Spool;

/// A few bytes can stand for any number of null rows, so reading stops here.
const MOST_BLOCKS: usize = 16;

/// Reads `bytes` as whatever they seem to be, and else as Debezium's events. Returns whether
/// either went well.
///
/// # Panics
/// If a reader makes a cell that is not of its column's type.
pub fn check_input_file(bytes: &[u8]) -> bool {
    let debezium = Some(DebeziumColumns { sequence: Some("source.lsn".into()) });
    let [as_it_seems, as_events] =
        [None, debezium].map(|debezium| read(bytes, &Settings { debezium, ..Settings::default() }));
    as_it_seems.is_ok() || as_events.is_ok()
}

fn read(bytes: &[u8], settings: &Settings) -> Result<()> {
    let (backing, scratch) = (Backing::Memory(Bytes::copy_from_slice(bytes)), std::env::temp_dir());
    let file = FileBytes { name: "fuzz".into(), len: bytes.len() as u64, backing };
    let mut unpacker = Unpacker::new(Spool::new(&scratch));
    let Some(decoder) = super::open(file, settings, &["id"], &mut unpacker, &mut Vec::new())?
    else {
        return Ok(());
    };
    let columns: Vec<Column> = match decoder.schema() {
        FileSchema::Header { names, .. } => {
            names.iter().map(|name| Column::new(name, DataType::Text)).collect()
        }
        FileSchema::Typed(columns) => {
            let typed = columns.iter().map_while(|column| {
                Some(Column::new(&column.name, column.data_type.clone().ok()?))
            });
            typed.collect()
        }
        FileSchema::InRows => vec![
            Column::new("id", DataType::Int64),
            Column::new("day", DataType::Date),
            Column::new("at", DataType::Timestamp { unit: TimeUnit::Microsecond, zone: None }),
            Column::new("price", DataType::Decimal { precision: 9, scale: 2 }),
            Column::new("times", DataType::List(DataType::Time(TimeUnit::Microsecond).into())),
        ],
    };
    let sources: Vec<_> = (0..columns.len()).map(CellSource::Field).collect();
    let request = ReadRequest { columns: &columns, sources: &sources, ..ReadRequest::default() };
    let (mut block, mut blocks) = (Block::default(), 0);
    for split in decoder.splits(&sources).iter().filter(|_| !columns.is_empty()) {
        let mut reader = decoder.reader(split, request)?;
        while blocks < MOST_BLOCKS && reader.next(&mut block)? {
            blocks += 1;
            for (at, column) in columns.iter().enumerate() {
                let is_sound = |row| Value::decode(&column.data_type, block.cell(row, at)).is_ok();
                assert!((0..block.rows()).all(is_sound), "a cell is no {}", column.data_type);
            }
        }
    }
    Ok(())
}
