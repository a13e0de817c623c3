//! What a table's folders hold that gc could take. Names that keyship would not have written
//! are never listed, and so never deleted.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::SystemTime;

use keyship_artifacts::manifest::ShardFile;
use keyship_artifacts::{Digest, Result, paths};
use keyship_store::Store;
use keyship_store::local::{failed_at, if_present, names_in};

use crate::publish::full_disk::is_patch;
use crate::publish::objects::{self, ListedObject};

/// The folders of files that versions name.
pub(super) const FOLDERS: [&str; 3] = [paths::MANIFESTS, paths::SHARDS, paths::PATCHES];

/// A manifest, a patch, or a shard with all its files.
pub(super) struct StoredItem {
    pub(super) files: Vec<String>,
    pub(super) bytes: u64,
    pub(super) modified: SystemTime,
}

/// Items by the name under which they are claimed.
pub(super) type Inventory = BTreeMap<String, StoredItem>;

pub(super) async fn take(store: &Store) -> Result<Inventory> {
    let mut inventory = Inventory::new();
    for folder in FOLDERS {
        let files = match store.local_dir() {
            Some(table) => list_local(table, folder)?,
            None => objects::list(store, folder).await?,
        };
        for ListedObject { path, bytes, modified } in files {
            let Some(name) = item_name(&path) else { continue };
            let item = StoredItem { files: Vec::new(), bytes: 0, modified };
            let item = inventory.entry(name.to_owned()).or_insert(item);
            item.bytes += bytes;
            item.modified = item.modified.max(modified);
            item.files.push(path);
        }
    }
    Ok(inventory)
}

/// The digest in the name of a manifest.
pub(super) fn manifest_digest(name: &str) -> Option<Digest> {
    name.strip_prefix(paths::MANIFESTS)?.strip_prefix('/')?.strip_suffix(".json")?.parse().ok()
}

fn item_name(path: &str) -> Option<&str> {
    let is_digest = |text: &str| text.parse::<Digest>().is_ok();
    let is_shard_file = |name| ShardFile::ALL.iter().any(|file| file.name() == name);
    match path.split('/').collect::<Vec<_>>()[..] {
        [paths::SHARDS, id, file] if is_digest(id) && is_shard_file(file) => {
            Some(path.rsplit_once('/')?.0)
        }
        // In a local table, the folder itself: it may have been left empty.
        [paths::SHARDS, id] if is_digest(id) => Some(path),
        _ if is_patch(path) => Some(path),
        _ => manifest_digest(path).map(|_| path),
    }
}

/// Lists a folder's files before the folder, which is the order in which they can be removed.
fn list_local(table: &Path, folder: &str) -> Result<Vec<ListedObject>> {
    let mut files = Vec::new();
    for name in names_in(&table.join(folder))? {
        let path = format!("{folder}/{name}");
        let full = table.join(&path);
        let Some(metadata) = if_present(fs::symlink_metadata(&full)).map_err(failed_at(&full))?
        else {
            continue;
        };
        if metadata.is_dir() && folder == paths::SHARDS {
            files.extend(list_local(table, &path)?);
        }
        let bytes = if metadata.is_dir() { 0 } else { metadata.len() };
        files.push(ListedObject {
            path,
            bytes,
            modified: metadata.modified().map_err(failed_at(&full))?,
        });
    }
    Ok(files)
}
