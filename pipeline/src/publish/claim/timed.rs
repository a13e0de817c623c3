//! A claim in a bucket: files named `<id>.<lifetime in ms>.<page>`, with a name a line.
//!
//! Page 0 is empty and is rewritten as a heartbeat. Every announcement is a new page, so that a
//! delayed request cannot undo a later one. Others respect the claim for its lifetime after its
//! last write, by the store's clock; its holder trusts it for half as long, by its own.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use futures::{StreamExt, TryStreamExt, stream};
use keyship_artifacts::manifest::MAX_MANIFEST_BYTES;
use keyship_artifacts::{Digest, Error, ErrorKind, Result};
use keyship_store::{Store, block_on, runtime};
use object_store::ObjectStoreExt;
use tokio::task::JoinHandle;

use super::{ClaimSurvey, Claimant, DeadClaim, lines_of, upload_of_name};
use crate::publish::objects::{self, ListedObject, SMALL_READS};

/// S3 rounds the times of its files down to seconds.
const CLOCK_STEP: Duration = Duration::from_secs(1);
/// How long withdrawing may take. If the store is down, the claim is left to lapse.
const WITHDRAWAL_TIME: Duration = Duration::from_secs(3);

/// The check of create-if-absent races two requests for each of this many files, all at once.
/// More requests for one file catch no more, and a sound store may make each loser wait.
const RACES: usize = 16;
/// A page with no name on it. A body to store widens the gap in a store that looks and then writes.
const BLANK_PAGE: &str = "\n";

pub(super) struct TimedClaim {
    store: Store,
    claimant: Claimant,
    state: tokio::sync::Mutex<State>,
}

struct State {
    term: HeartbeatTerm,
    names: HashSet<String>,
}

/// An unbroken run of heartbeats under one id.
struct HeartbeatTerm {
    store: Store,
    stem: String,
    pages: u64,
    clock: Arc<RenewalClock>,
    heartbeat: JoinHandle<()>,
}

/// When the last successful heartbeat was sent. The monotonic clock stops while the machine sleeps
/// and the wall clock can be set back, so the claim lapses when either says so.
struct RenewalClock {
    renewed: Mutex<(Instant, SystemTime)>,
    lasts: Duration,
}

impl RenewalClock {
    fn holds(&self) -> bool {
        let (instant, wall) = *self.renewed.lock().unwrap_or_else(PoisonError::into_inner);
        instant.elapsed().max(wall.elapsed().unwrap_or_default()) < self.lasts
    }

    async fn renew_until_lapsed(self: Arc<Self>, store: Store, page: String) {
        while self.holds() {
            tokio::time::sleep(self.lasts / 5).await;
            let sent = (Instant::now(), SystemTime::now());
            if self.holds() && objects::put(&store, &page, "").await.is_ok() && self.holds() {
                *self.renewed.lock().unwrap_or_else(PoisonError::into_inner) = sent;
            }
        }
    }
}

impl HeartbeatTerm {
    async fn begin(store: &Store, claimant: Claimant) -> Result<Self> {
        let lifetime = store.lease_lifetime();
        let stem =
            format!("{}/{}.{}", claimant.folder(), objects::random_id()?, lifetime.as_millis());
        let renewed = Mutex::new((Instant::now(), SystemTime::now()));
        let clock = Arc::new(RenewalClock { renewed, lasts: lifetime / 2 });
        let first = format!("{stem}.0");
        let renewing = clock.clone().renew_until_lapsed(store.clone(), first.clone());
        let heartbeat = runtime().spawn(renewing);
        let term = Self { store: store.clone(), stem, pages: 1, clock, heartbeat };
        objects::put(store, &first, "").await?;
        Ok(term)
    }

    fn page(&self, number: u64) -> String {
        format!("{}.{number}", self.stem)
    }

    fn next_page(&mut self) -> String {
        self.pages += 1;
        self.page(self.pages - 1)
    }

    async fn add_page(&mut self, lines: String) -> Result<()> {
        let page = self.next_page();
        objects::put(&self.store, &page, lines).await
    }
}

impl Drop for HeartbeatTerm {
    fn drop(&mut self) {
        self.heartbeat.abort();
        let pages: Vec<String> = (0..self.pages).map(|number| self.page(number)).collect();
        let deleting = objects::delete(&self.store, &pages);
        block_on(async { tokio::time::timeout(WITHDRAWAL_TIME, deleting).await }).ok();
    }
}

impl TimedClaim {
    pub(super) async fn begin(store: &Store, claimant: Claimant) -> Result<Self> {
        let term = HeartbeatTerm::begin(store, claimant).await?;
        if claimant == Claimant::Writer {
            check_create_is_refused(store, &term.page(0)).await?;
        }
        let state = tokio::sync::Mutex::new(State { term, names: HashSet::new() });
        Ok(Self { store: store.clone(), claimant, state })
    }

    pub(super) async fn announce(&self, names: &[String]) -> Result<()> {
        let mut state = self.state.lock().await;
        if !state.term.clock.holds() {
            tracing::warn!("{}: the lease lapsed; taking a new one", self.store);
            let mut term = HeartbeatTerm::begin(&self.store, self.claimant).await?;
            term.add_page(lines_of(&state.names)).await?;
            state.term = term;
        }
        let new = lines_of(names.iter().filter(|name| !state.names.contains(*name)));
        if !new.is_empty() {
            state.term.add_page(new).await?;
            state.names.extend(names.iter().cloned());
        }
        Ok(())
    }

