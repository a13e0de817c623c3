//! The targets for the codings of compressed rows: one feeds the decoder of pieces, and one checks
//! that any codebook packs any row so that every decoder gives it back.

use keyship_artifacts::compress::Pieces;
use keyship_artifacts::row::{RecordShape, RowBuffer};
use keyship_artifacts::row_data::RowData;
use keyship_artifacts::shard::{MemorySink, SortedRow, SortedRows, write_shard};
use keyship_artifacts::{KeyHash, Result};

use crate::forge::Sections;

/// A byte that chooses the width of codes; pieces, one a line; and codes.
pub(crate) fn pieces(bytes: &[u8]) -> Option<()> {
    let (&width, bytes) = bytes.split_first()?;
    let mut sections = Sections(bytes);
    let given = sections.take().split(|&byte| byte == b'\n').filter(|piece| !piece.is_empty());
    let filling = std::iter::repeat_n(&b"filling"[..], (256 << (width % 8)) - 256);
    let (pieces, codes) = (Pieces::new(given.chain(filling))?, sections.take());
    let mut text = RowBuffer::default();
    let decoded = pieces.decode(codes, &mut text);
    assert_eq!(pieces.stand_for(codes, &text) == Some(true), decoded.is_some());
    decoded?;
    if let Some(last) = text.last_mut() {
        *last ^= 1;
        assert_eq!(pieces.stand_for(codes, &text), Some(false));
    }
    Some(())
}

/// A key record and a value record for each row, in the order of a shard.
struct Rows(Vec<(KeyHash, Vec<u8>, Vec<u8>)>);

impl SortedRows for Rows {
    fn for_each(&mut self, mut visit: impl FnMut(SortedRow<'_>) -> Result<bool>) -> Result<()> {
        for (hash, key, value) in &self.0 {
            if !visit(SortedRow { hash: *hash, key, value, repeats_key: false })? {
                break;
            }
        }
        Ok(())
    }
}

/// The record that a writer would make of the cells of `row`, unless it is malformed.
fn well_formed(shape: &RecordShape, row: &RowData<'_>) -> Option<Vec<u8>> {
    let cells = shape.fields.iter().map(|field| row.cell(field)).collect::<Option<Vec<_>>>()?;
    let (mut cells, mut record) = (cells.into_iter(), Vec::new());
    shape.encode(&mut record, |_| cells.next().flatten()).then_some(record)
}

/// A codec, and then key records and value records in turn.
pub(crate) fn round_trip(bytes: &[u8]) -> Option<()> {
    let mut sections = Sections(bytes);
    let codec = sections.codec().filter(|codec| codec.plan.keyless.is_none())?;
    let (shape, mut rows) = (&codec.shape, Vec::new());
    while !sections.0.is_empty() {
        let row = RowData::borrowed(sections.take(), sections.take(), shape.value.null_bytes);
        let records = well_formed(&shape.key, &row).zip(well_formed(&shape.value, &row));
        rows.extend(records.map(|(key, value)| (KeyHash::of(&key), key, value)));
    }
    rows.sort();
    rows.dedup_by(|a, b| a.1 == b.1);
    let (mut rows, mut files) = (Rows(rows), MemorySink::default());
    let info = write_shard(&codec, 0, &mut rows, &mut files).expect("any row can be written");
    let shard = files.open(&codec, &info).expect("a shard that was just written opens");
    let (directory, mut scratch) = (shard.directory(), RowBuffer::default());
    for (hash, key, value) in &rows.0 {
        let entry = shard.get(*hash, key).unwrap().expect("a key that was written is found");
        assert!(
            rows.0.iter().all(|other| directory.has_key(&entry, &other.1) == Ok(other.1 == *key))
        );
        let stored = directory.values(&entry).next().flatten().unwrap();
        let expected = RowData::borrowed(key, value, shape.value.null_bytes);
        for row in
            [directory.row(&entry, None, stored), directory.row_on_demand(&entry, None, stored)]
        {
            let row = row.unwrap();
            for field in &shape.fields {
                assert_eq!(row.cell_in(field, &mut scratch), expected.cell(field));
                assert_eq!(row.cell(field), expected.cell(field));
            }
            assert_eq!(row.into_owned().value().1, expected.value().1);
        }
    }
    Some(())
}
