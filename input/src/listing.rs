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

use crate::file_bytes::{Backing, FileBytes, FileStamp, changed};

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

pub(crate) struct FoundFile {
    pub(crate) listed: ListedFile,
    /// `None` for standard input or a pipe, which can be read only once.
    pub(crate) bytes: Option<FileBytes>,
    /// How much of the name the user spelled out; the rest was found in a folder or by a glob.
    pub(crate) given: usize,
}

/// The files that `inputs` name. A folder or a glob may have none.
///
/// # Errors
/// If an input does not exist or cannot be listed.
pub fn list_files(inputs: &[String]) -> Result<Vec<ListedFile>> {
    Ok(find(inputs, false)?.into_iter().map(|found| found.listed).collect())
}

/// The files `only`, which an earlier listing of `inputs` had.
pub(crate) fn find_only(inputs: &[String], only: &[ListedFile]) -> Result<Vec<FoundFile>> {
    let mut files = find(inputs, false)?;
    files.retain(|found| found.listed.is_in(only));
    let is_found = |nth: usize| files.get(nth).is_some_and(|found| found.listed == only[nth]);
    match (0..only.len()).find(|&nth| !is_found(nth)) {
        Some(nth) => Err(changed(&shown(&only[nth].name), "was modified or is gone")),
        None => Ok(files),
    }
}

/// With `required`, an input that has no files is an error.
pub(crate) fn find(inputs: &[String], required: bool) -> Result<Vec<FoundFile>> {
    let mut files = Vec::new();
    for input in inputs {
        let before = files.len();
        match input.split_once("://") {
            Some(("file", path)) => find_local(&crate::partition::unescape(path), &mut files)?,
            _ if is_url(input) => find_remote(input, &mut files)?,
            _ if input == "-" => files.push(stream(input)),
            _ => find_local(input, &mut files)?,
        }
        if required && files.len() == before {
            return Err(Error::call(format!(
                "{}: no input files there (names that start with . or _ are skipped); \
                 check the path",
                shown(input)
            )));
        }
    }
    files.sort_by(|a, b| (&a.listed.name, a.given).cmp(&(&b.listed.name, b.given)));
    files.dedup_by(|a, b| a.listed.name == b.listed.name);
    Ok(files)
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

fn find_local(input: &str, files: &mut Vec<FoundFile>) -> Result<()> {
    match fs::metadata(input) {
        Ok(found) if !found.is_file() && !found.is_dir() => files.push(stream(input)),
        Ok(found) => add_local(Path::new(input), &found, input.len(), files)?,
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
                    add_entry(&path, name.len() - below.len(), files)?;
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

fn add_entry(path: &Path, given: usize, files: &mut Vec<FoundFile>) -> Result<()> {
    match fs::metadata(path) {
        Ok(found) => add_local(path, &found, given, files),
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

fn add_local(
    path: &Path,
    found: &Metadata,
    given: usize,
    files: &mut Vec<FoundFile>,
) -> Result<()> {
    if found.is_dir() {
        let failed = |error| Error::io(shown_path(path), &error);
        // Read to the end first, so that depth costs no descriptors.
        let names = fs::read_dir(path).map_err(failed)?.map(|entry| Ok(entry?.file_name()));
        for name in names.collect::<Result<Vec<_>, _>>().map_err(failed)? {
            if !is_hidden(&name.to_string_lossy()) {
                add_entry(&path.join(name), given, files)?;
            }
        }
    } else if found.is_file() {
        let (len, name) = (found.len(), path.to_string_lossy().into_owned());
        let identity = format!("{len} bytes, modified {}.{:09}", found.mtime(), found.mtime_nsec());
        let backing = Backing::Disk(path.into(), FileStamp::of(found));
        let bytes = Some(FileBytes { name: escaped(&name).into(), len, backing });
        files.push(FoundFile { listed: ListedFile { name, identity }, bytes, given });
    }
    Ok(())
}

/// A name in a bucket is a folder if anything lies below it, and else an object. Stores differ
/// too much in what they say about a folder's own name to ask about that first.
fn find_remote(input: &str, files: &mut Vec<FoundFile>) -> Result<()> {
    let is_web = input.get(..4).is_some_and(|scheme| scheme.eq_ignore_ascii_case("http"));
    let before = files.len();
    let listed = if is_web { Ok(()) } else { list_remote(input, files) };
    let (store, path) = keyship_store::open_url(input)?;
    let names_an_object =
        is_web || !(path.is_root() || input.ends_with('/') || input.contains('*'));
    // A policy may allow reading an object but not listing.
    let may_exist = listed.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::FixCall);
    if files.len() > before || !names_an_object || !may_exist {
        return listed;
    }
    match keyship_store::block_on(store.head(&path)) {
        Ok(object) => files.push(remote(input, "", &store, object)),
        Err(object_store::Error::NotFound { .. }) if !is_web => listed?,
        Err(error) => return listed.and(Err(keyship_store::describe_error(shown(input), error))),
    }
    Ok(())
}

fn list_remote(input: &str, files: &mut Vec<FoundFile>) -> Result<()> {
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
            files.push(remote(&root, below, &store, object));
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
