//! Inputs for a cluster, and ways to stop one at a chosen moment.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use keyship_tests::cluster::{Hosts, Process, wait_until};
use keyship_tests::s3::S3Server;
use keyship_tests::{Run, Sandbox};
use serde_json::Value;

pub(crate) const SECRET: &str = "KEYSHIP_CLUSTER_SECRET";
pub(crate) const FILES: usize = 6;
pub(crate) const TO_DISK: &str = "build in --key id --shards 6 --workers 2 --json --to table";
pub(crate) const TO_BUCKET: &str =
    "build in --key id --shards 6 --workers 2 --json --to s3://bucket/table";

/// One of the files of an input with `rows` rows. Its rows differ with `edition`.
pub(crate) fn part(file: usize, rows: usize, edition: usize) -> String {
    let row = |id| format!("user-{id},city {},note {} of edition {edition}\n", id % 50, id * 7919);
    "id,city,note\n".to_owned() + &(file..rows).step_by(FILES).map(row).collect::<String>()
}

/// Writes the folder `in`.
pub(crate) fn write_input(sandbox: &Sandbox, rows: usize, edition: usize) {
    for file in 0..FILES {
        sandbox.write(&format!("in/{file}.csv"), part(file, rows, edition));
    }
}

pub(crate) fn on_disk(rows: usize) -> Sandbox {
    let sandbox = Sandbox::new().with_env([(SECRET, "what the hosts of a test share")]);
    write_input(&sandbox, rows, 1);
    sandbox
}

pub(crate) fn with_bucket(rows: usize) -> (Sandbox, S3Server) {
    let server = S3Server::start();
    (on_disk(rows).with_env(server.env()), server)
}

pub(crate) fn wait_all(processes: impl IntoIterator<Item = Process>) -> Vec<Run> {
    processes.into_iter().map(Process::wait).collect()
}

/// The report of host 0, once all hosts have succeeded with the same but for their times.
#[track_caller]
pub(crate) fn common_report(runs: &[Run]) -> Value {
    let timeless = |run: &Run| {
        let mut report = run.ok().json();
        report.as_object_mut().unwrap().retain(|name, _| name != "seconds" && name != "stages");
        report
    };
    runs.iter().for_each(|run| assert_eq!(timeless(run), timeless(&runs[0])));
    runs[0].json()
}

/// The newest version of `table`, which must verify.
#[track_caller]
pub(crate) fn sound_version(sandbox: &Sandbox, table: &str) -> u64 {
    sandbox.run(&format!("verify {table}")).ok();
    sandbox.run(&format!("info {table} --json")).ok().json()["version"].as_u64().unwrap()
}

/// Holds a server's requests back, until it is dropped.
pub(crate) struct Hold(Arc<(AtomicUsize, AtomicBool)>);

impl Hold {
    /// Holds the `method` requests whose path contains `part`, after the first `free`.
    pub(crate) fn new(
        server: &S3Server,
        method: &'static str,
        part: &'static str,
        free: usize,
    ) -> Self {
        let state = Arc::new((AtomicUsize::new(0), AtomicBool::new(false)));
        let (shared, seen) = (state.clone(), AtomicUsize::new(0));
        server.on_request(move |request| {
            if request.method == method
                && request.path.contains(part)
                && seen.fetch_add(1, SeqCst) >= free
            {
                shared.0.fetch_add(1, SeqCst);
                wait_until("the hold ends", || shared.1.load(SeqCst));
            }
            None
        });
        Self(state)
    }

    pub(crate) fn wait_for_a_request(&self) {
        wait_until("a request is held", || self.0.0.load(SeqCst) > 0);
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.1.store(true, SeqCst);
    }
}

/// The network between host 1 and host 0. It can slow, stall or cut the connection for rows.
pub(crate) struct Relay {
    address: String,
    pub(crate) state: Arc<RelayState>,
}

#[derive(Default)]
pub(crate) struct RelayState {
    /// The connection for rows stalls once it has carried this many bytes.
    pub(crate) allowance: AtomicUsize,
    pub(crate) carried: AtomicUsize,
    pub(crate) cuts: AtomicBool,
    /// On the control connection and on that for rows, the byte to damage in each direction, or 0.
    pub(crate) flips_at: [AtomicUsize; 2],
    /// The first megabyte of every direction of every connection.
    pub(crate) overheard: Mutex<Vec<u8>>,
    has_ended: AtomicBool,
}

impl Relay {
    pub(crate) fn new(hosts: &Hosts<'_>, allowance: usize) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let state = Arc::new(RelayState { allowance: allowance.into(), ..RelayState::default() });
        let (shared, target) = (state.clone(), hosts.ports[0].address.clone());
        let address = listener.local_addr().unwrap().to_string();
        std::thread::spawn(move || {
            let pairs = listener
                .incoming()
                .filter_map(|near| near.ok().zip(TcpStream::connect(&target).ok()));
            // A host opens the control connection first.
            for (is_rows, (near, far)) in [false, true].into_iter().zip(pairs) {
                let copies = (far.try_clone().unwrap(), near.try_clone().unwrap());
                for (from, to) in [(near, far), copies] {
                    let state = shared.clone();
                    std::thread::spawn(move || state.carry(from, to, is_rows));
                }
            }
        });
        Self { address, state }
    }

    /// Starts two hosts, with the relay between them.
    pub(crate) fn start(&self, sandbox: &Sandbox, hosts: &Hosts<'_>, line: &str) -> Vec<Process> {
        vec![hosts.start(0, line), self.start_second(sandbox, hosts, line)]
    }

    pub(crate) fn start_second(&self, sandbox: &Sandbox, hosts: &Hosts<'_>, line: &str) -> Process {
        let list = format!("{},{}", self.address, hosts.ports[1].address);
        Process::start(&mut sandbox.command(&format!("{line} --hosts {list} --host-index 1")))
    }

    pub(crate) fn wait_for_the_stall(&self) {
        wait_until("the rows stall", || self.state.is_stalled());
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.has_ended.store(true, SeqCst);
    }
}

impl RelayState {
    fn is_stalled(&self) -> bool {
        self.carried.load(SeqCst) >= self.allowance.load(SeqCst)
    }

    fn carry(&self, mut from: TcpStream, mut to: TcpStream, is_rows: bool) {
        let (mut buffer, mut total) = ([0; 1 << 14], 0);
        to.set_nodelay(true).ok();
        while let Ok(bytes @ 1..) = from.read(&mut buffer) {
            if total < 1 << 20 {
                self.overheard.lock().unwrap().extend(&buffer[..bytes]);
            }
            let flip = self.flips_at[usize::from(is_rows)].load(SeqCst);
            if flip > 0 && (total..total + bytes).contains(&flip) {
                buffer[flip - total] ^= 1;
            }
            total += bytes;
            while is_rows && self.is_stalled() {
                if self.cuts.load(SeqCst) || self.has_ended.load(SeqCst) {
                    return [from, to]
                        .iter()
                        .for_each(|socket| _ = socket.shutdown(Shutdown::Both));
                }
                std::thread::sleep(Duration::from_millis(5));
            }
            self.carried.fetch_add(if is_rows { bytes } else { 0 }, SeqCst);
            if to.write_all(&buffer[..bytes]).is_err() {
                break;
            }
        }
        to.shutdown(Shutdown::Write).ok();
    }
}
