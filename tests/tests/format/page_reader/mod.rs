//! A second reader, written from `docs/format.md` alone, which shows that the page is enough.
//!
//! It shares no code with keyship, and must not: when it disagrees with a table, mend the page and
//! then follow the page. It is slow, and it panics at whatever it does not expect.

mod bytes;
mod index;
mod offsets;
mod records;
mod shard;

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::Value;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

pub(crate) use bytes::digest;
use bytes::{Bytes, little, number, product};
pub(crate) use records::from_pieces;
use records::{Cells, Fields, cell, value};
use shard::{Entry, Shard};

/// The entries of a table's log, oldest first, checked one by one and as a chain.
pub(crate) fn log(root: &Path) -> Vec<Value> {
    let (mut entries, mut previous) = (vec![], Value::Null);
    while let Ok(file) = std::fs::read(root.join(format!("log/{:020}.json", entries.len() + 1))) {
        let text = &file[r#"{"checksum":"","entry":"#.len() + 32..file.len() - 2];
        let whole: Value = serde_json::from_slice(&file).unwrap();
        let entry = &whole["entry"];
        assert_eq!(whole["checksum"], digest(text));
        assert_eq!((number(&entry["format"]), number(&entry["version"])), (1, entries.len() + 1));
        assert_eq!(entry["previous"], previous);
        previous = digest(&file).into();
        entries.push(entry.clone());
    }
    entries
}

/// The text that `plan` has in the manifest `file`.
fn as_it_stands<'a>(plan: &Value, file: &'a str) -> &'a str {
    let mut plans = file.match_indices(r#""plan":"#).map(|(at, name)| &file[at + name.len()..]);
    let found = plans.find_map(|text| {
        let mut values = serde_json::Deserializer::from_str(text).into_iter::<Value>();
        (values.next()?.ok()? == *plan).then(|| &text[..values.byte_offset()])
    });
    found.unwrap()
}

pub(crate) struct Table {
    pub manifest: Value,
    pub shards: Vec<Shard>,
    key: Fields,
    value: Fields,
    codebook: Vec<Vec<Vec<u8>>>,
    indexes: Vec<(usize, Table)>,
    links: Vec<(usize, Table)>,
    /// The keys that were set, and those that were deleted.
    overlay: Option<Box<[Table; 2]>>,
}

impl Table {
    /// Opens the manifest with the digest `id`, and all that it names.
    pub(crate) fn open(root: &Path, id: &Value) -> Self {
        let file =
            std::fs::read(root.join(format!("manifests/{}.json", id.as_str().unwrap()))).unwrap();
        assert_eq!(digest(&file), *id);
        Self::of(root, serde_json::from_slice(&file).unwrap(), str::from_utf8(&file).unwrap())
    }

    /// `manifest` is all or a part of `file`.
    fn of(root: &Path, manifest: Value, file: &str) -> Self {
        let plan = &manifest["plan"];
        let each = |json: &Value| json.as_array().cloned().unwrap_or_default().into_iter();
        let is_newer = manifest.get("overlay").is_some()
            || plan["compress_level"] == "max"
            || each(&manifest["links"]).any(|link| link["manifest"]["format"] == 2);
        assert_eq!(manifest["format"], if is_newer { 2 } else { 1 });
        let plan_digest = digest(as_it_stands(plan, file).as_bytes());
        let key: Vec<usize> = each(&plan["key"]).map(|column| number(&column)).collect();
        let value = Fields::new(
            plan,
            (0..each(&plan["columns"]).len()).filter(|column| !key.contains(column)),
        );
        let attached = |name: &str| {
            each(&manifest[name])
                .map(|it| (number(&it["column"]), Self::of(root, it["manifest"].clone(), file)))
                .collect()
        };
        let open = |(nth, described): (usize, Value)| {
            let shard = Shard::open(root, plan, &described, value.nulls_size());
            assert!(shard.header["number"] == nth && shard.header["plan"] == plan_digest);
            shard
        };
        let shards = each(&manifest["shards"]).enumerate().map(open).collect();
        Self {
            shards,
            key: Fields::new(plan, key.into_iter()),
            value,
            codebook: plan
                .get("codebook")
                .map_or(vec![], |it| records::codebook(&shard::file(root, it, "meta"))),
            indexes: attached("indexes"),
            links: attached("links"),
            overlay: manifest.get("overlay").map(|overlay| {
                Box::new(
                    ["rows", "deleted"].map(|name| Self::of(root, overlay[name].clone(), file)),
                )
            }),
            manifest,
        }
    }

    fn columns(&self) -> &[Value] {
        self.manifest["plan"]["columns"].as_array().unwrap()
    }

    fn key_columns(&self) -> impl Iterator<Item = usize> {
        self.manifest["plan"]["key"].as_array().unwrap().iter().map(number)
    }

