//! The kernel over our own store and runtime, so that credentials and retries are one thing, and
//! its errors in our words.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, PoisonError};

use delta_kernel::scan::state::DvInfo;
use delta_kernel::{Engine, KernelError, KernelResult, Snapshot, SnapshotRef};
use delta_kernel_default_engine::executor::TaskExecutor;
use delta_kernel_default_engine::{DefaultEngine, DefaultEngineBuilder};
use futures::future::BoxFuture;
use keyship_artifacts::text::escaped;
use keyship_artifacts::{Error, Result};
use keyship_store::{display_location, is_url};
use object_store::prefix::PrefixStore;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use url::Url;

use crate::file_bytes::{Backing, FileBytes};
use crate::listing::{DeltaVersion, is_web, local_bytes, shown};
use crate::partition::unescape;

/// How many commits or parts of a checkpoint are fetched at once.
const READS_IN_FLIGHT: std::num::NonZero<usize> = std::num::NonZero::new(32).unwrap();

pub(super) struct DeltaLog {
    /// The table's name, fit for a message.
    pub(super) name: Arc<str>,
    /// Its folder as the user spelled it, with a slash.
    root: String,
    /// The same, as the kernel knows it.
    url: Url,
    engine: DefaultEngine<SharedRuntime>,
    /// A client for each bucket that has data files, by `scheme://bucket`.
    buckets: Mutex<HashMap<String, Arc<dyn ObjectStore>>>,
}

impl DeltaLog {
    pub(super) fn open(root: &str) -> Result<Self> {
        let (mut store, path) = keyship_store::open_url(root)?;
        let bucket = split_bucket(root).map(|(bucket, _)| bucket);
        let buckets = bucket.map(|bucket| (bucket.to_owned(), store.clone())).into_iter().collect();
        let unusable = || {
            Error::call(format!("{}: not a place that a Delta table can be read from", shown(root)))
        };
        let mut url =
            Url::parse(&format!("{}/", bucket.unwrap_or("file://"))).map_err(|_| unusable())?;
        if path.as_ref().contains('%') {
            // The kernel would take the sign for an escape, so it sees the table as a store's root.
            store = Arc::new(PrefixStore::new(store, path));
        } else if !path.is_root() {
            url.set_path(&format!("/{path}/"));
        }
        let engine = DefaultEngineBuilder::new(store).with_buffer_size(READS_IN_FLIGHT);
        Ok(Self {
            name: shown(root.trim_end_matches('/')).into(),
            root: root.into(),
            url,
            engine: engine.with_task_executor(Arc::new(SharedRuntime)).build(),
            buckets: Mutex::new(buckets),
        })
    }

    pub(super) fn is_remote(&self) -> bool {
        is_url(&self.root)
    }

    pub(super) fn snapshot(&self, version: Option<u64>) -> Result<SnapshotRef> {
        let builder = || Snapshot::builder_for(&self.url);
        let Some(version) = version else { return self.ask(|engine| builder().build(engine)) };
        self.ask(|engine| builder().at_version(version).build(engine)).map_err(|error| {
            let Ok(newest) = self.snapshot(None).map(|snapshot| snapshot.version()) else { return error };
            let why = match error.kind() {
                _ if version > newest => "",
                keyship_artifacts::ErrorKind::FixInput => " any more, as its log was cleaned up",
                _ => return error,
            };
            Error::call(format!(
                "{}: the Delta table has no version {version}{why}; give --source-version another, up to {newest}",
                self.name
            ))
        })
    }

    pub(super) fn version_of(&self, snapshot: &Snapshot) -> DeltaVersion {
        let absolute = std::fs::canonicalize(&self.root).ok().filter(|_| !self.is_remote());
        let location = absolute.map_or_else(
            || display_location(self.root.trim_end_matches('/')),
            |path| path.to_string_lossy().into(),
        );
        let id = snapshot.table_configuration().metadata().id().into();
        DeltaVersion { location, id, version: snapshot.version() }
    }

    /// The positions of the rows that a deletion vector has.
    pub(super) fn rows_in(&self, vector: &DvInfo) -> Result<Option<Vec<u64>>> {
        self.ask(|engine| vector.get_row_indexes(engine, &self.url))
    }

