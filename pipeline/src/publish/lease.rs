//! A writer's side of the agreement with gc: name a file, wait out any collector that has
//! condemned it, and only then look whether it is there.

use std::time::{Duration, Instant};

use keyship_artifacts::{Error, Result};
use keyship_store::Store;

use super::claim::{Claim, Claimant};

/// Longer than a dead collector's claim lasts by default, so only a stuck one is given up on.
const LONGEST_WAIT: Duration = Duration::from_secs(15 * 60);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// What a running build, update or rollback needs gc to leave alone.
pub(super) struct Lease {
    pub(super) store: Store,
    pub(super) claim: Claim,
}

impl Lease {
    pub(super) async fn begin(store: &Store) -> Result<Self> {
        Ok(Self { store: store.clone(), claim: Claim::begin(store, Claimant::Writer).await? })
    }

    /// After this, whichever of `names` are in the store stay there while the lease lives.
    pub(super) async fn protect(&self, names: &[String]) -> Result<()> {
        let (started, mut pause) = (Instant::now(), Duration::from_millis(20));
        let mut has_told = false;
        loop {
            self.claim.announce(names).await?;
            let condemned = self.claim.survey(Claimant::Collector).await?;
            let Some(name) = names
                .iter()
                .find(|name| condemned.has_all_names || condemned.names.contains(*name))
            else {
                return Ok(());
            };
            let place = self.store.place(name);
            if started.elapsed() > LONGEST_WAIT {
                let way_out = "end that process and try again";
                return Err(Error::retry(format!("{place}: a gc is stuck deleting it; {way_out}")));
            }
            if pause == LONGEST_PAUSE && !std::mem::replace(&mut has_told, true) {
                tracing::warn!("{place}: waiting for a gc that is deleting it");
            }
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }
}
