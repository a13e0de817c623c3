//! Shows a running job's progress and notes, and ends the process if a job that was
//! interrupted, or has failed on another host, is too slow to end.

use std::io::IsTerminal;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use keyship_artifacts::{Error, Result};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::output::say;
use crate::Monitor;

const TICK: Duration = Duration::from_millis(100);
/// How long a job has to clean up after a signal. Whatever it leaves, `gc` takes.
const GRACE: Duration = Duration::from_secs(20);
/// The same for a cluster's job that has failed. With --host-timeout, it is under half a minute.
const CLUSTER_GRACE: Duration = Duration::from_secs(8);
/// While it plans, a job may be blocked on its input, and has next to nothing to clean up.
const PLANNING_GRACE: Duration = Duration::from_secs(2);

/// A bar of bytes on standard error, which is hidden unless that is a terminal.
pub(super) fn progress_bar() -> ProgressBar {
    if !std::io::stderr().is_terminal() {
        return ProgressBar::hidden();
    }
    let style = ProgressStyle::with_template(
        "{msg:8} {wide_bar} {decimal_bytes}/{decimal_total_bytes} {elapsed}",
    );
    ProgressBar::new(0).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// Has SIGINT or SIGTERM raise `flag`, and a second one end the process at once.
pub(super) fn raise_on_signals(flag: &Arc<AtomicBool>) -> Result<()> {
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_shutdown(signal, 2, flag.clone())
            .and_then(|_| signal_hook::flag::register(signal, flag.clone()))
            .map_err(|error| Error::io("listening for signals", &error))?;
    }
    Ok(())
}

/// Runs `job`, which a signal cancels.
pub(super) fn watched<T>(job: impl FnOnce(&Monitor) -> Result<T>) -> Result<T> {
    let monitor = &Monitor::default();
    raise_on_signals(monitor.cancel_flag())?;
    std::thread::scope(|scope| {
        let (_running, ended) = mpsc::channel::<()>();
        scope.spawn(move || show(monitor, &ended));
        job(monitor)
    })
}

fn show(monitor: &Monitor, ended: &mpsc::Receiver<()>) {
    let (bar, mut ending_since) = (progress_bar(), None);
    loop {
        let has_ended = ended.recv_timeout(TICK) != Err(mpsc::RecvTimeoutError::Timeout);
        for note in monitor.take_notes() {
            bar.suspend(|| say(format_args!("note: {note}")));
        }
        if has_ended {
            return bar.finish_and_clear();
        }
        let progress = monitor.progress();
        if let Some(progress) = progress {
            bar.set_message(progress.stage);
            bar.set_length(progress.total.max(progress.done));
            bar.set_position(progress.done);
        }
        let failure = monitor.failure();
        let grace = match progress {
            Some(progress) if progress.stage == "plan" => PLANNING_GRACE,
            _ if failure.is_some() => CLUSTER_GRACE,
            _ => GRACE,
        };
        if failure.is_none() && !monitor.cancel_flag().load(Relaxed) {
            ending_since = None;
        } else if ending_since.get_or_insert_with(Instant::now).elapsed() > grace {
            bar.finish_and_clear();
            let error = failure.unwrap_or_else(|| Error::retry("interrupted"));
            std::process::exit(super::report(&error).into());
        }
    }
}
