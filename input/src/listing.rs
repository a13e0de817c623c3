//! From the inputs that a user names to files, sorted by name.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use futures::TryStreamExt;
use glob::{MatchOptions, Pattern};
use keyship_artifacts::text::{escaped, nearest};
use keyship_artifacts::{Error, ErrorKind, Result};
use keyship_store::{display_location, is_url};
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};

use crate::file_bytes::{Backing, FileBytes, FileStamp};

const WILDCARDS: [char; 3] = ['*', '?', '['];
const LIKE_A_SHELL: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};

/// One file of the input.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct ListedFile {
    /// A path or URL that names this file alone. A signed URL is a secret: see `display_location`.
    pub name: String,
    /// Changes when the file does, and is the same on every host that sees the same file.
    pub identity: String,
}

impl ListedFile {
    /// Whether a listing found it to be standard input or a pipe.
    pub fn is_stream(&self) -> bool {
        self.identity.starts_with("stream ")
    }

    /// Whether it has no bytes.
    pub fn is_empty(&self) -> bool {
        self.identity.starts_with("0 bytes")
    }

    /// Whether `listing`, which is sorted by name, has it just as it is.
    pub fn is_in(&self, listing: &[Self]) -> bool {
        listing
            .binary_search_by(|file| file.name.cmp(&self.name))
            .is_ok_and(|at| listing[at] == *self)
    }
}

/// One version of a Delta table.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct DeltaVersion {
    /// Where it was read: an absolute path, or a URL without secrets.
    pub location: String,
    /// The table's own id. It outlasts a move, and a new table at the same place has another.
    pub id: String,
    /// The number of its last commit.
    pub version: u64,
}

impl DeltaVersion {
    /// Its line in the listing, if the input names its table as `root`.
    pub(crate) fn listed_as(&self, root: &str) -> ListedFile {
        let identity = format!("version {} of the Delta table {}", self.version, self.id);
        ListedFile { name: root.into(), identity }
    }
}

pub(crate) struct FoundFile {
    pub(crate) listed: ListedFile,
    /// `None` for standard input or a pipe, which can be read only once.
    pub(crate) bytes: Option<FileBytes>,
    /// How much of the name the user spelled out; the rest was found in a folder or by a glob.
    pub(crate) given: usize,
}

impl FoundFile {
    /// Whether the user spelled out its whole name.
    pub(crate) fn is_named(&self) -> bool {
        self.given >= self.listed.name.len()
    }
}

#[derive(Default)]
pub(crate) struct Listing {
    /// Sorted by name.
    pub(crate) files: Vec<FoundFile>,
    /// The other names that were met on the way, such as those of a table's log.
    pub(crate) passed_over: Vec<String>,
}

/// With `required`, an input that has no files is an error.
pub(crate) fn find(inputs: &[String], required: bool) -> Result<Listing> {
    let mut listing = Listing::default();
    for input in inputs {
        let before = listing.files.len();
        match input.split_once("://") {
            Some(("file", path)) => find_local(&crate::partition::unescape(path), &mut listing)?,
            _ if is_url(input) => find_remote(input, &mut listing)?,
            _ if input == "-" => listing.files.push(stream(input)),
            _ => find_local(input, &mut listing)?,
        }
        if required && listing.files.len() == before {
            return Err(Error::call(format!(
                "{}: no input files there (names that start with . or _ are skipped); \
                 check the path",
                shown(input)
            )));
        }
    }
    listing.files.sort_by(|a, b| (&a.listed.name, a.given).cmp(&(&b.listed.name, b.given)));
    listing.files.dedup_by(|a, b| a.listed.name == b.listed.name);
    Ok(listing)
}

/// A name as messages show it.
pub(crate) fn shown(name: &str) -> String {
    if name == "-" { "standard input".into() } else { escaped(&display_location(name)) }
}

/// Whether a name is one that writers give to markers, checksums and unfinished work.
fn is_hidden(name: &str) -> bool {
    name.starts_with('.')
        || (name.starts_with('_') && !name.contains('='))
        || name.ends_with("_$folder$")
}

