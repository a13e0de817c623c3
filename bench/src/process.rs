//! Runs another program and measures it.

use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};

use crate::machine::field;

/// A program that ended well.
pub struct Finished {
    pub seconds: f64,
    /// The most resident memory, mapped files included.
    pub peak_bytes: u64,
    /// The most resident memory that no file backs.
    pub peak_heap_bytes: u64,
    pub stdout: String,
}

impl Finished {
    pub fn json(&self) -> Result<serde_json::Value> {
        serde_json::from_str(&self.stdout).with_context(|| format!("not JSON: {}", self.stdout))
    }
}

/// Runs `command` to its end. If it fails, the error holds what it said.
pub fn run(command: &mut Command) -> Result<Finished> {
    let name = Path::new(command.get_program()).file_name().unwrap_or_default().to_owned();
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let start = Instant::now();
    let child = command.spawn().with_context(|| format!("cannot start {}", name.display()))?;
    // The peak that `wait4` reports starts from the parent's, so the child's own is sampled.
    let status = format!("/proc/{}/status", child.id());
    let (running, ended) = mpsc::channel::<()>();
    let sampler = thread::spawn(move || {
        let (mut peak, mut heap) = (0, 0);
        while ended.recv_timeout(Duration::from_millis(5)) == Err(RecvTimeoutError::Timeout) {
            let status = fs::read_to_string(&status).unwrap_or_default();
            peak = peak.max(field(&status, "VmHWM:").unwrap_or(0) << 10);
            heap = heap.max(field(&status, "RssAnon:").unwrap_or(0) << 10);
        }
        (peak, heap)
    });
    let output = child.wait_with_output()?;
    let seconds = start.elapsed().as_secs_f64();
    drop(running);
    let (peak_bytes, peak_heap_bytes) = sampler.join().expect("sampling does not panic");
    let said = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "{} failed ({}): {}",
        name.display(),
        output.status,
        said.trim()
    );
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    Ok(Finished { seconds, peak_bytes, peak_heap_bytes, stdout })
}

/// Whether `program` is there and accepts `arguments`.
pub fn works(program: &str, arguments: &[&str]) -> bool {
    run(Command::new(program).args(arguments)).is_ok()
}
