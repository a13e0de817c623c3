//! How two hosts open a connection: they say who they are, and prove the secret without sending it.
//!
//! ```text
//! caller ─► greeting        "keyship\0" | u32 from | u32 to | u32 hosts | u8 purpose |
//!        ◄─ greeting        31 bytes of version, padded with zeros | 32 random bytes
//!        ─► proof           keyed BLAKE3 of the step and both greetings
//!        ◄─ proof           zeros if the caller's was wrong; its step says if the place was free
//! ```
//!
//! The caller proves first, so a stranger who calls gets nothing to guess the secret from. The
//! layout never changes, so that any two releases can tell each other that they differ. With a
//! secret, a TLS handshake follows, under keys that are derived as the proofs are.

use std::io;

use keyship_artifacts::{Error, FORMAT};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::tls::ConnectionKeys;
use crate::options::HostList;

const MAGIC: &[u8; 8] = b"keyship\0";
const VERSION_BYTES: usize = 31;
const GREETING_BYTES: usize = 8 + 3 * 4 + 1 + VERSION_BYTES + 32;

/// What a connection is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    Control,
    Rows,
    /// Marks the answer, so that a socket that hears itself is not taken for a host.
    Answer,
}

/// What a host says of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Greeting {
    pub(super) from: u32,
    to: u32,
    hosts: u32,
    pub(super) purpose: Purpose,
    pub(super) version: String,
    nonce: [u8; 32],
}

impl Greeting {
    pub(super) fn new(host_list: &HostList, to: u32, purpose: Purpose) -> io::Result<Self> {
        let mut nonce = [0; 32];
        getrandom::fill(&mut nonce).map_err(|error| io::Error::other(error.to_string()))?;
        let mut version = format!("{}, format {FORMAT}", env!("CARGO_PKG_VERSION"));
        version.truncate(VERSION_BYTES);
        let (from, hosts) = (host_list.me as u32, host_list.addresses.len() as u32);
        Ok(Self { from, to, hosts, purpose, version, nonce })
    }

    fn encode(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.extend([self.from, self.to, self.hosts].map(u32::to_le_bytes).as_flattened());
        bytes.push(self.purpose as u8);
        bytes.extend(self.version.as_bytes());
        bytes.resize(GREETING_BYTES - self.nonce.len(), 0);
        bytes.extend(self.nonce);
        bytes
    }

    /// `None` unless `bytes` are exactly what [`Self::encode`] writes.
    fn parse(bytes: &[u8]) -> Option<Self> {
        let (numbers, rest) = bytes.strip_prefix(MAGIC)?.split_first_chunk::<12>()?;
        let [from, to, hosts] = [0, 1, 2].map(|nth| u32::from_le_bytes(numbers.as_chunks().0[nth]));
        let (&purpose, rest) = rest.split_first()?;
        let purpose = *[Purpose::Control, Purpose::Rows, Purpose::Answer].get(purpose as usize)?;
        let (version, nonce) = rest.split_at_checked(VERSION_BYTES)?;
        let version = str::from_utf8(version).ok()?.trim_end_matches('\0').to_owned();
        let is_sound = from < hosts && version.bytes().all(|byte| (b' '..=b'~').contains(&byte));
        is_sound.then_some(Self {
            from,
            to,
            hosts,
            purpose,
            version,
            nonce: nonce.try_into().ok()?,
        })
    }
}

/// For fuzzers: whether `bytes` are a greeting. Panics if one does not encode back to them.
pub fn check_greeting(bytes: &[u8]) -> bool {
    Greeting::parse(bytes).inspect(|greeting| assert_eq!(greeting.encode(), bytes)).is_some()
}

/// Why a connection is of no use.
pub(super) enum Refusal {
    /// The other end is not keyship, or went away.
    Stray(io::Error),
    /// It has another secret, and says that it is this host.
    Secret(u32),
    /// The caller's place in the job is filled already.
    Taken,
    /// It has the secret, but cannot be in one job with this host.
    Mismatch(Error),
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Self::Stray(error)
    }
}

/// What a proof says.
#[derive(Clone, Copy)]
enum ProofStep {
    Call,
    Welcome,
    Taken,
    /// These two are never sent.
    CallersKey,
    AnswerersKey,
}

/// The greetings of one connection.
struct Handshake {
    call: Greeting,
    answer: Greeting,
}

impl Handshake {
    /// Hashes compare in constant time.
    fn proof(&self, host_list: &HostList, step: ProofStep) -> blake3::Hash {
        let key = blake3::derive_key("keyship cluster greeting", &host_list.secret);
        let said = [vec![step as u8], self.call.encode(), self.answer.encode()];
        blake3::keyed_hash(&key, &said.concat())
    }

