//! Keeps credentials that run out, and renews them early enough that a failed try costs nothing.

use std::fmt::{self, Debug};
use std::sync::{Arc, Mutex, PoisonError};

use async_trait::async_trait;
use chrono::{DateTime, TimeDelta, Utc};
use keyship_artifacts::Result;
use object_store::CredentialProvider;

use crate::errors::describe_error;

/// The longest wait between a failed renewal and the next try.
const LONGEST_PAUSE: TimeDelta = TimeDelta::seconds(30);

pub(super) type Provider<T> = Arc<dyn CredentialProvider<Credential = T>>;

/// Credentials, and how long they last.
pub(super) struct Issued<T> {
    credential: Arc<T>,
    renew_at: DateTime<Utc>,
    expires: DateTime<Utc>,
}

impl<T> Issued<T> {
    /// To be renewed when half of their life has passed. With no end given, they last a day.
    pub(super) fn until(credential: T, expires: Option<DateTime<Utc>>) -> Self {
        let now = Utc::now();
        let expires = expires.unwrap_or(now + TimeDelta::days(1));
        Self { credential: Arc::new(credential), renew_at: now + (expires - now) / 2, expires }
    }
}

/// Hands out fresh credentials each time it is asked.
#[async_trait]
pub(super) trait Issuer<T>: Send + Sync + 'static {
    /// Its errors name the issuer.
    async fn issue(&self) -> Result<Issued<T>>;
}

/// One of `object_store`'s own providers. They renew four minutes or more before the end, but fail
/// if that does, so what one has just handed out is good for three minutes yet.
#[async_trait]
impl<T: Send + Sync + 'static> Issuer<T> for Provider<T> {
    async fn issue(&self) -> Result<Issued<T>> {
        let credential = self.get_credential().await;
        let credential =
            credential.map_err(|error| describe_error("getting credentials", error))?;
        let now = Utc::now();
        Ok(Issued { credential, renew_at: now, expires: now + TimeDelta::minutes(3) })
    }
}

/// A provider that fails only when it has no credentials that are still valid.
pub(super) fn refreshing<T: Send + Sync + 'static>(issuer: impl Issuer<T>) -> Provider<T> {
    let (current, renewing) = Default::default();
    Arc::new(Refreshing { issuer: Box::new(issuer), current, renewing })
}

struct Refreshing<T> {
    issuer: Box<dyn Issuer<T>>,
    current: Mutex<Option<Issued<T>>>,
    /// Held by the one request that asks the issuer.
    renewing: tokio::sync::Mutex<()>,
}

impl<T> Refreshing<T> {
    fn current(&self) -> std::sync::MutexGuard<'_, Option<Issued<T>>> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The current credentials, unless their `deadline` has passed.
    fn before(&self, deadline: fn(&Issued<T>) -> DateTime<Utc>) -> Option<Arc<T>> {
        let current = self.current();
        Some(current.as_ref().filter(|issued| Utc::now() < deadline(issued))?.credential.clone())
    }
}

#[async_trait]
impl<T: Send + Sync + 'static> CredentialProvider for Refreshing<T> {
    type Credential = T;

    async fn get_credential(&self) -> object_store::Result<Arc<T>> {
        let _renewing = match (self.renewing.try_lock(), self.before(|issued| issued.expires)) {
            (Ok(alone), _) => alone,
            // A slow issuer holds up only the request that asks it.
            (Err(_), Some(valid)) => return Ok(valid),
            (Err(_), None) => self.renewing.lock().await,
        };
        if let Some(fresh) = self.before(|issued| issued.renew_at) {
            return Ok(fresh);
        }
        let (issued, now) = (self.issuer.issue().await, Utc::now());
        match (issued, &mut *self.current()) {
            (Ok(issued), current) => Ok(current.insert(issued).credential.clone()),
            (Err(error), Some(old)) if now < old.expires => {
                tracing::warn!("{error}; going on with the credentials that are still valid");
                old.renew_at = now + LONGEST_PAUSE.min((old.expires - now) / 4);
                Ok(old.credential.clone())
            }
            (Err(error), _) => {
                Err(object_store::Error::Generic { store: "credentials", source: Box::new(error) })
            }
        }
    }
}

impl<T> Debug for Refreshing<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refreshing").finish_non_exhaustive()
    }
}
