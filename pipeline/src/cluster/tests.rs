//! What real processes cannot be made to do: panic, be another release, or have a late name.

use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::Mutex;
use std::thread::scope;
use std::time::{Duration, Instant};

use keyship_artifacts::Result;

use super::Cluster;
use super::connect::addresses_to_listen_on;
use super::greeting::{self, Greeting, Purpose, Refusal};
use crate::Monitor;
use crate::dataflow::{HostContext, Worker};
use crate::options::{HostList, RunOptions};

/// Addresses, each with the number of times that its lookup is still to fail.
static LATE_NAMES: Mutex<BTreeMap<String, u32>> = Mutex::new(BTreeMap::new());

/// Stands in for a name server that does not know `address` yet.
pub(super) fn resolve(address: &str) -> Option<io::Result<Vec<SocketAddr>>> {
    let mut names = LATE_NAMES.lock().unwrap();
    *names.get_mut(address).filter(|left| **left > 0)? -= 1;
    Some(Err(io::Error::other("no such name")))
}

/// Two loopback addresses. Holding their UDP ports keeps other tests off them.
fn addresses() -> (Vec<String>, Vec<UdpSocket>) {
    let reserve = |_| {
        let address = format!("127.0.0.1:{}", fastrand::u16(12_000..32_000));
        let lock = UdpSocket::bind(&address).ok()?;
        TcpListener::bind(&address).is_ok().then_some((address, lock))
    };
    (0..).filter_map(reserve).take(2).unzip()
}

fn host_list(addresses: &[String], me: usize) -> HostList {
    let (addresses, time) = (addresses.to_vec(), Duration::from_secs(60));
    HostList { addresses, me, secret: b"s".into(), connect_timeout: time, host_timeout: time }
}

fn on_both<T: Send>(host: impl Fn(usize) -> T + Sync) -> [T; 2] {
    scope(|scope| {
        let second = scope.spawn(|| host(1));
        [host(0), second.join().unwrap()]
    })
}

#[test]
fn names_that_resolve_late_are_waited_for() {
    let (addresses, _locks) = addresses();
    LATE_NAMES.lock().unwrap().extend(addresses.iter().cloned().zip([6, 2]));
    let shared =
        on_both(|me| Cluster::join(host_list(&addresses, me), &Monitor::default())?.share(me));
    assert_eq!(shared, [Ok(vec![0, 1]), Ok(vec![0, 1])]);
    assert!(addresses.iter().all(|address| resolve(address).is_none()));
}

#[test]
fn a_host_listens_on_its_own_address_and_on_every_interface_only_as_a_last_resort() {
    let places = |address, found: &[&str]| {
        let found: Vec<_> = found.iter().map(|place| place.parse().unwrap()).collect();
        addresses_to_listen_on(address, &found).iter().map(ToString::to_string).collect::<Vec<_>>()
    };
    assert_eq!(places("127.0.0.2:7", &["127.0.0.2:7"]), ["127.0.0.2:7"]);
    assert_eq!(places("localhost:7", &["192.0.2.1:7", "[::1]:7"]), ["[::1]:7"]);
    assert_eq!(places("pod:7", &["192.0.2.1:7"]), ["192.0.2.1:7", "0.0.0.0:7"]);
    assert_eq!(places("pod:7", &["[2001:db8::1]:7"]), ["[2001:db8::1]:7", "[::]:7"]);
    assert_eq!(places("debian:7", &["127.0.1.1:7"]), ["0.0.0.0:7"]);
}

#[test]
fn another_release_is_named_on_both_hosts() {
    let (addresses, _locks) = addresses();
    let older = async {
        let host_list = host_list(&addresses, 1);
        let mut socket = loop {
            match tokio::net::TcpStream::connect(&addresses[0]).await {
                Ok(socket) => break socket,
                Err(_) => tokio::time::sleep(Duration::from_millis(5)).await,
            }
        };
        let mut call = Greeting::new(&host_list, 0, Purpose::Control).unwrap();
        call.version = "0.0.1".into();
        greeting::call(&mut socket, &host_list, call).await
    };
    scope(|scope| {
        let first =
            scope.spawn(|| Cluster::join(host_list(&addresses, 0), &Monitor::default()).err());
        let Err(Refusal::Mismatch(error)) = keyship_store::block_on(older) else {
            panic!("no mismatch")
        };
        assert_eq!(first.join().unwrap().as_ref(), Some(&error));
        let error = error.to_string();
        assert!(error.contains(env!("CARGO_PKG_VERSION")) && error.contains("host 1 has 0.0.1"));
    });
}

fn host(addresses: &[String], me: usize) -> HostContext {
    let mut options = RunOptions { workers: Some(2), ..RunOptions::default() };
    (options.cluster.hosts, options.cluster.host_index) = (addresses.to_vec(), Some(me as u32));
    HostContext::new(&options, &[], &Monitor::default()).unwrap()
}

#[test]
fn a_panic_in_any_worker_ends_every_host_with_its_name() {
    for culprit in 0..4 {
        let (addresses, _locks) = addresses();
        let results = on_both(|me| -> Result<()> {
            host(&addresses, me).run(
                |worker| {
                    worker.barrier()?;
                    assert_ne!(worker.index(), culprit, "the test asks for this panic");
                    worker.barrier()?;
                    worker.commit_once(|| Ok(()))
                },
                || (),
            )
        });
        let start = format!("{}: a worker crashed", host_list(&addresses, 0).name(culprit / 2));
        for error in results.map(|result| result.unwrap_err().to_string()) {
            assert!(error.starts_with(&start), "{error}");
        }
    }
}

#[test]
fn a_job_without_a_commit_ends_well_and_a_host_that_leaves_early_hangs_nobody() {
    let (addresses, _locks) = addresses();
    let sum = |host: HostContext| {
        host.run(
            |worker| worker.all_reduce(worker.index(), |all| Ok(all.iter().sum::<usize>())),
            || (),
        )
    };
    assert_eq!(on_both(|me| sum(host(&addresses, me))), [Ok(6), Ok(6)]);
    let [stayed, _] = on_both(|me| Some(host(&addresses, me)).filter(|_| me == 0).map(sum));
    assert!(stayed.unwrap().unwrap_err().to_string().starts_with("host 1 ("));
}

#[test]
fn a_worker_with_nothing_to_do_sleeps() {
    let host = HostContext::new(&RunOptions::default(), &[], &Monitor::default()).unwrap();
    let count_steps = |worker: &mut Worker<'_>| {
        let (started, mut steps) = (Instant::now(), 0);
        while started.elapsed() < Duration::from_millis(200) {
            worker.step()?;
            steps += 1;
        }
        Ok(steps)
    };
    assert!(host.run(count_steps, || ()).unwrap() < 50);
}