    /// Each race is for a new, blank page of the claim, and so is cleared away with it.
    pub(super) async fn check_racing_creates(&self) -> Result<()> {
        let pages: [String; RACES] = {
            let term = &mut self.state.lock().await.term;
            std::array::from_fn(|_| term.next_page())
        };
        let racers = pages.iter().flat_map(|page| [page, page]);
        let racers = racers.map(|page| objects::create(&self.store, page, BLANK_PAGE));
        let results = futures::future::join_all(racers).await;
        // Some stores throttle the losers, so only a failure of all requests is an error.
        if results.iter().all(Result::is_err) {
            return results[0].clone().map(drop);
        }
        match results.chunks(2).filter(|race| *race == [Ok(true), Ok(true)]).count() {
            0 => Ok(()),
            races => {
                let cause = format!(
                    "in {races} of {RACES} tries, two racing requests created the same file"
                );
                Err(no_conditional_writes(&self.store, &cause))
            }
        }
    }

    pub(super) async fn is_live(&self) -> bool {
        self.state.lock().await.term.clock.holds()
    }

    /// A time that the store's clock has certainly reached.
    async fn store_time(&self) -> Result<SystemTime> {
        let page = self.state.lock().await.term.page(0);
        match self.store.objects().head(&self.store.object_path(&page)).await {
            Ok(file) => Ok(file.last_modified.into()),
            // Our own claim was cleared away. The earliest time makes every other claim look live.
            Err(object_store::Error::NotFound { .. }) => Ok(SystemTime::UNIX_EPOCH),
            Err(error) => Err(self.store.error(&page, error)),
        }
    }
}

/// Tries to create a file that is there. A store that allows it would let two commits both win.
async fn check_create_is_refused(store: &Store, existing: &str) -> Result<()> {
    let cause = match objects::create(store, existing, "").await {
        Ok(false) => return Ok(()),
        Ok(true) => "it overwrote a file".to_owned(),
        Err(error) if error.kind() == ErrorKind::FixCall => error.to_string(),
        Err(error) => return Err(error),
    };
    Err(no_conditional_writes(store, &cause))
}

fn no_conditional_writes(store: &Store, cause: &str) -> Error {
    Error::call(format!(
        "{store}: the store does not honour create-if-absent (If-None-Match: *), so racing writers \
         could overwrite each other: {cause}; upgrade the store, or use one with conditional writes"
    ))
}

pub(super) async fn survey(
    store: &Store,
    claimant: Claimant,
    own: Option<&TimedClaim>,
) -> Result<ClaimSurvey> {
    // Most often no gc is running, and one request shows it.
    if claimant == Claimant::Collector && objects::list(store, claimant.folder()).await?.is_empty()
    {
        return Ok(ClaimSurvey::default());
    }
    // The time is taken first, so that a pause here makes no one look dead.
    let now = match own {
        Some(claim) => claim.store_time().await?,
        None => SystemTime::now(),
    };
    let mut claims: BTreeMap<(Digest, Duration), Vec<ListedObject>> = BTreeMap::new();
    for file in objects::list(store, claimant.folder()).await? {
        if let Some(claim) = parse_page_name(&file.path) {
            claims.entry(claim).or_default().push(file);
        }
    }
    let (mut survey, mut live_pages) = (ClaimSurvey::default(), Vec::new());
    for ((_, lifetime), pages) in claims {
        let age = |page: &ListedObject| now.duration_since(page.modified).unwrap_or_default();
        if pages.iter().any(|page| age(page) <= lifetime + CLOCK_STEP) {
            survey.live += 1;
            let has_names = |page: &ListedObject| page.bytes > BLANK_PAGE.len() as u64;
            live_pages.extend(pages.into_iter().filter(has_names).map(|p| p.path));
        } else {
            survey.dead.push(DeadClaim { files: pages.into_iter().map(|p| p.path).collect() });
        }
    }
    survey.names = read_names(store, &live_pages).await?;
    Ok(survey)
}

pub(super) async fn abort_uploads(store: &Store, pages: &[String]) -> Result<()> {
    let Some(multipart) = store.multipart() else { return Ok(()) };
    for name in read_names(store, pages).await? {
        let Some((path, id)) = upload_of_name(&name) else { continue };
        let aborted = multipart.abort_multipart(&store.object_path(path), &id.to_owned()).await;
        // Most uploads were completed long ago. S3 then answers 404, but some stores 400 or 403.
        let error = match aborted {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => continue,
            Err(error) => store.error(path, error).at("cannot abort a dead writer's upload"),
        };
        if error.kind() == ErrorKind::Retry || store.size(path).await?.is_none() {
            return Err(error);
        }
        tracing::warn!(%error, "a file is there, so its upload is taken to be complete");
    }
    Ok(())
}

fn parse_page_name(path: &str) -> Option<(Digest, Duration)> {
    let mut parts = path.split_once('/')?.1.split('.');
    Some((parts.next()?.parse().ok()?, Duration::from_millis(parts.next()?.parse().ok()?)))
}

async fn read_names(store: &Store, pages: &[String]) -> Result<HashSet<String>> {
    let reads = stream::iter(pages).map(|page| store.read_if_present(page, MAX_MANIFEST_BYTES));
    let (mut pages, mut names) = (reads.buffer_unordered(SMALL_READS), HashSet::new());
    while let Some(page) = pages.try_next().await? {
        names.extend(String::from_utf8_lossy(&page.unwrap_or_default()).lines().map(str::to_owned));
    }
    Ok(names)
}