    /// `None` without a secret, when all hosts are on loopback and there is nothing to key with.
    fn keys(&self, host_list: &HostList) -> Option<ConnectionKeys> {
        (!host_list.secret.is_empty()).then(|| ConnectionKeys {
            caller: self.proof(host_list, ProofStep::CallersKey).into(),
            answerer: self.proof(host_list, ProofStep::AnswerersKey).into(),
        })
    }

    fn check(&self) -> Result<(), Refusal> {
        let Self { call, answer } = self;
        let (caller, called) = (call.from, answer.from);
        let difference = if call.version != answer.version {
            format!(
                "the version of keyship: host {called} has {}, and host {caller} has {}; install the same one on all",
                answer.version, call.version
            )
        } else if call.hosts != answer.hosts {
            format!(
                "--hosts: host {called} lists {}, and host {caller} lists {}; give all the same list",
                answer.hosts, call.hosts
            )
        } else if call.to != called || caller <= called {
            format!(
                "--hosts or --host-index: host {caller} called host {}, and host {called} answered; give all the same list, and each its own place in it",
                call.to
            )
        } else {
            return Ok(());
        };
        Err(Refusal::Mismatch(Error::call(format_args!("the hosts differ in {difference}"))))
    }
}

async fn read_greeting(socket: &mut TcpStream, is_answer: bool) -> io::Result<Greeting> {
    let mut bytes = [0; GREETING_BYTES];
    socket.read_exact(&mut bytes).await?;
    Greeting::parse(&bytes)
        .filter(|greeting| (greeting.purpose == Purpose::Answer) == is_answer)
        .ok_or_else(|| io::Error::other("what answers there is not keyship"))
}

async fn read_proof(socket: &mut TcpStream) -> io::Result<blake3::Hash> {
    let mut bytes = [0; blake3::OUT_LEN];
    socket.read_exact(&mut bytes).await?;
    Ok(bytes.into())
}

/// The caller's side.
pub(super) async fn call(
    socket: &mut TcpStream,
    host_list: &HostList,
    call: Greeting,
) -> Result<Option<ConnectionKeys>, Refusal> {
    socket.write_all(&call.encode()).await?;
    let handshake = Handshake { call, answer: read_greeting(socket, true).await? };
    socket.write_all(handshake.proof(host_list, ProofStep::Call).as_bytes()).await?;
    match read_proof(socket).await? {
        proof if proof == handshake.proof(host_list, ProofStep::Welcome) => {
            handshake.check().map(|()| handshake.keys(host_list))
        }
        proof if proof == handshake.proof(host_list, ProofStep::Taken) => Err(Refusal::Taken),
        _ => Err(Refusal::Secret(handshake.call.to)),
    }
}

/// The other side. Once the caller is proven, `claim` says whether its place was still free.
pub(super) async fn answer(
    socket: &mut TcpStream,
    host_list: &HostList,
    claim: impl FnOnce(&Greeting) -> bool,
) -> Result<(Option<ConnectionKeys>, Greeting), Refusal> {
    let call = read_greeting(socket, false).await?;
    let handshake =
        Handshake { answer: Greeting::new(host_list, call.from, Purpose::Answer)?, call };
    socket.write_all(&handshake.answer.encode()).await?;
    if read_proof(socket).await? != handshake.proof(host_list, ProofStep::Call) {
        socket.write_all(&[0; blake3::OUT_LEN]).await?;
        return Err(Refusal::Secret(handshake.call.from));
    }
    let is_taken = handshake.check().is_ok() && !claim(&handshake.call);
    let step = if is_taken { ProofStep::Taken } else { ProofStep::Welcome };
    // If this is not sent, the connection is found broken once it is in use.
    socket.write_all(handshake.proof(host_list, step).as_bytes()).await.ok();
    handshake.check()?;
    if is_taken { Err(Refusal::Taken) } else { Ok((handshake.keys(host_list), handshake.call)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_greeting_has_these_bytes_and_no_change_to_them_panics() {
        let (purpose, version) = (Purpose::Rows, "1.2".into());
        let greeting = Greeting { from: 2, to: 1, hosts: 3, purpose, version, nonce: [7; 32] };
        let bytes = [&b"keyship\0\x02\0\0\0\x01\0\0\0\x03\0\0\0\x011.2"[..], &[0; 28], &[7; 32]];
        let bytes = bytes.concat();
        assert_eq!(greeting.encode(), bytes);
        assert_eq!(Greeting::parse(&bytes).as_ref(), Some(&greeting));
        assert!(!check_greeting(&[&bytes[..], &[0]].concat()));
        for at in 0..bytes.len() {
            assert!(!check_greeting(&bytes[..at]));
            for flip in 1..=255 {
                let mut changed = bytes.clone();
                changed[at] ^= flip;
                check_greeting(&changed);
                assert_ne!(Greeting::parse(&changed).as_ref(), Some(&greeting));
            }
        }
    }
}