/// The length of the folders in front of the first wildcard.
fn literal_prefix(pattern: &str) -> usize {
    let literal = &pattern[..pattern.find(WILDCARDS).unwrap_or(pattern.len())];
    literal.rfind('/').map_or(0, |slash| slash + 1)
}

fn bad_pattern(input: &str, error: &glob::PatternError) -> Error {
    Error::call(format!("{}: no such file, and not a valid glob: {}", shown(input), error.msg))
}

fn stream(name: &str) -> FoundFile {
    // Nothing shows that two streams are the same, until they have been read.
    let identity = format!("stream {:032x}", fastrand::u128(..));
    FoundFile { listed: ListedFile { name: name.into(), identity }, bytes: None, given: name.len() }
}

fn find_local(input: &str, listing: &mut Listing) -> Result<()> {
    match fs::metadata(input) {
        Ok(found) if !found.is_file() && !found.is_dir() => listing.files.push(stream(input)),
        Ok(found) => add_local(Path::new(input), &found, input.len(), listing)?,
        Err(_) if input.contains(WILDCARDS) => {
            let given = literal_prefix(input.trim_start_matches("./"));
            // `**` alone matches only folders.
            let pattern = if input.ends_with("**") { format!("{input}/*") } else { input.into() };
            let options = MatchOptions { require_literal_leading_dot: false, ..LIKE_A_SHELL };
            for path in glob::glob_with(&pattern, options).map_err(|e| bad_pattern(input, &e))? {
                let path = path.map_err(|e| Error::io(shown_path(e.path()), e.error()))?;
                let name = path.to_string_lossy();
                let below = name.trim_start_matches("./").get(given..).unwrap_or_default();
                if !below.split('/').any(is_hidden) {
                    add_entry(&path, name.len() - below.len(), listing)?;
                }
            }
        }
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Err(missing(input)),
        Err(error) => return Err(Error::io(shown(input), &error)),
    }
    Ok(())
}

fn missing(input: &str) -> Error {
    let (folder, name) = input.split_at(input.rfind('/').map_or(0, |slash| slash + 1));
    let beside = fs::read_dir(if folder.is_empty() { "." } else { folder }).into_iter().flatten();
    let beside: Vec<_> =
        beside.flatten().filter_map(|e| e.file_name().into_string().ok()).collect();
    let way_out = match nearest(name, beside.iter().map(String::as_str).filter(|n| *n != name)) {
        Some(near) => format!("did you mean {}?", escaped(&format!("{folder}{near}"))),
        None => "check the path".into(),
    };
    Error::call(format!("{}: no such file or folder; {way_out}", shown(input)))
}

fn shown_path(path: &Path) -> String {
    escaped(&path.to_string_lossy())
}

fn add_entry(path: &Path, given: usize, listing: &mut Listing) -> Result<()> {
    match fs::metadata(path) {
        Ok(found) => add_local(path, &found, given, listing),
        // Moved away since its folder was read. A link to nothing is still an error.
        Err(_)
            if fs::symlink_metadata(path)
                .is_err_and(|e| e.kind() == std::io::ErrorKind::NotFound) =>
        {
            Ok(())
        }
        Err(error) => Err(Error::io(shown_path(path), &error)),
    }
}

fn add_local(path: &Path, found: &Metadata, given: usize, listing: &mut Listing) -> Result<()> {
    if found.is_dir() {
        let failed = |error| Error::io(shown_path(path), &error);
        // Read to the end first, so that depth costs no descriptors.
        let names = fs::read_dir(path).map_err(failed)?.map(|entry| Ok(entry?.file_name()));
        for name in names.collect::<Result<Vec<_>, _>>().map_err(failed)? {
            if is_hidden(&name.to_string_lossy()) {
                listing.passed_over.push(format!("{}/", path.join(name).to_string_lossy()));
            } else {
                add_entry(&path.join(name), given, listing)?;
            }
        }
    } else if found.is_file() {
        let (len, name) = (found.len(), path.to_string_lossy().into_owned());
        let identity = format!("{len} bytes, modified {}.{:09}", found.mtime(), found.mtime_nsec());
        let bytes = Some(local_bytes(path, found));
        listing.files.push(FoundFile { listed: ListedFile { name, identity }, bytes, given });
    }
    Ok(())
}

