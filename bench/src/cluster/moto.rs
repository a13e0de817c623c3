//! moto's S3 server on loopback, whose log counts the requests.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::options::repository;

pub const PROGRAM: &str = "moto_server";
const BUCKET: &str = "bench";
const PATIENCE: Duration = Duration::from_secs(60);

/// Stops when it is dropped.
pub struct Moto {
    process: Child,
    address: SocketAddr,
    log: File,
}

impl Moto {
    /// Starts with one empty bucket, and keeps its log in `folder`.
    pub fn start(folder: &Path) -> Result<Self> {
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        let log = folder.join("moto.log");
        let mut command = Command::new("python3");
        command.arg(repository().join("tests/serial_moto.py")).arg(address.port().to_string());
        let is_aws = |name: &std::ffi::OsString| name.to_string_lossy().starts_with("AWS_");
        command.env_clear().envs(std::env::vars_os().filter(|(name, _)| !is_aws(name)));
        command.env("AWS_EC2_METADATA_DISABLED", "true");
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(&log)?);
        let moto = Self { log: File::open(log)?, process: command.spawn()?, address };
        let started = Instant::now();
        while TcpStream::connect(address).is_err() {
            ensure!(started.elapsed() < PATIENCE, "{PROGRAM} did not start");
            std::thread::sleep(Duration::from_millis(50));
        }
        moto.send("", &[])?;
        Ok(moto)
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self, name: &str) -> String {
        format!("s3://{BUCKET}/{name}")
    }

    /// Stores `file` as `name`, and returns its URL.
    pub fn put(&self, name: &str, file: &Path) -> Result<String> {
        self.send(&format!("/{name}"), &fs::read(file)?)?;
        Ok(self.url(name))
    }

    /// Leads `command` to this server, and to no other.
    pub fn direct(&self, command: &mut Command) {
        command.env_clear().env("AWS_ENDPOINT_URL", format!("http://{}", self.address));
        command.env("AWS_REGION", "us-east-1");
        command.env("AWS_ACCESS_KEY_ID", "bench").env("AWS_SECRET_ACCESS_KEY", "bench");
    }

    /// A line for each request since the last call. It is logged before it is answered.
    pub fn take_requests(&mut self) -> Result<Vec<String>> {
        let mut log = String::new();
        self.log.read_to_string(&mut log)?;
        Ok(log.lines().filter(|line| line.contains(" HTTP/1.1")).map(String::from).collect())
    }

    fn send(&self, path: &str, body: &[u8]) -> Result<()> {
        let (mut socket, mut answer) = (TcpStream::connect(self.address)?, String::new());
        write!(
            socket,
            "PUT /{BUCKET}{path} HTTP/1.1\r\nHost: {}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
            self.address,
            body.len()
        )?;
        socket.write_all(body)?;
        socket.read_to_string(&mut answer).context("moto's answer")?;
        ensure!(answer.split(' ').nth(1) == Some("200"), "moto answered {answer}");
        Ok(())
    }
}

impl Drop for Moto {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).ok();
    }
}
