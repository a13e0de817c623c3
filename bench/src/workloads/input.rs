//! A workload as a file for `keyship build`: TSV for text, Parquet for the rest.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::Result;
use parquet::data_type::{FixedLenByteArray, FixedLenByteArrayType, FloatType, Int64Type};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::{SerializedColumnWriter, SerializedFileWriter};
use parquet::schema::parser::parse_message_type;

use super::{FEATURES, ITEM_BYTES, Kind, Source, Workload};
use crate::cache;

/// About what DuckDB writes.
const ROW_GROUP: usize = 1 << 17;

/// A file with the columns `key` and `value`, and the flags that reading it takes.
pub struct Input {
    pub path: PathBuf,
    pub flags: &'static [&'static str],
}

impl Input {
    pub fn tsv(path: PathBuf) -> Self {
        Self { path, flags: &["--columns", "key,value"] }
    }
}

impl Workload {
    /// The input file, written on first use.
    pub fn input(&self) -> Result<Input> {
        if let Source::Lines(lines) = &self.source {
            return Ok(Input::tsv(lines.path.clone()));
        }
        let folder = self.folder.join("input");
        if self.key == Kind::Text {
            let path = folder.join("rows.tsv");
            cache::keep(&folder, &self.recipe, |_| self.write_tsv(&path))?;
            return Ok(Input::tsv(path));
        }
        let path = folder.join("rows.parquet");
        cache::keep(&folder, &self.recipe, |_| self.write_parquet(&path))?;
        Ok(Input { path, flags: &[] })
    }

    pub fn write_tsv(&self, path: &Path) -> Result<()> {
        let mut out = BufWriter::with_capacity(1 << 20, File::create(path)?);
        self.each(|key, value| {
            Ok([key, b"\t", value, b"\n"].iter().try_for_each(|part| out.write_all(part))?)
        })?;
        Ok(out.flush()?)
    }

    fn write_parquet(&self, path: &Path) -> Result<()> {
        let schema =
            format!("message rows {{ {} {} }}", field("key", self.key), field("value", self.value));
        let properties = WriterProperties::builder()
            .set_dictionary_enabled(false)
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .build();
        let schema = parse_message_type(&schema)?.into();
        let mut file = SerializedFileWriter::new(File::create(path)?, schema, properties.into())?;
        let step = if self.value == Kind::Embedding { ROW_GROUP / 16 } else { ROW_GROUP };
        for start in (0..self.rows).step_by(step) {
            let (mut group, mut nth) = (file.next_row_group()?, 0);
            while let Some(mut column) = group.next_column()? {
                self.write_column(&mut column, nth, start..self.rows.min(start + step))?;
                column.close()?;
                nth += 1;
            }
            group.close()?;
        }
        file.close()?;
        Ok(())
    }

    fn write_column(
        &self,
        column: &mut SerializedColumnWriter,
        nth: usize,
        rows: Range<usize>,
    ) -> Result<()> {
        let is_key = nth == 0;
        let kind = if is_key { self.key } else { self.value };
        let (mut integers, mut items, mut repeats) = (Vec::new(), Vec::new(), Vec::new());
        let mut floats = Vec::new();
        self.visit(rows, |key, value| {
            let cell = if is_key { key } else { value };
            if kind == Kind::Integer {
                integers.push(i64::from_le_bytes(cell.try_into()?));
                return Ok(());
            }
            if matches!(kind, Kind::Features | Kind::Embedding) {
                let cell = if kind == Kind::Features { &cell[4 * (nth - 1)..][..4] } else { cell };
                floats.extend(cell.as_chunks().0.iter().copied().map(f32::from_le_bytes));
                repeats.extend((0..cell.len() / 4).map(|position| i16::from(position > 0)));
                return Ok(());
            }
            for (position, item) in cell.chunks(ITEM_BYTES).enumerate() {
                items.push(FixedLenByteArray::from(item.to_vec()));
                repeats.push(i16::from(position > 0));
            }
            Ok(())
        })?;
        let defined = vec![1; repeats.len()];
        let is_list = matches!(kind, Kind::Items | Kind::Embedding);
        let (defined, repeats) = is_list.then_some((&defined[..], &repeats[..])).unzip();
        match kind {
            Kind::Integer => column.typed::<Int64Type>().write_batch(&integers, None, None),
            Kind::Features | Kind::Embedding => {
                column.typed::<FloatType>().write_batch(&floats, defined, repeats)
            }
            _ => column.typed::<FixedLenByteArrayType>().write_batch(&items, defined, repeats),
        }?;
        Ok(())
    }
}

fn field(name: &str, kind: Kind) -> String {
    let item = format!("required fixed_len_byte_array({ITEM_BYTES})");
    let list = |item: &str| {
        format!("required group {name} (LIST) {{ repeated group list {{ {item} element; }} }}")
    };
    match kind {
        Kind::Integer => format!("required int64 {name} (INTEGER(64, false));"),
        Kind::Item => format!("{item} {name};"),
        Kind::Items => list(&item),
        Kind::Features => FEATURES.map(|name| format!("required float {name};")).concat(),
        Kind::Embedding => list("required float"),
        Kind::Text => unreachable!("text workloads are written as TSV"),
    }
}
