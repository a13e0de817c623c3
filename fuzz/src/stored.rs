//! The targets for each stored structure on its own, in memory.

use std::hint::black_box;

use keyship_artifacts::cpu::{AnyCpu, Portable};
use keyship_artifacts::log::LogEntry;
use keyship_artifacts::manifest::Manifest;
use keyship_artifacts::patch::{self, Cursor, EditReader, Patched};
use keyship_artifacts::row::{RowBuffer, RowShape};
use keyship_artifacts::row_data::RowData;
use keyship_artifacts::shard::MemorySink;
use keyship_artifacts::shard::{Entry, Shard, TableCodec, write_shard};
use keyship_artifacts::value::Value;
use keyship_artifacts::{Digest, KeyHash, Quick, Version};

use crate::forge::Sections;

/// How many entries of a shard are read closely.
const SAMPLE: u64 = 24;

/// Takes `value` apart, down to its leaves.
pub(crate) fn read_value(value: Value<'_>) {
    match value {
        Value::List(items) => items.flatten().for_each(read_value),
        Value::Struct(fields) => fields.flatten().for_each(|(_, value)| read_value(value)),
        Value::Map(pairs) => pairs.flatten().flat_map(<[_; 2]>::from).for_each(read_value),
        Value::Decimal(decimal) => drop(black_box((decimal.to_string(), decimal.to_cell(8, 2)))),
        _ => {}
    }
}

fn read_row(codec: &TableCodec, row: &RowData<'_>) {
    for (column, field) in codec.plan.columns.iter().zip(&codec.shape.fields) {
        let value = row.cell(field).and_then(|cell| Value::decode(&column.data_type, cell).ok());
        value.into_iter().for_each(read_value);
        black_box(row.cell_in(field, &mut RowBuffer::default()));
    }
    row.push_value(&codec.shape.value, &mut Vec::new());
}

/// A codec, a key record and a value record.
pub(crate) fn row(bytes: &[u8]) -> Option<()> {
    let mut sections = Sections(bytes);
    let (codec, key, value) = (sections.codec()?, sections.take(), sections.take());
    let row = RowData::borrowed(key, value, codec.shape.value.null_bytes);
    read_row(&codec, &row);
    read_row(&codec, &row.into_owned());
    Some(())
}

/// Looks a key up in each way, and checks that they agree.
fn look_up(shard: &Shard, hash: KeyHash, key: &[u8]) {
    let found = shard.get(hash, key);
    shard.begin(hash);
    for cpu in AnyCpu::all() {
        let mut probe = shard.rank(cpu, hash);
        shard.locate(cpu, &mut probe);
        assert_eq!(shard.finish(&probe, key), found);
        for quick in [shard.get_quickly(cpu, hash, key), shard.finish_quickly(&probe, key)] {
            match quick {
                Quick::Found(row) => {
                    let entry =
                        found.clone().ok().flatten().expect("the general path finds it too");
                    let (row, general) =
                        (RowData::from(row), shard.directory().row(&entry, None, entry.payload));
                    assert!(
                        general.is_ok_and(|it| (it.key(), it.value()) == (row.key(), row.value()))
                    );
                }
                Quick::Absent => assert_eq!(found, Ok(None)),
                Quick::Unsure => {}
            }
        }
    }
    let blocks = shard.directory().blocks(Portable, hash);
    if !blocks.is_empty() {
        black_box(shard.directory().pages_around(shard.directory().span(blocks)).ok());
    }
}

fn read_entry(shard: &Shard, entry: &Entry<'_>) -> Option<()> {
    let (directory, mut key) = (shard.directory(), RowBuffer::default());
    black_box(directory.values(entry).checked_count());
    for value in directory.values(entry).flatten().take(SAMPLE as usize) {
        black_box(directory.stored_bits(Some(entry.key), value));
        directory
            .row_on_demand(entry, None, value)
            .iter()
            .for_each(|row| read_row(directory.codec(), row));
        read_row(directory.codec(), &directory.row(entry, None, value).ok()?);
    }
    directory.push_key(entry.key, &mut key).ok()?;
    look_up(shard, KeyHash::of(&key), &key);
    Some(())
}

/// A codec and a shard.
pub(crate) fn shard(bytes: &[u8]) -> Option<()> {
    let mut sections = Sections(bytes);
    let codec = sections.codec()?;
    let (info, files) = sections.shard(&codec.plan, 0)?;
    let shard = files.open(&codec, &info).ok()?;
    assert!(info.keys <= 8 * bytes.len() as u64, "a pass over the shard would not end");
    black_box(shard.entries().take(2000).count());
    for nth in 0..=SAMPLE {
        look_up(&shard, KeyHash(u64::MAX / SAMPLE * nth), b"absent");
        let rank = info.keys.saturating_sub(1) * nth / SAMPLE;
        black_box(shard.entry_at(rank).ok().and_then(|entry| read_entry(&shard, &entry)));
    }
    shard.check_all().ok()
}

/// A codec, a shard, the new codec, a patch's header, and its edits without their frame.
pub(crate) fn patch(bytes: &[u8]) -> Option<()> {
    let mut sections = Sections(bytes);
    let old_codec = sections.codec()?;
    let (info, files) = sections.shard(&old_codec.plan, 0)?;
    let (old, codec) = (files.open(&old_codec, &info).ok()?, sections.codec()?);
    patch::Header::decode(sections.take().try_into().ok()?, &"patch").ok()?;
    patch::can_patch(&old_codec.plan, &codec.plan).then_some(())?;
    let edits = sections.take();
    let edits = || EditReader::new(edits, "patch".into());
    let checked = edits().check();
    let open = || Ok((Cursor::new(old.directory(), old.entries())?, edits()));
    let (mut rows, mut files) = (Patched { open, list: codec.plan.list }, MemorySink::default());
    let info = write_shard(&codec, 0, &mut rows, &mut files).ok()?;
    assert_eq!(checked, Ok(()), "edits that apply are sound");
    let made = files.open(&codec, &info).expect("a shard that was just written opens");
    assert_eq!(made.entries().map_while(Result::ok).count() as u64, info.keys);
    Some(())
}

/// A manifest.
pub(crate) fn manifest(bytes: &[u8]) -> Option<()> {
    let manifest = Manifest::decode(bytes, Digest::of(bytes), &"manifest").ok()?;
    let (plan, key) = (&manifest.plan, &bytes[..bytes.len() % 64]);
    assert!(plan.routing.shard(key, KeyHash::of(key), plan.shard_count) < plan.shard_count);
    black_box((manifest.rows(), manifest.keys(), manifest.place_type(), RowShape::new(plan)));
    black_box(manifest.parts().iter().map(|part| part.bytes()).max());
    black_box(Vec::from_iter(manifest.visible_columns().iter().map(|it| it.data_type.to_string())));
    assert_eq!(
        Manifest::decode(&manifest.encode(), manifest.digest(), &"").as_ref(),
        Ok(&manifest)
    );
    Some(())
}

/// A log entry, without its checksum.
pub(crate) fn log_entry(bytes: &[u8]) -> Option<()> {
    let decode = |file: &[u8], version| LogEntry::decode(file, version, &"log").ok();
    let version = serde_json::from_slice::<LogEntry>(bytes).map_or(Version(1), |it| it.version);
    black_box(decode(bytes, version));
    let head = format!("{{\"checksum\":\"{}\",\"entry\":", Digest::of(bytes));
    let entry = decode(&[head.as_bytes(), bytes, b"}\n"].concat(), version)?;
    assert_eq!(decode(&entry.encode(), version), Some(entry));
    Some(())
}