pub(crate) fn local_bytes(path: &Path, found: &Metadata) -> FileBytes {
    let backing = Backing::Disk(path.into(), FileStamp::of(found));
    FileBytes { name: shown_path(path).into(), len: found.len(), backing }
}

pub(crate) fn is_web(input: &str) -> bool {
    is_url(input) && input.get(..4).is_some_and(|scheme| scheme.eq_ignore_ascii_case("http"))
}

/// What changes when the file `name` does, or `None` if it is absent.
pub(crate) fn identity_of(name: &str) -> Result<Option<String>> {
    let (store, path) = keyship_store::open_url(name)?;
    match keyship_store::block_on(store.head(&path)) {
        Ok(object) => Ok(Some(remote(name, "", &store, object).listed.identity)),
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        Err(error) => Err(keyship_store::describe_error(shown(name), error)),
    }
}

/// A name in a bucket is a folder if anything lies below it, and else an object. Stores differ
/// too much in what they say about a folder's own name to ask about that first.
fn find_remote(input: &str, listing: &mut Listing) -> Result<()> {
    let is_web = is_web(input);
    let before = listing.files.len();
    let listed = if is_web { Ok(()) } else { list_remote(input, listing) };
    let (store, path) = keyship_store::open_url(input)?;
    let names_an_object =
        is_web || !(path.is_root() || input.ends_with('/') || input.contains('*'));
    // A policy may allow reading an object but not listing.
    let may_exist = listed.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::FixCall);
    if listing.files.len() > before || !names_an_object || !may_exist {
        return listed;
    }
    match keyship_store::block_on(store.head(&path)) {
        Ok(object) => listing.files.push(remote(input, "", &store, object)),
        Err(object_store::Error::NotFound { .. }) if !is_web => listed?,
        Err(error) => return listed.and(Err(keyship_store::describe_error(shown(input), error))),
    }
    Ok(())
}

fn list_remote(input: &str, listing: &mut Listing) -> Result<()> {
    let failed = |error| keyship_store::describe_error(shown(input), error);
    // A listed name such as `a[1].csv` does not match itself, and is then found as an object.
    let is_glob = input.contains(WILDCARDS);
    let (root, pattern) = input.split_at(if is_glob { literal_prefix(input) } else { input.len() });
    let pattern = Pattern::new(pattern.trim_end_matches('/'));
    let pattern = pattern.map_err(|error| bad_pattern(input, &error))?;
    let root = format!("{}/", root.trim_end_matches('/'));
    let (store, prefix) = keyship_store::open_url(&root)?;
    let listed = keyship_store::block_on(store.list(Some(&prefix)).try_collect::<Vec<_>>());
    for object in listed.map_err(failed)? {
        let key = object.location.to_string();
        let below = key.strip_prefix(prefix.as_ref()).unwrap_or(&key).trim_start_matches('/');
        // As on a disk, a glob that matches a folder takes all that is in it.
        let mut ends = below.match_indices('/').map(|(at, _)| at).chain([below.len()]);
        let matches = !is_glob || ends.any(|end| pattern.matches_with(&below[..end], LIKE_A_SHELL));
        // An empty object holds no rows, and is how some tools mark a folder.
        if matches && object.size > 0 && !below.split('/').any(is_hidden) {
            listing.files.push(remote(&root, below, &store, object));
        } else {
            listing.passed_over.push(format!("{root}{below}"));
        }
    }
    Ok(())
}

fn remote(root: &str, below: &str, store: &Arc<dyn ObjectStore>, object: ObjectMeta) -> FoundFile {
    let (name, len) = (format!("{root}{below}"), object.size);
    let identity = match &object.e_tag {
        Some(tag) => format!("{len} bytes, tag {}", tag.trim_matches('"')),
        None => format!("{len} bytes, modified {}", object.last_modified.timestamp()),
    };
    let backing = Backing::Store(store.clone(), object.into());
    let bytes = Some(FileBytes { name: shown(&name).into(), len, backing });
    FoundFile { listed: ListedFile { name, identity }, bytes, given: root.len() }
}
