//! The steps in which hosts, and not their workers, hand each other values.

use bytes::Bytes;
use keyship_artifacts::{Error, Result};
use keyship_input::{Hosts, ListedFile};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::JobFacts;
use super::control::Message;
use super::state::ClusterState;

impl ClusterState {
    pub(super) fn share<T: Serialize + DeserializeOwned>(&self, mine: T) -> Result<Vec<T>> {
        let all = self.share_bytes(self.encode(&mine)?)?;
        all.iter().map(|bytes| self.decode(bytes)).collect()
    }

    fn share_bytes(&self, mine: Bytes) -> Result<Vec<Bytes>> {
        self.broadcast(&Message::Value(mine.clone()));
        self.collect(mine)
    }

    pub(super) fn agree(&self, facts: JobFacts, advice: &str) -> Result<()> {
        let digests = self.share(facts.digest())?;
        let Some(odd) = digests.iter().position(|digest| *digest != digests[0]) else {
            return Ok(());
        };
        // A listing may be long, so only two hosts spell theirs out.
        let is_asked = [0, odd].contains(&self.host_list.me);
        let all = self.share(if is_asked { facts } else { JobFacts::default() })?;
        let (name, differences) = (self.host_list.name(odd), all[0].differences(&all[odd], odd));
        Err(self
            .fail(Error::call(format_args!("{name} and host 0 differ in {differences}; {advice}"))))
    }

    /// The next value of every host, with `mine` as this one's.
    pub(super) fn collect(&self, mine: Bytes) -> Result<Vec<Bytes>> {
        let theirs = self.host_list.others().map(|host| self.receive(host));
        let mut all = theirs.collect::<Result<Vec<_>>>()?;
        all.insert(self.host_list.me, mine);
        self.check_with_signals().map(|()| all)
    }

    pub(super) fn encode(&self, value: &impl Serialize) -> Result<Bytes> {
        serde_json::to_vec(value).map(Bytes::from).map_err(|cause| self.garbled(&cause))
    }

    pub(super) fn decode<T: DeserializeOwned>(&self, json: &[u8]) -> Result<T> {
        serde_json::from_slice(json).map_err(|cause| self.garbled(&cause))
    }

    fn garbled(&self, cause: &serde_json::Error) -> Error {
        self.fail_here(Error::retry(format_args!(
            "a message between hosts is garbled: {cause}; run the same build of keyship on all"
        )))
    }
}

impl Hosts for ClusterState {
    fn place(&self) -> (usize, usize) {
        (self.host_list.me, self.host_list.addresses.len())
    }

    fn share(&self, mine: Vec<u8>) -> Result<Vec<Bytes>> {
        self.share_bytes(mine.into())
    }

    fn agree_on(&self, listing: &[ListedFile]) -> Result<()> {
        self.agree(
            JobFacts::default().files(listing),
            "let every host read the same files, or copies that keep their names and times, \
             and run again once they are completely written",
        )
    }
}