    fn route(&self, record: &[u8]) -> &Shard {
        const M: u64 = 0x9e37_79b9_7f4a_7c15;
        let fold = |x: u64| product(x, M).0 ^ product(x, M).1;
        let plan = &self.manifest["plan"];
        let positions = plan["routing"]["words"].as_array().unwrap().iter().map(number);
        let state = match positions
            .map(|at| record.get(at..at + 8).map(little))
            .collect::<Option<Vec<_>>>()
        {
            Some(words) if !words.is_empty() => words
                .iter()
                .fold(product(record.len() as u64, M).1, |state, word| fold(state ^ word)),
            _ => xxh3_64(record),
        };
        &self.shards[product(
            fold(state ^ 0x243f_6a88_85a3_08d3),
            number(&plan["shard_count"]) as u64,
        )
        .0 as usize]
    }

    /// The rows of an entry. In a keyless table their key columns are null.
    fn rows(&self, shard: &Shard, (key, values): &Entry) -> Vec<Cells> {
        let codings = &shard.header["layout"]["codings"];
        let mut cells = vec![None; self.columns().len()];
        if self.manifest["plan"]["keyless"].is_null() {
            self.key.read(&[], key, codings, &self.codebook, &mut cells);
        }
        let row = |stored: &&[u8]| {
            let (nulls, rest) = stored.split_at(shard.nulls_size);
            self.value.read(nulls, rest, codings, &self.codebook, &mut cells);
            cells.clone()
        };
        values.iter().map(row).collect()
    }

    /// The rows of the key whose parts these are.
    pub(crate) fn get(&self, key: &[Value]) -> Vec<Cells> {
        let mut cells = vec![None; self.columns().len()];
        for (column, part) in self.key_columns().zip(key) {
            cells[column] = Some(cell(&self.columns()[column]["type"], part));
        }
        let record = self.key.write(&cells);
        self.overlaid(&record).unwrap_or_else(|| self.in_shards(record))
    }

    /// The rows that the overlay has for a key record, unless it leaves that key to the base.
    fn overlaid(&self, record: &[u8]) -> Option<Vec<Cells>> {
        let [set, deleted] =
            self.overlay.as_ref()?.each_ref().map(|it| it.in_shards(record.into()));
        assert!(set.is_empty() || deleted.is_empty());
        (set.len() + deleted.len() > 0).then_some(set)
    }

    /// Those of the base's `rows` that still stand, and what `find` finds in the overlay's.
    fn through_overlay(
        &self,
        mut rows: Vec<Cells>,
        find: impl Fn(&Self) -> Vec<Cells>,
    ) -> Vec<Cells> {
        if let Some([set, _]) = self.overlay.as_deref() {
            rows.retain(|row| self.overlaid(&self.key.write(row)).is_none());
            rows.extend(find(set));
        }
        rows
    }

    /// Checks what the page says of an overlay's plans, of where its keys are, and of its counts.
    pub(crate) fn check_overlay(&self) {
        let Some([set, deleted]) = self.overlay.as_deref() else { return };
        let mut plan = self.manifest["plan"].clone();
        (plan["shard_count"], plan["index"]) = (set.shards.len().into(), "fast".into());
        assert_eq!(set.manifest["plan"], plan);
        plan["columns"] = self.key_columns().map(|at| self.columns()[at].clone()).collect();
        (plan["key"], plan["list"]) = ((0..self.key_columns().count()).collect(), false.into());
        let is_kept = |name: &str| !["codebook", "compress_level"].contains(&name);
        plan.as_object_mut().unwrap().retain(|name, _| is_kept(name));
        assert_eq!(deleted.manifest["plan"], plan);
        assert!(set.links.is_empty() && deleted.links.is_empty() && deleted.indexes.is_empty());

        let records =
            |table: &Self| Vec::from_iter(table.scan().iter().map(|it| table.key.write(it)));
        let (rows, changed) = (records(self), [records(set), records(deleted)].concat());
        for record in &changed {
            let [under, over] = [self, set].map(|it| number(&it.route(record).header["number"]));
            assert_eq!(under / (self.shards.len() / set.shards.len()), over);
        }
        assert!(records(deleted).into_iter().all(|record| !self.in_shards(record).is_empty()));
        for (shard, counts) in
            self.shards.iter().zip(self.manifest["overlay"]["counts"].as_array().unwrap())
        {
            let is_own = |record: &&Vec<u8>| std::ptr::eq(self.route(record), shard);
            let keys = |all: &[Vec<u8>]| BTreeSet::from_iter(all.iter().filter(is_own)).len();
            let counted = [rows.iter().filter(is_own).count(), keys(&rows), keys(&changed)];
            assert_eq!(counted, ["rows", "keys", "changed"].map(|name| number(&counts[name])));
        }
    }

    /// Itself, and the two tables of its overlay: all that patches are written for.
    pub(crate) fn patched_tables(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(self.overlay.iter().flat_map(|both| both.iter()))
    }

