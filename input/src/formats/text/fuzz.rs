//! The check that a fuzzer runs on text splitting.

use bytes::Bytes;
use keyship_artifacts::Result;
use keyship_artifacts::schema::{Column, DataType};

use super::{Lines, TextFile};
use crate::block::{Block, Origin};
use crate::decoder::{CellSource, Decoder, ReadRequest};
use crate::file_bytes::{Backing, FileBytes};
use crate::options::{Escape, Format, Settings};

type Rows = Vec<(Origin, Vec<Vec<u8>>)>;

/// Reads `bytes` as CSV and as TSV, under each kind of escape, whole and in splits of several sizes.
///
/// # Panics
/// If the size of the splits changes the rows or the error.
pub fn check_text_splitting(bytes: &[u8]) {
    let (bytes, len) = (Bytes::copy_from_slice(bytes), bytes.len() as u64);
    let source = FileBytes { name: "fuzz".into(), len, backing: Backing::Memory(bytes.clone()) };
    let escapes =
        [Escape::Backslash, Escape::Postgres].map(|escape| (Format::Csv, true, Some(escape)));
    let plain = [(Format::Csv, false, None), (Format::Csv, true, None), (Format::Tsv, true, None)];
    let has_backslash = bytes.contains(&b'\\');
    for (format, no_header, escape) in
        plain.into_iter().chain(escapes.into_iter().filter(|_| has_backslash))
    {
        let settings = Settings { no_header, escape, ..Settings::default() };
        let opened =
            TextFile::open(&source, bytes.clone(), Some(format), &settings, &[], &mut Vec::new());
        let Ok(Some(mut text)) = opened else { continue };
        // A hint goes by the bytes around a fault, of which a split has fewer.
        let without_hint = |error: keyship_artifacts::Error| {
            error.to_string().split("; if ").next().map(String::from)
        };
        let read_all = |text: &TextFile| read_all(text).map_err(without_hint);
        let whole = read_all(&text);
        for size in [1, 2, 3, 7, 16, 61].map(|size| size + len / 128) {
            text.lines = Lines::new(text.lines.dialect, text.lines.body.clone(), size);
            assert_eq!(read_all(&text), whole, "in splits of {size} bytes, {escape:?}");
        }
    }
}

fn read_all(text: &TextFile) -> Result<Rows> {
    let columns: Vec<_> = text.names.iter().map(|name| Column::new(name, DataType::Text)).collect();
    let sources: Vec<_> = (0..columns.len()).map(CellSource::Field).collect();
    let request = ReadRequest { columns: &columns, sources: &sources, ..ReadRequest::default() };
    let (mut rows, mut block) = (Vec::new(), Block::default());
    for split in text.splits(&sources) {
        let mut reader = text.reader(&split, request)?;
        while reader.next(&mut block)? {
            rows.extend((0..block.rows()).map(|row| {
                let cell = |column| block.cell(row, column).unwrap_or_default().to_vec();
                (block.origin(row), (0..columns.len()).map(cell).collect())
            }));
        }
    }
    Ok(rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_size_of_splits_changes_neither_rows_nor_errors() {
        let fields =
            ["", "a", "5\"", "\"\"", "\",\"", "\"\n\"", "\"a,b\nc,d\n\"", "\"\"\"\n,\"\"\"", "é"];
        let escaped = [r#""\"""#, r#""\\""#, "\"\\\",\n\"", r"\,", "\\\n", r"\\", r"\N"];
        let mut random = fastrand::Rng::with_seed(7);
        for case in 0..600 {
            let newline = random.choice(["\n", "\r\n", "\r"]).unwrap();
            let mut text = Vec::new();
            for _ in 0..random.usize(1..8) {
                let some = if case % 4 < 2 || random.bool() { &fields[..] } else { &escaped };
                let row = [(); 2].map(|()| *random.choice(some).unwrap()).join(",");
                text.extend(row.bytes().chain(newline.bytes()));
            }
            if case % 2 == 1 {
                let at = random.usize(..text.len());
                text[at] = random.choice(*b"\",\n\r\xe9x").unwrap();
            }
            check_text_splitting(&text);
        }
    }
}
