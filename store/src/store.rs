//! A table's place, and the client that reaches it.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use keyship_artifacts::{Error, Result};
use object_store::ObjectStore;
use object_store::multipart::MultipartStore;
use object_store::path::Path as ObjectPath;

use crate::connect::{Connection, connect};
use crate::errors::describe_error;
use crate::fork::PerProcess;
use crate::location::{display_location, local_path};
use crate::settings::Settings;

/// The root of one table. Paths given to it are those of [`keyship_artifacts::paths`].
#[derive(Clone)]
pub struct Store(pub(crate) Arc<SharedState>);

pub(crate) struct SharedState {
    connection: Connection,
    /// The location and the settings, with which a forked child connects again.
    origin: Option<(String, Settings)>,
    reconnected: PerProcess<Option<Connection>>,
    shown: String,
    local_dir: Option<PathBuf>,
    lease_lifetime: Duration,
    /// The newest version seen, from which the next look at the log starts.
    pub(crate) newest_seen: AtomicU64,
    /// Set once the store has answered 403 for a file that no table has.
    pub(crate) forbids_missing_files: AtomicBool,
}

impl Store {
    /// The table at a directory or URL, with the environment's credentials. Creates nothing and
    /// sends no request.
    pub fn open(location: &str) -> Result<Self> {
        Self::connect(location, None)
    }

    /// [`Store::open`] with `settings` in place of all the environment's variables.
    pub fn open_with(location: &str, settings: &[(String, String)]) -> Result<Self> {
        Self::connect(location, Some(&Settings::of(settings.iter().cloned())))
    }

    /// The table at the root of `objects`, which is treated as a bucket. For tests.
    pub fn over(objects: Arc<dyn ObjectStore>, lease_lifetime: Duration) -> Self {
        let shown = objects.to_string();
        let path = ObjectPath::default();
        let connection = Connection { objects, multipart: None, path, is_web: false };
        Self::new(connection, None, shown, None, lease_lifetime)
    }

    /// The table at `location`, with `settings` if there are any, and else the environment's.
    pub fn connect(location: &str, settings: Option<&Settings>) -> Result<Self> {
        let settings = &settings.cloned().unwrap_or_else(Settings::from_env);
        let (shown, local_dir) = (display_location(location), local_path(location)?);
        if local_dir.as_deref().is_some_and(Path::is_file) {
            return Err(Error::call(format!(
                "{shown}: this is a file, but a table is a folder; check the order of the arguments"
            )));
        }
        let origin = local_dir.is_none().then(|| (location.to_owned(), settings.clone()));
        Ok(Self::new(
            connect(location, settings)?,
            origin,
            shown,
            local_dir,
            settings.lease_lifetime()?,
        ))
    }

    fn new(
        connection: Connection,
        origin: Option<(String, Settings)>,
        shown: String,
        local_dir: Option<PathBuf>,
        lease_lifetime: Duration,
    ) -> Self {
        let (newest_seen, forbids_missing_files) = Default::default();
        let state = SharedState {
            connection,
            origin,
            reconnected: PerProcess::new(),
            shown,
            local_dir,
            lease_lifetime,
            newest_seen,
            forbids_missing_files,
        };
        state.reconnected.get_or_init(|_| None);
        Self(Arc::new(state))
    }

    /// A forked child makes its own, since its parent may have been renewing credentials under a
    /// lock. One that cannot, as after giving up its privileges, makes do with the parent's.
    fn connection(&self) -> &Connection {
        let reconnected = self.0.reconnected.get_or_init(|_| {
            let (location, settings) = self.0.origin.as_ref()?;
            connect(location, settings).ok()
        });
        reconnected.as_ref().unwrap_or(&self.0.connection)
    }

    /// The table's directory, if it is on a file system.
    pub fn local_dir(&self) -> Option<&Path> {
        self.0.local_dir.as_deref()
    }

    /// Whether the table is on a plain web server, which can be neither listed nor written.
    pub fn is_web(&self) -> bool {
        self.0.connection.is_web
    }

    /// How long a writer's lease in a bucket outlives its last renewal.
    pub fn lease_lifetime(&self) -> Duration {
        self.0.lease_lifetime
    }

    /// The client, whose paths come from [`Store::object_path`].
    pub fn objects(&self) -> &dyn ObjectStore {
        &*self.connection().objects
    }

    /// The client for uploads in parts, if the store has them.
    pub fn multipart(&self) -> Option<&dyn MultipartStore> {
        self.connection().multipart.as_deref()
    }

    /// The client's name for the table's file `path`.
    pub fn object_path(&self, path: &str) -> ObjectPath {
        self.0.connection.path.parts().chain(path.split('/').map(Into::into)).collect()
    }

    /// The inverse of [`Store::object_path`].
    pub fn table_path<'a>(&self, object: &'a ObjectPath) -> &'a str {
        let (root, object): (&str, &str) = (self.0.connection.path.as_ref(), object.as_ref());
        object.strip_prefix(root).unwrap_or(object).trim_start_matches('/')
    }

    /// The table's file `path` as a message names it.
    pub fn place(&self, path: &str) -> String {
        format!("{}/{path}", self.0.shown.trim_end_matches('/'))
    }

    /// Describes a failed operation on the table's file `path`.
    pub fn error(&self, path: &str, error: object_store::Error) -> Error {
        describe_error(self.place(path), error)
    }
}

impl fmt::Display for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.shown)
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Store").field(&self.0.shown).finish()
    }
}

#[cfg(test)]
mod tests {
    use keyship_artifacts::ErrorKind;

    use super::*;
    use crate::block_on;

    /// Also proves that the futures can be spawned, which callers rely on.
    fn run<T>(future: impl Future<Output = T> + Send) -> T {
        block_on(future)
    }

    #[test]
    fn a_directory_of_any_name_is_read_and_never_created() {
        let parent = tempfile::tempdir().unwrap();
        let dir = parent.path().join("a b%41#1 ü");
        let store = Store::open_with(&format!("{}/x/..", dir.display()), &[]).unwrap();
        assert_eq!(run(store.versions()), Ok(Vec::new()));
        assert!(run(store.published(None)).unwrap_err().to_string().contains("no table here"));
        assert!(!dir.exists());

        std::fs::create_dir(&dir).unwrap();
        std::fs::write(dir.join("file"), "0123456789").unwrap();
        assert_eq!(run(store.read_range("file", 2..5)).unwrap(), "234");
        let wrong = keyship_artifacts::FileInfo::of(b"0123456780");
        for error in [
            run(store.read_range("file", 8..11)).unwrap_err(),
            run(store.read_range("file", 20..21)).unwrap_err(),
            run(store.read_file("file", 9)).unwrap_err(),
            run(store.read_file("other", 9)).unwrap_err(),
            run(store.read_verified("file", wrong, |_| Ok(()))).unwrap_err(),
        ] {
            assert_eq!(error.kind(), ErrorKind::FetchAgain, "{error}");
        }
    }
}
