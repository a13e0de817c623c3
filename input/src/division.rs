//! Shares the work of planning among the hosts of a job, with the result of doing it on one.
//!
//! Every host makes the same list of pieces, does its own, and gets the others' results. So all
//! hosts must take the same steps in the same order.

use std::sync::Arc;

use keyship_artifacts::{Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::listing::ListedFile;
use crate::parallel;

/// The hosts of a job, as one of them sees them.
#[expect(clippy::missing_errors_doc, reason = "each fails once the job has")]
pub trait Hosts: Send + Sync {
    /// This host's number, and the number of hosts.
    fn place(&self) -> (usize, usize);

    /// Every host hands in its bytes, and gets those of all, by host.
    fn share(&self, mine: Vec<u8>) -> Result<Vec<bytes::Bytes>>;

    /// Fails on every host unless all have this `listing`.
    fn agree_on(&self, listing: &[ListedFile]) -> Result<()>;
}

/// Who opens and reads an input. The default is one host.
#[derive(Clone, Default)]
pub struct Division(Option<Arc<dyn Hosts>>);

impl Division {
    /// Among several `hosts`.
    pub fn among(hosts: Arc<dyn Hosts>) -> Self {
        Self(Some(hosts))
    }

    fn place(&self) -> (usize, usize) {
        self.0.as_ref().map_or((0, 1), |hosts| hosts.place())
    }

    pub(crate) fn is_alone(&self) -> bool {
        self.0.is_none()
    }

    pub(crate) fn is_me(&self, host: usize) -> bool {
        host == self.place().0
    }

    pub(crate) fn agree_on(&self, listing: &[ListedFile]) -> Result<()> {
        self.0.as_ref().map_or(Ok(()), |hosts| hosts.agree_on(listing))
    }

    /// The host for each of some pieces, given its size and the host that it is bound to, if any.
    /// Neighbours stay together, so a host mostly reads the files that it opened, and a split of
    /// CSV is near those before it, which it may need a look at.
    pub(crate) fn spread(&self, pieces: impl Iterator<Item = (u64, Option<usize>)>) -> Vec<usize> {
        let pieces: Vec<_> = pieces.map(|(size, host)| (u128::from(size.max(1)), host)).collect();
        let (total, mut before) = (pieces.iter().map(|piece| piece.0).sum::<u128>(), 0);
        let host_of = |(size, bound): (u128, Option<usize>)| {
            let middle = before + size / 2;
            before += size;
            bound.unwrap_or((middle * self.place().1 as u128 / total) as usize)
        };
        pieces.into_iter().map(host_of).collect()
    }

    /// As [`parallel::in_order`], but each job runs only on the host that `hosts` names for it.
    pub(crate) fn in_order<T: Send + Serialize + DeserializeOwned>(
        &self,
        threads: usize,
        hosts: &[usize],
        job: impl Fn(usize) -> Result<T> + Sync,
        mut take: impl FnMut(usize, T) -> Result<()>,
    ) -> Result<()> {
        let Some(all) = &self.0 else {
            let job = |at| Ok((at, job(at)?));
            return parallel::in_order(threads, hosts.len(), job, |(at, done)| take(at, done));
        };
        if hosts.is_empty() {
            return Ok(());
        }
        let (own, mut mine) = (self.own(hosts), Vec::new());
        let write = |done| bincode::serialize_into(&mut mine, &done).map_err(garbled);
        parallel::in_order(threads, own.len(), |nth| job(own[nth]), write)?;
        let shared = all.share(mine)?;
        let mut unread: Vec<&[u8]> = shared.iter().map(|bytes| &bytes[..]).collect();
        hosts.iter().enumerate().try_for_each(|(at, &host)| {
            take(at, bincode::deserialize_from(&mut unread[host]).map_err(garbled)?)
        })
    }

    /// The positions at which `hosts` names this one.
    pub(crate) fn own(&self, hosts: &[usize]) -> Vec<usize> {
        (0..hosts.len()).filter(|&at| self.is_me(hosts[at])).collect()
    }
}

pub(crate) fn garbled(cause: impl std::fmt::Display) -> Error {
    Error::retry(format_args!(
        "a message between hosts is garbled: {cause}; run the same build of keyship on all"
    ))
}
