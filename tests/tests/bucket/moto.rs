//! Racing commits against an S3 server that is not ours: moto, whose program
//! `KEYSHIP_TEST_MOTO` names. The test starts it on loopback.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use keyship::internal::Outcome;
use keyship_store::Store;
use keyship_tests::cluster::wait_until;

use crate::fixture::*;

struct Moto {
    process: Child,
    port: u16,
}

impl Moto {
    fn start() -> Option<Self> {
        let Some(program) = std::env::var_os("KEYSHIP_TEST_MOTO").filter(|p| !p.is_empty()) else {
            // Written directly, since the test runner swallows `eprintln!` in a test that passes.
            writeln!(std::io::stderr(), "skipped: racing commits need KEYSHIP_TEST_MOTO").ok();
            return None;
        };
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut command = Command::new(std::path::Path::new(&program).with_file_name("python"));
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/serial_moto.py");
        command.args([script, &port.to_string()]).env_clear();
        command.envs(std::env::vars_os().filter(|(n, _)| !n.to_string_lossy().starts_with("AWS_")));
        command.env("AWS_EC2_METADATA_DISABLED", "true");
        let process = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let moto = Self { process, port };
        wait_until("moto has made the bucket", || {
            make_bucket(&format!("127.0.0.1:{port}")).unwrap_or(false)
        });
        Some(moto)
    }

    fn store(&self) -> Store {
        let endpoint = format!("http://127.0.0.1:{}", self.port);
        let settings = [
            ("AWS_ENDPOINT_URL", endpoint.as_str()),
            ("AWS_ACCESS_KEY_ID", "dummy"),
            ("AWS_SECRET_ACCESS_KEY", "dummy"),
        ];
        let settings = settings.map(|(name, value)| (name.to_owned(), value.to_owned()));
        Store::open_with("s3://bucket/a table+ü", &settings).unwrap()
    }
}

impl Drop for Moto {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).ok();
    }
}

/// Asks the S3 server at `address`, which may still be starting, to make the bucket `bucket`.
pub(crate) fn make_bucket(address: &str) -> std::io::Result<bool> {
    std::thread::sleep(Duration::from_millis(100));
    let (mut socket, mut answer) = (TcpStream::connect(address)?, String::new());
    socket.set_read_timeout(Some(Duration::from_secs(30)))?;
    let head = format!("Host: {address}\r\nContent-Length: 0\r\nConnection: close");
    write!(socket, "PUT /bucket HTTP/1.1\r\n{head}\r\n\r\n")?;
    socket.read_to_string(&mut answer).map(|_| answer.split(' ').nth(1) == Some("200"))
}

/// Lets four writers commit at the same instant, round after round.
fn race(store: &Store) {
    const WRITERS: usize = 4;
    for round in 1..=5 {
        let start = Barrier::new(WRITERS);
        let writers: [_; WRITERS] = std::array::from_fn(|writer| {
            let (publisher, data) = (begin(store).unwrap(), format!("{writer} of {round}"));
            ship(&publisher, &[&data]).unwrap();
            (publisher, data)
        });
        let outcomes = thread::scope(|scope| {
            let racing = writers.each_ref().map(|(publisher, data)| {
                scope.spawn(|| {
                    start.wait();
                    (data.clone(), publisher.commit(version(&[data])).unwrap())
                })
            });
            racing.map(|writer| writer.join().unwrap())
        });
        let (won, lost): (Vec<_>, Vec<_>) =
            outcomes.into_iter().partition(|(_, outcome)| matches!(outcome, Outcome::Published(_)));
        let [(data, Outcome::Published(winner))] = &won[..] else { panic!("winners: {won:?}") };
        assert_eq!(winner.version.0, round);
        assert!(lost.iter().all(|(_, outcome)| *outcome == Outcome::LostRace(winner.clone())));
        assert_eq!(read(store, None).unwrap(), [data.as_str()]);
    }
}

#[test]
fn of_commits_at_the_same_instant_on_a_disk_exactly_one_wins() {
    let (_dir, store) = local_table();
    race(&store);
}

#[test]
fn of_commits_at_the_same_instant_in_moto_exactly_one_wins_and_gc_takes_the_rest() {
    let Some(moto) = Moto::start() else { return };
    let store = moto.store();
    race(&store);
    let in_parts = "x".repeat(9 << 20);
    build(&store, &[&in_parts]).unwrap();
    assert!(read(&store, None).unwrap() == [in_parts.as_str()]);
    assert_eq!(gc(&store, 1).unwrap().shards_deleted, 20);
    assert_holds_only(&store, &[&in_parts]);
}
