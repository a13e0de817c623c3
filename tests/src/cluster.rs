//! Runs one command line as several hosts, each a process of its own on loopback.

use std::fs::File;
use std::io::{Read, Seek};
use std::net::{TcpListener, UdpSocket};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use crate::{Run, Sandbox};

/// A process or a condition that takes longer has hung, however loaded the machine.
const PATIENCE: Duration = Duration::from_secs(60);

/// A loopback port that no other test takes while this lives.
pub struct Port {
    /// `127.0.0.1:PORT`.
    pub address: String,
    /// The UDP port of the same number, which serves as a lock between processes.
    _lock: UdpSocket,
}

impl Port {
    /// One below the range from which the system hands ports to callers.
    pub fn reserve() -> Self {
        loop {
            let address = format!("127.0.0.1:{}", fastrand::u16(12_000..32_000));
            if let Ok(lock) = UdpSocket::bind(&address)
                && TcpListener::bind(&address).is_ok()
            {
                return Self { address, _lock: lock };
            }
        }
    }
}

/// The addresses of a cluster whose hosts run in one sandbox.
///
/// ```no_run
/// # use keyship_tests::{Sandbox, cluster::Hosts};
/// let sandbox = Sandbox::new();
/// for run in Hosts::new(&sandbox, 3).run("build rows.csv --key id --to table") {
///     run.ok();
/// }
/// ```
pub struct Hosts<'a> {
    sandbox: &'a Sandbox,
    /// By host.
    pub ports: Vec<Port>,
}

impl<'a> Hosts<'a> {
    /// Reserves a port for each of `count` hosts.
    pub fn new(sandbox: &'a Sandbox, count: usize) -> Self {
        Self { sandbox, ports: (0..count).map(|_| Port::reserve()).collect() }
    }

    /// The value of `--hosts`.
    pub fn list(&self) -> String {
        self.ports.iter().map(|port| port.address.as_str()).collect::<Vec<_>>().join(",")
    }

    /// A host as messages name it.
    pub fn name(&self, host: usize) -> String {
        format!("host {host} ({})", self.ports[host].address)
    }

    /// `line` as `host` runs it.
    pub fn command(&self, host: usize, line: &str) -> Command {
        self.sandbox.command(&format!("{line} --hosts {} --host-index {host}", self.list()))
    }

    /// Starts one host.
    pub fn start(&self, host: usize, line: &str) -> Process {
        Process::start(&mut self.command(host, line))
    }

    /// Starts every host.
    pub fn start_all(&self, line: &str) -> Vec<Process> {
        (0..self.ports.len()).map(|host| self.start(host, line)).collect()
    }

    /// Runs `line` on every host, to its end.
    pub fn run(&self, line: &str) -> Vec<Run> {
        self.start_all(line).into_iter().map(Process::wait).collect()
    }
}

/// A command that runs beside the test, and is killed if it is dropped.
pub struct Process {
    child: Child,
    stdout: File,
    stderr: File,
}

impl Process {
    /// Starts `command`, and keeps what it prints.
    pub fn start(command: &mut Command) -> Self {
        let (stdout, stderr) = (tempfile::tempfile().unwrap(), tempfile::tempfile().unwrap());
        command.stdout(stdout.try_clone().unwrap()).stderr(stderr.try_clone().unwrap());
        Self { child: command.spawn().unwrap(), stdout, stderr }
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sends it a signal such as `libc::SIGSTOP`, unless it has ended.
    #[allow(unsafe_code)]
    pub fn signal(&mut self, signal: libc::c_int) {
        if self.status().is_none() {
            // SAFETY: `kill` touches no memory, and the id is our child's until it is waited for.
            unsafe { libc::kill(self.child.id() as libc::pid_t, signal) };
        }
    }

    /// How it ended, if it has.
    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    /// Waits for its end. Panics if it hangs.
    pub fn wait(mut self) -> Run {
        wait_until("the process ends", || self.status().is_some());
        let text = |mut file: &File| {
            let mut text = String::new();
            file.rewind().and_then(|()| file.read_to_string(&mut text)).unwrap();
            text
        };
        let status = self.status().and_then(|status| status.code());
        Run { status, stdout: text(&self.stdout), stderr: text(&self.stderr) }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}

/// Waits until `holds`, and panics with `what` if it never does.
#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}
