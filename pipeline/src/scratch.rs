//! The folder for temporary files. One that is in memory defeats the purpose of spilling there.

use std::path::{Path, PathBuf};

/// `$TMPDIR` if that is set. Else `/tmp`, unless that is in memory and `/var/tmp` can stand in.
pub(crate) fn default_dir() -> PathBuf {
    let (usual, on_disk) = (std::env::temp_dir(), Path::new("/var/tmp"));
    let prefers_disk = std::env::var_os("TMPDIR").is_none()
        && is_in_memory(&usual)
        && !is_in_memory(on_disk)
        && tempfile::tempfile_in(on_disk).is_ok();
    if prefers_disk { on_disk.into() } else { usual }
}

/// Whether `dir` is on a tmpfs or a ramfs. Only Linux tells.
pub(crate) fn is_in_memory(dir: &Path) -> bool {
    /// From `linux/magic.h`.
    const TMPFS_AND_RAMFS: [u32; 2] = [0x0102_1994, 0x8584_58f6];
    cfg!(target_os = "linux")
        && rustix::fs::statfs(dir).is_ok_and(|it| TMPFS_AND_RAMFS.contains(&(it.f_type as u32)))
}
