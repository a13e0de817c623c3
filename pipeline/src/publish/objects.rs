//! The few writing operations on a table, by its own paths and with our errors.

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::SystemTime;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use keyship_artifacts::{Digest, Error, Result};
use keyship_store::Store;
use object_store::{ObjectStoreExt, PutMode};

/// How many small files are read at once.
pub(super) const SMALL_READS: usize = 32;

/// A file in a listing.
pub(super) struct Listed {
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
pub(super) async fn list(store: &Store, folder: &str) -> Result<Vec<Listed>> {
    let files = store.objects().list(Some(&store.object_path(folder))).map_ok(|file| Listed {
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

/// For `map_err`, on an operation on the local `path`.
pub(super) fn failed_at(path: &Path) -> impl Fn(io::Error) -> Error {
    move |error| Error::io(path.display(), &error)
}

/// The names in a local folder that need not exist.
pub(super) fn names_in(dir: &Path) -> Result<Vec<String>> {
    let Some(files) = if_present(std::fs::read_dir(dir)).map_err(failed_at(dir))? else {
        return Ok(Vec::new());
    };
    let names = files.map(|file| Ok(file?.file_name().to_string_lossy().into_owned()));
    names.collect::<io::Result<_>>().map_err(failed_at(dir))
}

pub(super) fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

/// Runs `make` once `dir` is there. Others remove such a folder whenever they leave it empty.
pub(super) fn make_in<T>(dir: &Path, make: impl Fn() -> io::Result<T>) -> Result<T> {
    let attempt = || std::fs::create_dir_all(dir).and_then(|()| make());
    (0..10).find_map(|_| attempt().ok()).map_or_else(attempt, Ok).map_err(failed_at(dir))
}

/// Makes the names in `dir` survive a power cut, where the file system can.
pub(super) fn sync_dir(dir: &Path) -> Result<()> {
    use io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    match File::open(dir).and_then(|dir| dir.sync_all()) {
        Err(error) if matches!(error.kind(), InvalidInput | PermissionDenied | Unsupported) => {
            Ok(())
        }
        result => result.map_err(failed_at(dir)),
    }
}
