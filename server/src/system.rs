//! The two questions to the operating system that the standard library cannot ask.

#![allow(unsafe_code)]

use std::cell::Cell;

/// How often this thread has waited for a page from the disk since it last asked.
pub(crate) fn new_waits_for_disk() -> u64 {
    thread_local!(static SEEN: Cell<i64> = const { Cell::new(0) });
    let faults = major_faults();
    SEEN.replace(faults).abs_diff(faults)
}

#[cfg(target_os = "linux")]
fn major_faults() -> i64 {
    // SAFETY: `rusage` is plain numbers, for which zeros are valid, and the call only fills it.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
        usage
    };
    usage.ru_majflt as _
}

#[cfg(not(target_os = "linux"))]
fn major_faults() -> i64 {
    0
}

/// Raises the limit on open files towards `wanted`, and returns what it is then.
#[cfg(unix)]
pub(crate) fn allow_open_files(wanted: usize) -> usize {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the call only fills `limit`.
    if unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) } != 0 {
        return wanted;
    }
    let raised = libc::rlimit { rlim_cur: limit.rlim_max.min(wanted as _), ..limit };
    if raised.rlim_cur > limit.rlim_cur {
        // SAFETY: the call only reads `raised`.
        if unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raised) } == 0 {
            limit = raised;
        }
    }
    limit.rlim_cur.try_into().unwrap_or(usize::MAX)
}

#[cfg(not(unix))]
pub(crate) fn allow_open_files(wanted: usize) -> usize {
    wanted
}
