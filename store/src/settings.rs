//! The variables that configure a store, from the environment or from the caller.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use keyship_artifacts::{Error, Result};

/// A shorter value of a secret's variable is a switch, such as `true`.
pub(crate) const SHORTEST_SECRET: usize = 8;

/// Names and values. An empty value counts as unset, as it does for the cloud vendors' tools.
#[derive(Clone)]
pub struct Settings(BTreeMap<String, String>);

impl Settings {
    pub(crate) fn from_env() -> Self {
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        };
        Self::of(std::env::vars_os().filter_map(text))
    }

    /// Just these, and nothing from the environment.
    pub fn of(pairs: impl IntoIterator<Item = (impl fmt::Display, impl fmt::Display)>) -> Self {
        // A secret that was mounted from a file often ends in a line break.
        let trimmed = pairs
            .into_iter()
            .map(|(name, value)| (name.to_string(), value.to_string().trim().to_owned()));
        Self(trimmed.filter(|(_, value)| !value.is_empty()).collect())
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub(crate) fn is_on(&self, name: &str) -> bool {
        self.get(name).is_some_and(is_on)
    }

    /// The settings that start with `prefix` and are among a builder's keys.
    pub(crate) fn keys<K: std::str::FromStr>(&self, prefix: &str) -> Vec<(K, &str)> {
        let named = self.0.iter().filter(|(name, _)| name.starts_with(prefix));
        named
            .filter_map(|(name, value)| Some((name.to_lowercase().parse().ok()?, value.as_str())))
            .collect()
    }

    /// The path of `file` in the user's home folder.
    pub(crate) fn in_home(&self, file: &str) -> Option<PathBuf> {
        Some(PathBuf::from(self.get("HOME").or(self.get("USERPROFILE"))?).join(file))
    }

    /// Whether the user lets us ask the machine's metadata service for credentials.
    pub(crate) fn allows_instance_metadata(&self) -> bool {
        self.is_on("KEYSHIP_INSTANCE_METADATA")
    }

    /// How often a failed request is sent again.
    pub(crate) fn retries(&self) -> Result<usize> {
        Ok(self.number("KEYSHIP_STORE_RETRIES", 0, 10)? as usize)
    }

    /// How long a request may go without an answer or a byte.
    pub(crate) fn timeout(&self) -> Result<Duration> {
        self.number("KEYSHIP_STORE_TIMEOUT_SECONDS", 1, 30).map(Duration::from_secs)
    }

    /// How long a writer's lease outlives its last renewal.
    pub(crate) fn lease_lifetime(&self) -> Result<Duration> {
        self.number("KEYSHIP_LEASE_SECONDS", 1, 300).map(Duration::from_secs)
    }

    /// The values that no message may show.
    pub(crate) fn secrets(&self) -> Vec<String> {
        let is_secret = |name: &str| ["SECRET", "TOKEN", "KEY"].iter().any(|w| name.contains(w));
        let secrets =
            self.0.iter().filter(|(name, value)| is_secret(name) && value.len() >= SHORTEST_SECRET);
        secrets.map(|(_, value)| value.clone()).collect()
    }

    fn number(&self, name: &str, least: u64, default: u64) -> Result<u64> {
        const MOST: u64 = 86_400;
        let Some(text) = self.get(name) else { return Ok(default) };
        text.parse().ok().filter(|number| (least..=MOST).contains(number)).ok_or_else(|| {
            Error::call(format!("{name}: {text:?} is not a whole number from {least} to {MOST}"))
        })
    }
}

/// Shows no value, since any may be a secret.
impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settings").finish_non_exhaustive()
    }
}

/// The spellings of "true" that `object_store` takes.
pub(crate) fn is_on(value: &str) -> bool {
    matches!(value.to_lowercase().as_str(), "1" | "true" | "on" | "yes" | "y")
}
