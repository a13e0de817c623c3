//! The data sets. Any row can be had by its number, so none needs to be held in memory.

mod contents;
mod generated;
mod input;
mod probes;

use std::cell::OnceCell;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Result, bail};

use crate::options::Options;
pub use contents::HOW_TO_GET_CONTENTS;
pub use generated::mix;
pub use input::Input;
pub use probes::{ABSENT, Probe, Probes, fingerprint};

pub const NAMES: [&str; 8] =
    ["ids", "urls", "contents", "documents", "features", "embeddings", "hash-items", "item-hash"];

pub const ITEM_BYTES: usize = 10;
/// The columns of [`Kind::Features`].
pub const FEATURES: [&str; 10] = ["value", "f1", "f2", "f3", "f4", "f5", "f6", "f7", "f8", "f9"];
pub const DIMENSIONS: usize = 768;

/// What a key or a value is. Peers without types get the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A `u64`, little-endian.
    Integer,
    Text,
    /// An 80-bit item.
    Item,
    /// Items, end to end.
    Items,
    /// An `f32` for each of [`FEATURES`], which in keyship is a column.
    Features,
    /// [`DIMENSIONS`] of `f32`, which in keyship are one list.
    Embedding,
}

/// A buffer for one row.
#[derive(Default)]
pub struct Record {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

#[derive(Clone)]
enum Source {
    /// Appends a row by its number. Numbers past the end give keys that are absent.
    Generated(fn(u64, &mut Record)),
    Lines(Rc<contents::Lines>),
    /// This many rows of another, once under each of ten prefixes.
    Tenfold(Box<Source>, usize),
}

impl Source {
    fn append(&self, number: usize, record: &mut Record) {
        match self {
            Self::Generated(row) => row(number as u64, record),
            Self::Lines(lines) => lines.row(number, record),
            Self::Tenfold(source, rows) => {
                record.key.extend([b'0' + (number / rows % 10) as u8, b'/']);
                source.append(number % rows + number / (10 * rows) * rows, record);
            }
        }
    }
}

/// Rows with distinct keys. In keyship the columns are named `key` and `value`.
pub struct Workload {
    pub name: &'static str,
    pub rows: usize,
    pub key: Kind,
    pub value: Kind,
    /// Where its input and its stores are kept.
    pub folder: PathBuf,
    /// Changes when the rows do.
    pub recipe: String,
    source: Source,
    key_order: OnceCell<Vec<u32>>,
}

impl Workload {
    /// `None` for contents without its file.
    pub fn named(name: &str, options: &Options, work: &Path) -> Result<Option<Self>> {
        use Kind::{Embedding, Features, Integer, Item, Items, Text};
        let generated = |name, rows: usize, kinds, row| {
            Self::generated(name, rows / options.size.divisor(), kinds, row, work)
        };
        Ok(Some(match name {
            "ids" => generated("ids", 20_000_000, (Integer, Integer), generated::id),
            "urls" => generated("urls", 10_000_000, (Text, Text), generated::url),
            "documents" => generated("documents", 1_000_000, (Text, Text), generated::document),
            "features" => {
                let row = generated::floats::<{ FEATURES.len() }>;
                generated("features", 10_000_000, (Integer, Features), row)
            }
            "embeddings" => {
                let row = generated::floats::<DIMENSIONS>;
                generated("embeddings", 400_000, (Integer, Embedding), row)
            }
            "hash-items" => {
                generated("hash-items", 50_000_000, (Integer, Items), generated::cluster)
            }
            "item-hash" => generated("item-hash", 75_000_000, (Item, Integer), generated::member),
            "contents" => {
                let Some(file) = &options.contents else { return Ok(None) };
                let lines = contents::Lines::load(file, options.size.divisor(), &work.join(name))?;
                Self::new(
                    "contents",
                    lines.count(),
                    (Text, Text),
                    Source::Lines(lines.into()),
                    work,
                )
            }
            _ => bail!("there is no workload {name}"),
        }))
    }

    /// Any number of `rows` made by `row`, kept in a folder `name` under `work`.
    pub fn generated(
        name: &'static str,
        rows: usize,
        kinds: (Kind, Kind),
        row: fn(u64, &mut Record),
        work: &Path,
    ) -> Self {
        Self::new(name, rows, kinds, Source::Generated(row), work)
    }

    /// The first `rows` of ids, under another name.
    pub fn ids(name: &'static str, rows: usize, work: &Path) -> Self {
        Self::generated(name, rows, (Kind::Integer, Kind::Integer), generated::id, work)
    }

    /// The first `rows` of urls, under another name.
    pub fn urls(name: &'static str, rows: usize, work: &Path) -> Self {
        Self::generated(name, rows, (Kind::Text, Kind::Text), generated::url, work)
    }