    fn in_shards(&self, record: Vec<u8>) -> Vec<Cells> {
        let shard = self.route(&record);
        let mut blocks = shard.candidates(xxh3_64(&record));
        let Some(bits) = self.manifest["plan"]["keyless"].as_u64() else {
            let mut entries =
                blocks.flat_map(|block| shard.block(block)).map(|entry| self.rows(shard, &entry));
            return entries.find(|rows| self.key.write(&rows[0]) == record).unwrap_or_default();
        };
        let signature = (u128::from(xxh3_64_with_seed(&record, 1)) % (1 << bits)) as u64;
        let several = blocks.len() > 1;
        let rank =
            blocks.find(|&rank| !several || shard.overflow.contains(&(rank, record.clone())));
        let entry = rank
            .map(|rank| shard.block(rank).remove(0))
            .filter(|entry| little(entry.0) == signature);
        entry.map_or(vec![], |entry| self.rows(shard, &entry))
    }

    fn entries(&self, shard: &Shard) -> Vec<Vec<Cells>> {
        (0..shard.blocks())
            .flat_map(|block| shard.block(block))
            .map(|entry| self.rows(shard, &entry))
            .collect()
    }

    pub(crate) fn scan(&self) -> Vec<Cells> {
        let rows = self.shards.iter().flat_map(|shard| self.entries(shard)).flatten();
        self.through_overlay(rows.collect(), Self::scan)
    }

    fn at(&self, place: usize) -> Vec<Cells> {
        let (rank, shard) = (place / self.shards.len(), &self.shards[place % self.shards.len()]);
        self.rows(shard, &shard.block(rank / shard.block_keys)[rank % shard.block_keys])
    }

    /// The rows that have `sought` in the indexed column `name`.
    pub(crate) fn get_by(&self, name: &str, sought: &Value) -> Vec<Cells> {
        let (column, index) =
            self.indexes.iter().find(|it| self.columns()[it.0]["name"] == name).unwrap();
        let places = index.get(std::slice::from_ref(sought)).into_iter().flatten().flatten();
        let rows = places.flat_map(|place| self.at(little(&place) as usize));
        let cell = Some(cell(&self.columns()[*column]["type"], sought));
        let rows = rows.filter(|row| row[*column] == cell).collect();
        self.through_overlay(rows, |set| set.get_by(name, sought))
    }

    /// A row as a JSON object, with keys in place of links.
    pub(crate) fn json(&self, row: &Cells) -> Value {
        let field = |(at, column): (usize, &Value)| {
            let stored = value(&column["type"], row[at].as_deref());
            let link = self.links.iter().find(|link| link.0 == at);
            (
                column["name"].as_str().unwrap().to_owned(),
                link.map_or(stored.clone(), |link| link.1.keys_at(&stored)),
            )
        };
        self.columns().iter().enumerate().map(field).collect()
    }

    fn keys_at(&self, places: &Value) -> Value {
        match places {
            Value::Null => Value::Null,
            Value::Array(places) => places.iter().map(|place| self.keys_at(place)).collect(),
            place => {
                let column = self.key_columns().next().unwrap();
                value(&self.columns()[column]["type"], self.at(number(place))[0][column].as_deref())
            }
        }
    }

    /// Applies the patch from this table's shard `at` to that of `next`, and checks what comes out.
    /// Returns the kind of each edit.
    pub(crate) fn check_patch(&self, next: &Table, at: usize, patch: &[u8]) -> Vec<usize> {
        let mut patch = Bytes(patch.strip_prefix(b"KEYSHIPP").unwrap());
        patch.take(4);
        for table in [self, next] {
            let id = u128::from_le_bytes(patch.take(16).try_into().unwrap());
            assert_eq!(format!("{id:032x}"), table.manifest["shards"][at]["meta"]["digest"]);
        }
        let edits = zstd::decode_all(patch.rest()).unwrap();
        let (mut edits, mut old, mut new) =
            (Bytes(&edits), self.entries(&self.shards[at]).into_iter(), vec![]);
        let mut kinds = vec![];
        loop {
            let edit = edits.varint();
            kinds.push(edit & 3);
            let (n, mut cells) = (edit >> 2, vec![None; self.columns().len()]);
            let mut rows = match edit & 3 {
                0 if n == 0 => break,
                0 | 1 => {
                    new.extend(old.by_ref().take(n).filter(|_| edit & 3 == 0));
                    continue;
                }
                2 => {
                    self.key.read(&[], edits.take(n), &Value::Null, &[], &mut cells);
                    vec![]
                }
                _ => {
                    let rows = old.next().unwrap();
                    cells.clone_from(&rows[0]);
                    rows[..n].to_vec()
                }
            };
            for record in edits.items() {
                let (nulls, rest) = record.split_at(self.value.nulls_size());
                self.value.read(nulls, rest, &Value::Null, &[], &mut cells);
                rows.push(cells.clone());
            }
            new.push(rows);
        }
        assert!(edits.0.is_empty() && old.next().is_none());
        assert_eq!(new, next.entries(&next.shards[at]));
        kinds
    }
}
