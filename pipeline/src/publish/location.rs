//! The public handle on a table's folder or URL.

use std::fmt;

use keyship_artifacts::{Error, Result, paths};
use keyship_store::{Settings, Store};

/// Where a table lives: a directory or a URL. It prints without secrets.
#[derive(Clone, Debug)]
pub struct Location(pub(crate) Store);

impl Location {
    /// The table at `location`, with credentials from the environment. Sends no request.
    ///
    /// # Errors
    /// `FixCall` if the location is malformed or is a file, or its store has no credentials.
    pub fn open(location: &str) -> Result<Self> {
        Store::open(location).map(Self)
    }

    /// The table at `location`, with `settings` such as `("AWS_REGION", "eu-west-1")` in place
    /// of all the environment's variables.
    ///
    /// # Errors
    /// Those of [`Location::open`].
    pub fn open_with(
        location: &str,
        settings: impl IntoIterator<Item = (impl fmt::Display, impl fmt::Display)>,
    ) -> Result<Self> {
        Store::connect(location, Some(&Settings::of(settings))).map(Self)
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The table in a store that is open already.
pub fn location_of(store: Store) -> Location {
    Location(store)
}

/// Refuses a web server and a replica, which only mirror another table.
pub(super) async fn check_writable(store: &Store) -> Result<()> {
    if store.is_web() {
        let way_out = "name the directory or bucket behind it";
        return Err(Error::call(format!("{store}: a web server can only be read; {way_out}")));
    }
    let is_replica = match store.local_dir() {
        Some(dir) => dir.join(paths::REPLICA_MARKER).exists(),
        None => store.read_if_present(paths::REPLICA_MARKER, u64::MAX).await?.is_some(),
    };
    if is_replica {
        return Err(Error::call(format!(
            "{store}: this is a replica, which only `keyship sync` writes; name the table that it \
             follows"
        )));
    }
    Ok(())
}
