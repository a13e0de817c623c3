//! The few writing operations on a table, by its own paths and with our errors.

use std::collections::HashMap;

use std::io;
use std::path::Path;
use std::time::SystemTime;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use keyship_artifacts::{Digest, Error, Result};
use keyship_store::Store;
use keyship_store::local::{failed_at, if_present};
use object_store::{ObjectStoreExt, PutMode};

/// How many small files are read at once.
pub(super) const SMALL_READS: usize = 32;

/// A file in a listing.
pub(super) struct ListedObject {
    pub(super) path: String,
    pub(super) bytes: u64,
    /// By the store's clock.
    pub(super) modified: SystemTime,
}

pub(super) async fn put(store: &Store, path: &str, bytes: impl Into<Bytes>) -> Result<()> {
    let put = store.objects().put(&store.object_path(path), bytes.into().into()).await;
    put.map(drop).map_err(|error| store.error(path, error))
}

/// Puts the file unless it is there. `false` can also mean that our own first try put it.
pub(super) async fn create(store: &Store, path: &str, bytes: impl Into<Bytes>) -> Result<bool> {
    let (object, payload) = (store.object_path(path), bytes.into().into());
    match store.objects().put_opts(&object, payload, PutMode::Create.into()).await {
        Ok(_) => Ok(true),
        Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
        Err(error) => Err(store.error(path, error)),
    }
}

/// Every file below `folder`.
pub(super) async fn list(store: &Store, folder: &str) -> Result<Vec<ListedObject>> {
    let files =
        store.objects().list(Some(&store.object_path(folder))).map_ok(|file| ListedObject {
            path: store.table_path(&file.location).to_owned(),
            bytes: file.size,
            modified: file.last_modified.into(),
        });
    files.try_collect().await.map_err(|error| store.error(folder, error))
}

/// Deletes files, of which some may be gone already.
pub(super) async fn delete(store: &Store, paths: &[String]) -> Result<()> {
    let Some(first) = paths.first() else { return Ok(()) };
    let objects: Vec<_> = paths.iter().map(|path| Ok(store.object_path(path))).collect();
    let mut results = store.objects().delete_stream(stream::iter(objects).boxed());
    while let Some(result) = results.next().await {
        match result {
            Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
            Err(error) => return Err(store.error(first, error)),
        }
    }
    Ok(())
}

/// A name that no other process will draw.
pub(super) fn random_id() -> Result<Digest> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|cause| Error::retry(format!("no randomness: {cause}")))?;
    Ok(Digest(u128::from_le_bytes(bytes)))
}

/// Runs `make` once `dir` is there. Others remove such a folder whenever they leave it empty.
pub(super) fn make_in<T>(dir: &Path, make: impl Fn() -> io::Result<T>) -> Result<T> {
    let attempt = || std::fs::create_dir_all(dir).and_then(|()| make());
    (0..10).find_map(|_| attempt().ok()).map_or_else(attempt, Ok).map_err(failed_at(dir))
}

/// The sizes of a table's files below one folder: listed once in a bucket, and else looked up.
pub(super) enum FileSizes<'a> {
    Local(&'a Path),
    Listed(HashMap<String, u64>),
}

impl<'a> FileSizes<'a> {
    pub(super) async fn below(store: &'a Store, folder: &str) -> Result<Self> {
        if let Some(table) = store.local_dir() {
            return Ok(Self::Local(table));
        }
        let files = list(store, folder).await?;
        Ok(Self::Listed(files.into_iter().map(|file| (file.path, file.bytes)).collect()))
    }

    pub(super) fn of(&self, path: &str) -> Result<Option<u64>> {
        match self {
            Self::Listed(sizes) => Ok(sizes.get(path).copied()),
            Self::Local(table) => {
                let file = table.join(path);
                if_present(file.metadata().map(|found| found.len())).map_err(failed_at(&file))
            }
        }
    }
}
