//! The target for a whole table in a folder, read through the public reader, with its indexes and
//! links.

use std::fs;
use std::hint::black_box;
use std::path::Path;

use keyship_artifacts::log::{LogEntry, Reason};
use keyship_artifacts::manifest::{Manifest, ShardFile};
use keyship_artifacts::{Digest, FIRST_FORMAT, Version, paths};
use keyship_reader::{Row, Table, Value};

use crate::forge::Sections;
use crate::stored::read_value;

const SAMPLE: usize = 12;

fn write(root: &Path, name: &str, bytes: &[u8]) {
    let path = root.join(name);
    fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, bytes)).unwrap();
}

/// Takes the codebook, the shards, the attached tables and then the overlay of `manifest`, and stores them.
fn store(root: &Path, manifest: &mut Manifest, sections: &mut Sections<'_>) -> Option<()> {
    let codebook = sections.codebook(&mut manifest.plan);
    if let Some(info) = &manifest.plan.codebook {
        write(root, &paths::shard_file(info.id(), ShardFile::Meta), codebook);
    }
    for (number, listed) in (0..).zip(&mut manifest.shards) {
        let (info, files) = sections.shard(&manifest.plan, number)?;
        for (file, _) in info.files() {
            write(root, &paths::shard_file(info.id(), file), &files.0[&file]);
        }
        *listed = info;
    }
    let mut attached = manifest.indexes.iter_mut().chain(&mut manifest.links);
    attached.try_for_each(|table| store(root, &mut table.manifest, sections))?;
    let mut overlay = manifest.overlay.iter_mut().flat_map(|it| [&mut it.rows, &mut it.deleted]);
    overlay.try_for_each(|table| store(root, table, sections))
}

fn read_row(table: &Table, row: &Row<'_>) {
    for column in table.columns() {
        let name = column.name.as_str();
        black_box((row.get::<i64>(name).ok(), row.get::<Vec<Option<&str>>>(name).ok()));
        black_box(row.follow(name).map(|rows| format!("{rows:?}")).ok());
        if let Ok(value) = row.get::<Value>(name) {
            black_box(table.get_by(name, &value).map(Iterator::count).ok());
            read_value(value);
        }
    }
    let part =
        |column: &keyship_reader::Column| row.get(column.name.as_str()).unwrap_or(Value::Int(1));
    let key: Vec<Value> = table.key_columns().map(part).collect();
    black_box((table.get(&key[..]).ok(), table.get_all(&key[..]).map(Iterator::count).ok()));
    black_box(table.get_many([&key[..]; 2]).count());
    black_box(table.take([&key[..]; 2], table.columns().iter().map(|it| &it.name)).ok());
    black_box(row.clone().with_link_keys().and_then(|row| row.with_key(&key[..])).ok());
    black_box(row.write_json(&mut Vec::new()).ok());
}

/// A manifest, and all that it names.
pub(crate) fn table(bytes: &[u8]) -> Option<()> {
    let mut sections = Sections(bytes);
    let mut manifest: Manifest = serde_json::from_slice(sections.take()).ok()?;
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path();
    store(root, &mut manifest, &mut sections)?;
    let entry = LogEntry {
        format: FIRST_FORMAT,
        version: Version(1),
        table_id: Digest(0),
        commit_id: Digest(0),
        previous: None,
        manifest: manifest.digest(),
        created_ms: u64::MAX,
        reason: Reason::Build,
        held: false,
        routing: None,
        patches: Vec::new(),
        sequence: None,
        applied: Vec::new(),
    };
    write(root, &paths::manifest(entry.manifest), &manifest.encode());
    write(root, &paths::log_entry(entry.version), &entry.encode());

    let table = Table::options().hot_keys(bytes.len() % 2 * 65536).open(root).ok()?;
    black_box((table.created(), table.row_count()));
    for shard in 0..table.shard_count() {
        table.scan_shard(shard).flatten().take(SAMPLE).for_each(|row| read_row(&table, &row));
    }
    black_box(table.scan_keys(table.key_count() / 2).take(SAMPLE).count());
    table.warm().ok()
}
