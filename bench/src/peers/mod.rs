//! The stores that are looked up in: keyship, its peers, and the floor.

#[cfg(feature = "ptr_hash")]
mod flat;
mod floor;
mod hash_map;
mod library;
mod lmdb;
mod rocksdb;
#[cfg(feature = "sparkey")]
mod sparkey;
mod sqlite;
mod table;
mod tinycdb;
pub mod zstd;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::bench::Bench;
use crate::options::Size;
use crate::report::{Report, Role};
use crate::timing::Store;
use crate::workloads::{Probes, Workload};
use crate::{cache, pages};
pub use table::{Access, open as open_table};

type Opened = Result<Box<dyn Store>>;

pub struct Peer {
    pub name: &'static str,
    pub role: Role,
    form: Form,
}

enum Form {
    Keyship {
        folder: &'static str,
        flags: Vec<String>,
        access: Access,
    },
    Files(Files),
    /// Made anew in each run, from the workload and the keys that will be hits.
    Memory(fn(&Workload, &Probes) -> Opened),
    /// Not installed; holds the way to get it.
    Missing(&'static str),
}

struct Files {
    /// The settings that shape the files, which are made again when these change.
    recipe: &'static str,
    make: fn(&Workload, &Path) -> Result<()>,
    open: fn(&Workload, &Path) -> Opened,
}

/// What stands beside keyship on `workload`: those that are selected and installed.
pub fn lineup(bench: &Bench, report: &mut Report, workload: &Workload) -> Vec<Peer> {
    let is_named = !bench.options.peers.is_empty();
    lineup_of(bench, report, |peer| is_named || is_usual(peer, workload.name, bench.size))
}

/// Those that are `wanted`, selected and installed.
pub fn lineup_of(bench: &Bench, report: &mut Report, wanted: impl Fn(&str) -> bool) -> Vec<Peer> {
    let peer = |name, form| Peer { name, role: Role::Peer, form };
    let mut all = vec![
        Peer::keyship("keyship", &[]),
        Peer::keyship("keyship", &[]).through("keyship-synced", Access::Synced),
        Peer::keyship("keyship", &[]).through("keyship-trie", Access::Trie),
        Peer::keyship("keyship-compact", &["--index", "compact"]),
        Peer::keyship("keyship-sparse", &["--index", "sparse"]),
        peer("tinycdb", tinycdb::form()),
        #[cfg(feature = "sparkey")]
        peer("sparkey", sparkey::form()),
        #[cfg(not(feature = "sparkey"))]
        peer("sparkey", Form::Missing("`apt-get install libsnappy-dev`, and `--features sparkey`")),
        peer("lmdb", lmdb::form()),
        peer("sqlite", sqlite::form()),
        peer("rocksdb", rocksdb::form()),
        peer("rocksdb-snappy", rocksdb::snappy_form()),
        peer("rocksdb-zstd", rocksdb::zstd_form()),
        peer("hashmap", Form::Memory(hash_map::make)),
        #[cfg(feature = "ptr_hash")]
        peer("ptr_hash", flat::form()),
        #[cfg(not(feature = "ptr_hash"))]
        peer("ptr_hash", Form::Missing("`--features ptr_hash`")),
        Peer { name: "floor", role: Role::Reference, form: Form::Memory(floor::make) },
    ];
    all.retain(|peer| match peer.form {
        _ if !(bench.options.wants_peer(peer.name) && wanted(peer.name)) => false,
        Form::Missing(way_out) => {
            report.skip(peer.name, way_out);
            false
        }
        _ => true,
    });
    all
}

/// Whether a store runs without being named in `--peers`.
fn is_usual(peer: &str, workload: &str, size: Size) -> bool {
    match (peer, workload) {
        (_, _) if size == Size::Tiny => true,
        ("keyship-sparse" | "rocksdb-zstd", _) => false,
        ("keyship-synced" | "keyship-trie", _) => matches!(workload, "ids" | "urls" | "contents"),
        ("keyship-compact", _) => matches!(workload, "ids" | "urls"),
        // The suite of compression has the others.
        ("rocksdb-snappy", _) => workload == "contents",
        ("sqlite" | "rocksdb" | "hashmap", "features" | "embeddings") => false,
        // These take 2 GB a store, so they get the kinds of store that the post compared.
        (_, "hash-items" | "item-hash") if size == Size::Full => {
            matches!(peer, "keyship" | "tinycdb" | "sqlite" | "rocksdb" | "floor")
        }
        _ => true,
    }
}

impl Peer {
    /// A table built with `flags`.
    pub fn keyship(name: &'static str, flags: &[&str]) -> Self {
        let flags = flags.iter().map(|&flag| flag.into()).collect();
        Self {
            name,
            role: Role::Ours,
            form: Form::Keyship { folder: name, flags, access: Access::Usual },
        }
    }

    /// The same table under another name, asked in another way.
    pub fn through(mut self, name: &'static str, way: Access) -> Self {
        if let Form::Keyship { access, .. } = &mut self.form {
            *access = way;
        }
        Self { name, ..self }
    }

    pub fn shares_files(&self) -> bool {
        matches!(self.form, Form::Keyship { access: Access::Trie, .. })
    }

    pub fn has_files(&self) -> bool {
        matches!(self.form, Form::Keyship { .. } | Form::Files(_))
    }

    /// The folder that holds `workload` in this store, filled on first use.
    pub fn files(&self, bench: &Bench, workload: &Workload) -> Result<Option<PathBuf>> {
        match &self.form {
            Form::Keyship { folder, flags, access } => {
                let flags: Vec<_> = flags.iter().map(String::as_str).collect();
                let table = bench.keyship()?.table(workload, folder, &flags)?;
                match access {
                    Access::Synced => bench.keyship()?.synced(workload, &table).map(Some),
                    _ => Ok(Some(table)),
                }
            }
            Form::Files(files) => {
                let folder = workload.folder.join(self.name);
                cache::keep(&folder, &format!("{} {}", workload.recipe, files.recipe), |folder| {
                    (files.make)(workload, folder)?;
                    // So that this run, like later ones, finds the pages as the store reads them in.
                    cache::flush(folder)?;
                    pages::evict(folder)
                })?;
                Ok(Some(folder))
            }
            Form::Memory(_) | Form::Missing(_) => Ok(None),
        }
    }

    /// Opens what [`Peer::files`] gave.
    pub fn open(&self, workload: &Workload, folder: Option<&Path>, hits: &Probes) -> Opened {
        let folder = || folder.with_context(|| format!("{} has no files", self.name));
        match &self.form {
            Form::Keyship { access, .. } => table::open(workload, folder()?, *access),
            Form::Files(files) => (files.open)(workload, folder()?),
            Form::Memory(make) => make(workload, hits),
            Form::Missing(way_out) => anyhow::bail!("{}: {way_out}", self.name),
        }
    }
}

/// The key or value of a workload of integers.
#[inline(always)]
fn integer(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(bytes.try_into().expect("an integer has eight bytes"))
}

/// What follows `key` in `row`, if that starts with it. Eight bytes are compared without a call.
#[inline(always)]
fn value_if<'a>(key: &[u8], row: &'a [u8]) -> Option<&'a [u8]> {
    let (stored, value) = row.split_at_checked(key.len())?;
    let same = if key.len() == 8 { integer(stored) == integer(key) } else { stored == key };
    same.then_some(value)
}