    /// Each row of a workload of text ten times, under the prefixes `0/` to `9/`.
    pub fn tenfold(&self) -> Self {
        let name = format!("{} × 10", self.name).leak();
        let source = Source::Tenfold(Box::new(self.source.clone()), self.rows);
        let tenfold = Self::new(name, 10 * self.rows, (self.key, self.value), source, &self.folder);
        Self { folder: self.folder.join("tenfold"), ..tenfold }
    }

    pub fn is_tenfold(&self) -> bool {
        matches!(self.source, Source::Tenfold(..))
    }

    /// Random keys of four lengths: about a million, or 128 MB, of each, over `divisor`.
    pub fn by_key_length(divisor: usize, work: &Path) -> [Self; 4] {
        let keys = |name, rows: usize, row| {
            Self::generated(name, rows / divisor, (Kind::Text, Kind::Text), row, work)
        };
        [
            keys("16-byte", 1 << 20, generated::long_key::<16>),
            keys("64-byte", 1 << 20, generated::long_key::<64>),
            keys("256-byte", 1 << 19, generated::long_key::<256>),
            keys("1024-byte", 1 << 17, generated::long_key::<1024>),
        ]
    }

    /// The first `rows` of one of the post's tables, with each item as 16 digits in base 32.
    pub fn with_items_as_text(&self, rows: usize) -> Self {
        let (kinds, row): (_, fn(u64, &mut Record)) = match self.key {
            Kind::Item => ((Kind::Text, Kind::Integer), generated::member_as_text),
            _ => ((Kind::Integer, Kind::Text), generated::cluster_as_text),
        };
        Self::generated("items-as-text", rows, kinds, row, &self.folder)
    }

    fn new(
        name: &'static str,
        rows: usize,
        kinds: (Kind, Kind),
        source: Source,
        work: &Path,
    ) -> Self {
        let (folder, recipe, key_order) = (work.join(name), String::new(), OnceCell::new());
        let (key, value) = kinds;
        let mut workload = Self { name, rows, key, value, folder, recipe, source, key_order };
        let mut sample = xxhash_rust::xxh3::Xxh3::new();
        let mut record = Record::default();
        for number in (0..rows).step_by(rows / 1000 + 1) {
            workload.row(number, &mut record);
            sample.update(&record.key);
            sample.update(&record.value);
        }
        let file = if let Source::Lines(lines) = &workload.source { &lines.recipe } else { "" };
        workload.recipe = format!("{rows} {:x} {file}", sample.digest());
        workload
    }

    /// Puts row `number` in `record`. Past [`Workload::rows`] come keys that are not in the set.
    pub fn row(&self, number: usize, record: &mut Record) {
        record.key.clear();
        record.value.clear();
        self.source.append(number, record);
    }

    /// Gives `visit` the key and value of each of `numbers`.
    pub fn visit(
        &self,
        numbers: impl IntoIterator<Item = usize>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut record = Record::default();
        numbers.into_iter().try_for_each(|number| {
            self.row(number, &mut record);
            visit(&record.key, &record.value)
        })
    }

    /// Visits every row, in the order of the input.
    pub fn each(&self, visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
        self.visit(0..self.rows, visit)
    }

    /// Visits every row in the order of its key, as sorted stores like to be loaded.
    pub fn each_sorted(&self, visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
        let order = self.key_order.get_or_init(|| {
            let (mut record, mut tails, mut entries) = (Record::default(), Vec::new(), Vec::new());
            for number in 0..self.rows {
                self.row(number, &mut record);
                let (head, tail) = record.key.split_at(record.key.len().min(8));
                let mut padded = [0; 8];
                padded[..head.len()].copy_from_slice(head);
                if self.key == Kind::Integer {
                    padded.reverse();
                }
                entries.push((
                    u64::from_be_bytes(padded),
                    tails.len(),
                    tail.len() as u32,
                    number as u32,
                ));
                tails.extend_from_slice(tail);
            }
            let tail = |start: usize, length: u32| &tails[start..][..length as usize];
            entries.sort_unstable_by(|a, b| {
                a.0.cmp(&b.0).then_with(|| tail(a.1, a.2).cmp(tail(b.1, b.2)))
            });
            entries.iter().map(|entry| entry.3).collect()
        });
        self.visit(order.iter().map(|&number| number as usize), visit)
    }

    /// The size of all keys and of all values.
    pub fn raw_bytes(&self) -> Result<(u64, u64)> {
        crate::cache::remember(&self.folder.join("raw-bytes"), &self.recipe, || {
            let mut sums = (0, 0);
            self.each(|key, value| {
                sums = (sums.0 + key.len() as u64, sums.1 + value.len() as u64);
                Ok(())
            })?;
            Ok(sums)
        })
    }
}
