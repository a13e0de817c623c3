//! Versions made of made-up shards. The store never looks inside a shard, so these tests can
//! choose every byte, and publish many times over.
#![allow(dead_code, unreachable_pub, reason = "the tests of buckets use another part")]

use std::collections::BTreeSet;
use std::time::Duration;

use futures::TryStreamExt;
use keyship::internal::{NewVersion, Outcome, PublishOptions, Publisher, StagedShard, location_of};
use keyship::publish::{self, GcOptions, GcReport, RollbackOptions, RollbackReport};
use keyship_artifacts::log::Reason;
use keyship_artifacts::manifest::{Manifest, Plan, ShardInfo};
use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::{FileInfo, Result, Version, paths};
use keyship_store::{Store, block_on};
use tempfile::TempDir;

/// A shard of ten rows whose `data.bin` is `data`.
pub fn shard(data: &str) -> ShardInfo {
    let (meta, data) = (FileInfo::of(meta_of(data).as_bytes()), FileInfo::of(data.as_bytes()));
    ShardInfo { rows: 10, keys: 10, meta, index: None, offsets: None, data: Some(data) }
}

fn meta_of(data: &str) -> String {
    format!("meta of {}", FileInfo::of(data.as_bytes()).digest)
}

/// A version of a table with a text key `k` and an integer `v`.
pub fn version(shards: &[&str]) -> NewVersion {
    let plan = Plan {
        columns: vec![Column::new("k", DataType::Text), Column::new("v", DataType::Int64)],
        key: vec![0],
        list: false,
        shard_count: shards.len() as u32,
        routing: Default::default(),
        index: Default::default(),
        keyless: None,
        codebook: None,
        compress_level: Default::default(),
    };
    NewVersion {
        manifest: Manifest::new(plan, shards.iter().map(|data| shard(data)).collect()),
        reason: Reason::Build,
        routing: None,
        patches: Vec::new(),
        sequence: None,
        applied: Vec::new(),
    }
}

/// Without the race of the store's create-if-absent, so that requests go one at a time.
pub fn begin(store: &Store) -> Result<Publisher> {
    Publisher::begin_in(
        store.clone(),
        PublishOptions { skip_race_check: true, ..Default::default() },
    )
}

pub fn stage(publisher: &Publisher, data: &str) -> Result<StagedShard> {
    let dir = publisher.stage()?;
    std::fs::write(dir.path().join("data.bin"), data).unwrap();
    std::fs::write(dir.path().join("meta.bin"), meta_of(data)).unwrap();
    std::fs::write(dir.path().join("offsets.bin"), "").unwrap();
    Ok(StagedShard { dir, info: shard(data) })
}

/// Ships `shards`, one after the other, so that the order of operations is always the same.
pub fn ship(publisher: &Publisher, shards: &[&str]) -> Result<()> {
    for data in shards {
        publisher.put_shard(stage(publisher, data)?)?;
        publisher.flush()?;
    }
    Ok(())
}

pub fn build(store: &Store, shards: &[&str]) -> Result<Outcome> {
    let publisher = begin(store)?;
    ship(&publisher, shards)?;
    publisher.commit(version(shards))
}

pub fn rollback(store: &Store, version: Option<u64>, hold: bool) -> Result<RollbackReport> {
    let mut options = RollbackOptions::default();
    (options.version, options.hold) = (version, hold);
    publish::rollback(&location_of(store.clone()), &options)
}

/// gc with no grace.
pub fn gc(store: &Store, keep: u64) -> Result<GcReport> {
    let mut options = GcOptions::default();
    (options.keep, options.grace) = (keep, Duration::ZERO);
    publish::gc(&location_of(store.clone()), &options)
}

/// The data of each shard of `version`, or of the newest, with every file verified.
pub fn read(store: &Store, version: Option<u64>) -> Result<Vec<String>> {
    block_on(async {
        let mut contents = Vec::new();
        for shard in store.published(version.map(Version)).await?.manifest.shards {
            let mut data = Vec::new();
            for (file, info) in shard.files() {
                let keep = |piece: &[u8]| {
                    data.extend_from_slice(piece);
                    Ok(())
                };
                store.read_verified(&paths::shard_file(shard.id(), file), info, keep).await?;
            }
            data.truncate(data.len() - shard.meta.bytes as usize);
            contents.push(String::from_utf8(data).unwrap());
        }
        Ok(contents)
    })
}

/// Every file of the table.
pub fn files(store: &Store) -> BTreeSet<String> {
    let root = store.object_path(paths::LOG).parent();
    let files: Vec<_> = block_on(store.objects().list(root.as_ref()).try_collect()).unwrap();
    files.iter().map(|file| store.table_path(&file.location).to_owned()).collect()
}

/// Asserts that the table holds its log and the files of `shards`' version, and nothing else.
#[track_caller]
pub fn assert_holds_only(store: &Store, shards: &[&str]) {
    let manifest = version(shards).manifest;
    let mut expected = BTreeSet::from([paths::manifest(manifest.digest())]);
    for shard in &manifest.shards {
        expected.extend(shard.files().map(|(file, _)| paths::shard_file(shard.id(), file)));
    }
    let mut found = files(store);
    found.retain(|file| !file.starts_with("log/") && file != paths::LATEST);
    assert_eq!(found, expected);
}

/// A table that is not there yet, in a new folder.
pub fn local_table() -> (TempDir, Store) {
    let dir = TempDir::new().unwrap();
    let store = Store::open_with(dir.path().join("tables/t").to_str().unwrap(), &[]).unwrap();
    (dir, store)
}

/// Runs `test` on an empty local table and on one in a bucket. It also gets the table's folder.
pub fn on_disk_and_s3(test: impl Fn(&Store, &std::path::Path)) {
    let (_dir, store) = local_table();
    test(&store, store.local_dir().unwrap());
    let server = keyship_tests::s3::S3Server::start();
    test(&server.store("t"), &server.file("t"));
}

/// Asserts that `result` is an error with every one of `parts`, and returns its kind.
#[track_caller]
pub fn refused<T>(result: Result<T>, parts: &[&str]) -> keyship::ErrorKind {
    let error = result.err().expect("it was not refused");
    for part in parts {
        assert!(error.to_string().contains(part), "{part:?} is not in: {error}");
    }
    error.kind()
}