    /// The file that the log calls `path`: a URI, relative to the table unless it was cloned.
    /// `None` if it is found to be gone. With a `size`, a bucket is not asked.
    pub(super) fn file(&self, path: &str, size: Option<u64>) -> Result<Option<FileBytes>> {
        let decoded = unescape(path);
        let name = match Url::parse(path) {
            Err(_) if !path.starts_with('/') => format!("{}{decoded}", self.root),
            Err(_) if !self.is_remote() => decoded,
            Ok(url) if url.scheme() == "file" && !self.is_remote() => unescape(url.path()),
            Ok(url)
                if url.scheme() != "file" && self.is_remote() && is_url(path) && !is_web(path) =>
            {
                decoded
            }
            _ => {
                return Err(Error::input(format!(
                    "{}: its log names {}, which is in another kind of store; make a deep clone of the table",
                    self.name,
                    shown(path)
                )));
            }
        };
        let Some((bucket, key)) = split_bucket(&name).filter(|_| self.is_remote()) else {
            return match std::fs::metadata(&name) {
                Ok(found) => Ok(Some(local_bytes(name.as_ref(), &found))),
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
                Err(error) => Err(Error::io(shown(&name), &error)),
            };
        };
        let store = self.bucket(bucket)?;
        let location = object_store::path::Path::parse(key)
            .map_err(|error| Error::input(error).at(&self.name))?;
        let object = match size {
            Some(size) => ObjectMeta {
                location,
                size,
                last_modified: Default::default(),
                e_tag: None,
                version: None,
            },
            None => match keyship_store::block_on(store.head(&location)) {
                Err(object_store::Error::NotFound { .. }) => return Ok(None),
                object => {
                    object.map_err(|error| keyship_store::describe_error(shown(&name), error))?
                }
            },
        };
        Ok(Some(FileBytes {
            name: shown(&name).into(),
            len: object.size,
            backing: Backing::Store(store, object.into()),
        }))
    }

    fn bucket(&self, bucket: &str) -> Result<Arc<dyn ObjectStore>> {
        let mut buckets = self.buckets.lock().unwrap_or_else(PoisonError::into_inner);
        if !buckets.contains_key(bucket) {
            buckets.insert(bucket.into(), keyship_store::open_url(bucket)?.0);
        }
        Ok(buckets[bucket].clone())
    }

    /// Runs a call of the kernel. Its decoders can panic on a damaged file, as ours can.
    pub(super) fn ask<T>(&self, call: impl FnOnce(&dyn Engine) -> KernelResult<T>) -> Result<T> {
        let answer = catch_unwind(AssertUnwindSafe(|| call(&self.engine)));
        let answer =
            answer.unwrap_or_else(|_| Err(KernelError::Generic("the decoder gave up".into())));
        answer.map_err(|error| self.explain(error))
    }

    fn explain(&self, error: KernelError) -> Error {
        let name = &self.name;
        match error {
            KernelError::Backtraced { source, .. } => self.explain(*source),
            KernelError::ObjectStore(error) => keyship_store::describe_error(name, error),
            KernelError::IOError(error) => Error::io(name, &error),
            KernelError::Parquet(parquet::errors::ParquetError::External(cause))
                if cause.is::<object_store::Error>() =>
            {
                Error::retry(format!(
                    "{name}: the store failed while a checkpoint was read; run again"
                ))
            }
            KernelError::Unsupported(what) | KernelError::MaxCatalogVersion(what) => {
                Error::call(format!(
                    "{name}: this Delta table needs a feature that keyship lacks: {}; export it to Parquet, or drop the feature",
                    escaped(&what)
                ))
            }
            other => {
                let cause =
                    escaped(other.to_string().trim_start_matches("Generic delta kernel error: "));
                Error::input(format!(
                    "{name}: cannot be read as a Delta table: {}; check that it was copied whole, or choose another --source-version",
                    cause[..cause.floor_char_boundary(400)].trim_end_matches('.')
                ))
            }
        }
    }
}

/// `scheme://bucket`, and the key after it.
fn split_bucket(url: &str) -> Option<(&str, &str)> {
    let start = url.find("://").filter(|_| is_url(url))? + 3;
    let end = start + url[start..].find('/')?;
    Some((&url[..end], &url[end + 1..]))
}

#[derive(Debug)]
struct SharedRuntime;

impl TaskExecutor for SharedRuntime {
    type Guard<'a> = tokio::runtime::EnterGuard<'a>;

    fn block_on<T: Future<Output: Send + 'static> + Send + 'static>(&self, task: T) -> T::Output {
        keyship_store::block_on(task)
    }

    fn spawn<F: Future<Output = ()> + Send + 'static>(&self, task: F) {
        keyship_store::runtime().spawn(task);
    }

    fn spawn_blocking<T: FnOnce() -> R + Send + 'static, R: Send + 'static>(
        &self,
        task: T,
    ) -> BoxFuture<'_, KernelResult<R>> {
        let task = keyship_store::runtime().spawn_blocking(task);
        Box::pin(async { task.await.map_err(KernelError::join_failure) })
    }

    fn enter(&self) -> Self::Guard<'_> {
        keyship_store::runtime().enter()
    }
}
