//! Runs one build as several hosts, each a process of its own.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::keyship::number;
use crate::process;

pub const SECRET: &str = "KEYSHIP_CLUSTER_SECRET";
/// It never leaves this machine.
pub const SOME_SECRET: &str = "what the hosts of the benchmark share";

/// The commands of one job, by host.
pub struct Job(pub Vec<Command>);

/// A build that every host finished.
pub struct Built {
    pub seconds: f64,
    /// Of all hosts, in the kernel too.
    pub processor_seconds: f64,
    pub peak_bytes: u64,
    pub report: Value,
}

/// A job that is left running, and is killed when this is dropped.
pub struct Running(pub Vec<Child>);

impl Job {
    /// What `command` makes, as this many `hosts` on loopback.
    pub fn on_loopback(hosts: usize, command: impl Fn() -> Result<Command>) -> Result<Self> {
        let free =
            (0..hosts).map(|_| TcpListener::bind("127.0.0.1:0")).collect::<Result<Vec<_>, _>>()?;
        let addresses = free.into_iter().map(|port| Ok(port.local_addr()?.to_string()));
        Self::at(&addresses.collect::<Result<Vec<_>>>()?, |_| command())
    }

    /// What `command` makes for each host, at these `addresses`.
    pub fn at(addresses: &[String], command: impl Fn(usize) -> Result<Command>) -> Result<Self> {
        let of_host = |host: usize| {
            let mut command = command(host)?;
            command.args(["--json", "--connect-timeout", "20s", "--hosts", &addresses.join(",")]);
            command.args(["--host-index", &host.to_string()]);
            Ok(command)
        };
        (0..addresses.len()).map(of_host).collect::<Result<_>>().map(Self)
    }

    /// Times it from the first start to the last end.
    pub fn run(mut self) -> Result<Built> {
        let (start, processor_before) = (Instant::now(), children_seconds());
        let finished = std::thread::scope(|scope| {
            let threads: Vec<_> =
                self.0.iter_mut().map(|command| scope.spawn(|| process::run(command))).collect();
            let ends =
                threads.into_iter().map(|thread| thread.join().expect("running does not panic"));
            ends.collect::<Result<Vec<_>>>()
        })?;
        Ok(Built {
            seconds: start.elapsed().as_secs_f64(),
            processor_seconds: children_seconds() - processor_before,
            peak_bytes: finished.iter().map(|host| host.peak_bytes).max().unwrap_or(0),
            report: finished[0].json()?,
        })
    }

    pub fn start(mut self) -> Result<Running> {
        let mut running = Running(Vec::new());
        for command in &mut self.0 {
            command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
            running.0.push(command.spawn()?);
        }
        Ok(running)
    }
}

impl Running {
    /// Waits for every host, and returns whether all failed.
    pub fn all_fail(&mut self) -> Result<bool> {
        self.0.iter_mut().try_fold(true, |all, host| Ok(!host.wait()?.success() && all))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        for host in &mut self.0 {
            host.kill().and_then(|()| host.wait()).ok();
        }
    }
}

impl Built {
    pub fn bytes_sent(&self) -> Result<f64> {
        let hosts = self.report["hosts"].as_array().into_iter().flatten();
        hosts.map(|host| number(host, "/bytes_sent")).try_fold(0.0, |sum, bytes| Ok(sum + bytes?))
    }

    /// Fails unless it made the table of the first build that was checked against `digest`.
    pub fn check(self, digest: &mut Option<Value>) -> Result<Self> {
        let made = &self.report["digest"];
        ensure!(digest.get_or_insert_with(|| made.clone()) == made, "a build made other bytes");
        Ok(self)
    }
}

/// The processor's time in all children that have ended.
fn children_seconds() -> f64 {
    // SAFETY: a `rusage` is plain numbers, and `getrusage` writes no more than one.
    let usage = unsafe {
        let mut usage = std::mem::zeroed::<libc::rusage>();
        libc::getrusage(libc::RUSAGE_CHILDREN, &raw mut usage);
        usage
    };
    [usage.ru_utime, usage.ru_stime].iter().map(|t| t.tv_sec as f64 + t.tv_usec as f64 / 1e6).sum()
}
