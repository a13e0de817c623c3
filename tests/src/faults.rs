//! Faults on demand: a store whose operations fail, and a damaged byte.

use std::fmt;
use std::fs;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use keyship_store::Store;
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    ObjectStoreExt, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};

/// Flips one bit of the byte `at` of `file`. The file is replaced, so that a hard link to it, or
/// a map of it, keeps the sound bytes.
pub fn damage_byte(file: impl AsRef<std::path::Path>, at: usize) {
    let file = file.as_ref();
    let mut bytes = fs::read(file).unwrap();
    bytes[at] ^= 1;
    fs::remove_file(file).unwrap();
    fs::write(file, bytes).unwrap();
}

/// Opens a stored file to change it in place, as root can though it is read-only.
pub fn force_open(file: impl AsRef<std::path::Path>) -> fs::File {
    let mut permissions = fs::metadata(&file).unwrap().permissions();
    #[expect(clippy::permissions_set_readonly_false, reason = "it is a test's own file")]
    permissions.set_readonly(false);
    fs::set_permissions(&file, permissions).unwrap();
    fs::File::options().write(true).open(file).unwrap()
}

/// Does to a stored file what `cp` does: it is emptied and then written, under any map of it.
pub fn overwrite(file: impl AsRef<std::path::Path>, contents: impl AsRef<[u8]>) {
    force_open(&file);
    fs::write(file, contents).unwrap();
}

/// What is asked of a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// A read of a file, of part of it, or of its size.
    Get,
    /// A listing.
    List,
    /// A write or a copy.
    Put,
    /// The deletion of one file.
    Delete,
}

/// How an operation fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// It has no effect.
    Refused,
    /// It takes effect, but its caller is told that it failed.
    LostReply,
}

type Decide = dyn Fn(Operation, &str) -> Option<Failure> + Send + Sync;

/// A store that asks before each operation whether it is to fail. Nothing retries below it.
#[derive(Clone)]
pub struct FaultyStore {
    inner: Arc<dyn ObjectStore>,
    decide: Arc<Decide>,
}

impl FaultyStore {
    /// Wraps `inner`. `decide` gets each operation and its path, and may block to hold it back.
    pub fn new(
        inner: Arc<dyn ObjectStore>,
        decide: impl Fn(Operation, &str) -> Option<Failure> + Send + Sync + 'static,
    ) -> Self {
        Self { inner, decide: Arc::new(decide) }
    }

    /// The table at its root, whose leases outlast any test.
    pub fn table(self) -> Store {
        Store::over(Arc::new(self), Duration::from_secs(3600))
    }

    async fn run<T>(
        &self,
        operation: Operation,
        path: &Path,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        match (self.decide)(operation, path.as_ref()) {
            None => return work.await,
            Some(Failure::LostReply) => drop(work.await),
            Some(Failure::Refused) => {}
        }
        Err(object_store::Error::Generic { store: "faulty", source: "injected fault".into() })
    }
}

#[async_trait]
impl ObjectStore for FaultyStore {
    async fn put_opts(&self, path: &Path, body: PutPayload, opts: PutOptions) -> Result<PutResult> {
        self.run(Operation::Put, path, self.inner.put_opts(path, body, opts)).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        opts: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.run(Operation::Put, path, self.inner.put_multipart_opts(path, opts)).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.run(Operation::Get, path, self.inner.get_opts(path, options)).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let this = self.clone();
        let delete = move |path: Path| {
            let this = this.clone();
            async move {
                this.run(Operation::Delete, &path, this.inner.delete(&path)).await.map(|()| path)
            }
        };
        paths.and_then(delete).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (this, prefix) = (self.clone(), prefix.cloned().unwrap_or_default());
        let listing = async move {
            let files = async { this.inner.list(Some(&prefix)).collect::<Vec<_>>().await };
            this.run(Operation::List, &prefix, async { Ok(stream::iter(files.await)) }).await
        };
        stream::once(listing).try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let path = prefix.cloned().unwrap_or_default();
        self.run(Operation::List, &path, self.inner.list_with_delimiter(prefix)).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.run(Operation::Put, to, self.inner.copy_opts(from, to, options)).await
    }
}

impl fmt::Display for FaultyStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("faulty://table")
    }
}

impl fmt::Debug for FaultyStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
