//! Has the disk start on a file while it is still being written, so that its sync has little left
//! to wait for. It promises nothing: only that sync makes the file last, and reports a failure.

#![allow(unsafe_code)]

use std::fs::File;
use std::ops::Range;

/// Starts to write `bytes` of `file` to the disk, and does not wait for them.
#[cfg(target_os = "linux")]
pub(super) fn start(file: &File, bytes: Range<u64>) {
    use std::os::fd::AsRawFd;
    let (start, length) = (bytes.start as _, (bytes.end - bytes.start) as _);
    // SAFETY: the descriptor is open while `file` is borrowed, and no memory is passed.
    unsafe { libc::sync_file_range(file.as_raw_fd(), start, length, libc::SYNC_FILE_RANGE_WRITE) };
}

#[cfg(not(target_os = "linux"))]
pub(super) fn start(_: &File, _: Range<u64>) {}
