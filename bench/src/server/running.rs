//! A server of the Redis protocol on a loopback port of its own, and what it has used.

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::machine::field;
use crate::process;

const PATIENCE: Duration = Duration::from_secs(300);

pub struct Peer {
    pub program: String,
    /// As in `Redis 8.8.0`.
    pub name: String,
}

impl Peer {
    pub fn find(name: &str) -> Result<Self> {
        let program = format!("{name}-server");
        // "Redis server v=8.8.0 sha=..."
        let printed = process::run(Command::new(&program).arg("--version"))?.stdout;
        let (maker, rest) = printed.split_once(" server v=").context("no version")?;
        ensure!(maker.eq_ignore_ascii_case(name), "{program} is {maker}");
        Ok(Self {
            program,
            name: format!("{maker} {}", rest.split(' ').next().unwrap_or_default()),
        })
    }
}

/// Stops when it is dropped.
pub struct Running {
    process: Child,
    port: u16,
}

fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

impl Running {
    /// Starts `keyship serve` with the arguments that `command` has.
    pub fn keyship(command: &mut Command) -> Result<Self> {
        let port = free_port()?;
        Self::start(
            command
                .args(["--redis", &format!("127.0.0.1:{port}")])
                .env_remove("KEYSHIP_SERVE_TOKEN"),
            port,
        )
    }

    /// Starts with the snapshot in `folder`, if there is one. It saves only when asked.
    pub fn peer(peer: &Peer, folder: &Path) -> Result<Self> {
        let (port, mut command) = (free_port()?, Command::new(&peer.program));
        command.args([
            "--bind",
            "127.0.0.1",
            "--port",
            &port.to_string(),
            "--save",
            "",
            "--rdbcompression",
            "no",
        ]);
        Self::start(command.current_dir(folder), port)
    }

    fn start(command: &mut Command, port: u16) -> Result<Self> {
        Ok(Self {
            process: command
                .stdin(Stdio::null())
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()?,
            port,
        })
    }

    pub fn wait_until_ready(&mut self) -> Result<&mut Self> {
        let since = Instant::now();
        loop {
            ensure!(
                self.process.try_wait()?.is_none() && since.elapsed() < PATIENCE,
                "a server did not start"
            );
            if TcpStream::connect(("127.0.0.1", self.port)).is_ok()
                && self.ask(&["INFO", "persistence"])?.contains("\nloading:0")
            {
                return Ok(self);
            }
            std::thread::sleep((since.elapsed() / 50).max(Duration::from_millis(2)));
        }
    }

    /// One of Redis's client programs, led to this server.
    pub fn client(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.args(["-h", "127.0.0.1", "-p", &self.port.to_string()]);
        command
    }

    pub fn ask(&self, words: &[&str]) -> Result<String> {
        Ok(process::run(self.client("redis-cli").args(words))?.stdout)
    }

    /// Sends it a file of commands.
    pub fn pipe(&self, commands: &Path) -> Result<&Self> {
        let output =
            self.client("redis-cli").arg("--pipe").stdin(File::open(commands)?).output()?;
        ensure!(output.status.success(), "redis-cli --pipe failed: {output:?}");
        Ok(self)
    }

    /// The keys that it has found, by its own count.
    pub fn hits(&self) -> Result<u64> {
        field(&self.ask(&["INFO", "stats"])?, "keyspace_hits:").context("INFO has no keyspace_hits")
    }

    pub fn resident_bytes(&self) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        Ok(field(&status, "VmRSS:").context("no VmRSS")? << 10)
    }

    /// Of all its threads, in user mode and in the kernel.
    pub fn cpu_time(&self) -> Result<Duration> {
        let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
        // SAFETY: each call only fills the variable that it is given.
        let works = unsafe {
            libc::clock_getcpuclockid(self.process.id() as _, &mut clock) == 0
                && libc::clock_gettime(clock, &mut time) == 0
        };
        ensure!(works, "cannot read the server's CPU time");
        Ok(Duration::new(time.tv_sec as _, time.tv_nsec as _))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}
