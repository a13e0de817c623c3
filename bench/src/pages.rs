//! Puts any store's files into a known state in the page cache, from outside the store.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::cache;
use crate::machine::field;

/// Advice that is harmless to a read-only mapping of a file.
#[derive(Clone, Copy, Debug)]
#[repr(i32)]
pub enum Advice {
    /// Read, map and touch every page now.
    Populate = libc::MADV_POPULATE_READ,
    /// Unmap the pages until next used, so that they can be evicted.
    Release = libc::MADV_DONTNEED,
    Huge = libc::MADV_HUGEPAGE,
    Small = libc::MADV_NOHUGEPAGE,
    NoReadAhead = libc::MADV_RANDOM,
}

struct Mapping {
    addresses: Range<usize>,
    /// Where in the file it starts.
    offset: usize,
    file: PathBuf,
}

/// What a line of `/proc/self/maps` describes, if that is read-only and under `folder`.
fn mapping(line: &str, folder: &Path) -> Option<Mapping> {
    let file = Path::new(&line[line.find('/')?..]);
    let mut fields = line.split([' ', '-']).filter(|field| !field.is_empty());
    let mut number = || fields.find_map(|field| usize::from_str_radix(field, 16).ok());
    let (addresses, offset) = (number()?..number()?, number()?);
    let wanted = file.starts_with(folder) && line.split(' ').nth(1)?.starts_with("r-");
    wanted.then(|| Mapping { addresses, offset, file: file.into() })
}

/// Applies `advice` to all that this process has mapped of the files under `folder`.
pub fn advise(folder: &Path, advice: Advice) -> Result<()> {
    let maps = fs::read_to_string("/proc/self/maps")?;
    for Mapping { addresses, offset, file } in maps.lines().filter_map(|line| mapping(line, folder))
    {
        // LMDB maps past the end of its file.
        let length = addresses.len().min((file.metadata()?.len() as usize).saturating_sub(offset));
        // SAFETY: the range is a read-only mapping of a file, whose bytes no `Advice` changes.
        if unsafe { libc::madvise(addresses.start as _, length, advice as i32) } != 0 {
            let error = io::Error::last_os_error();
            return Err(error).with_context(|| format!("{advice:?} on {}", file.display()));
        }
        // A virtual machine's host maps a page only once the processor has read it, which stalls
        // for microseconds. keyship's checksums read every page, so every store gets the same.
        if matches!(advice, Advice::Populate) {
            for address in (addresses.start..addresses.start + length).step_by(4096) {
                // SAFETY: the kernel has just mapped this byte, and no store is closed meanwhile.
                unsafe { (address as *const u8).read_volatile() };
            }
        }
    }
    Ok(())
}

/// The percentage of what is mapped under `folder` that is in huge pages.
pub fn huge_percent(folder: &Path) -> Result<f64> {
    let (mut inside, mut resident, mut huge) = (false, 0, 0);
    for line in fs::read_to_string("/proc/self/smaps")?.lines() {
        if !line.starts_with(char::is_uppercase) {
            inside = mapping(line, folder).is_some();
        } else if inside {
            resident += field(line, "Rss:").unwrap_or(0);
            huge += field(line, "FilePmdMapped:").unwrap_or(0);
        }
    }
    Ok((100.0 * huge as f64 / resident as f64).round())
}

/// Drops the files under `folder` from the page cache. They must have been flushed.
pub fn evict(folder: &Path) -> Result<()> {
    cache::files(folder)?.iter().try_for_each(|file| evict_file(file))
}

pub fn evict_file(path: &Path) -> Result<()> {
    advise(path, Advice::Release)?;
    let file = File::open(path)?;
    // SAFETY: the descriptor is open, and the call touches no memory of ours.
    let code = unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
    ensure!(code == 0, "cannot evict {}: {}", path.display(), io::Error::from_raw_os_error(code));
    Ok(())
}

/// Runs `work` with the kernel giving this process no new huge page, whatever a store asks for.
pub fn without_huge<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let disable = |disabled: libc::c_ulong| {
        // SAFETY: this option takes only integers.
        let code = unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, disabled, 0_u64, 0_u64, 0_u64) };
        if code == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    };
    disable(1)?;
    let result = work();
    disable(0)?;
    result
}

/// This process's use of the disk so far.
pub struct DiskUse {
    /// Page faults that waited for a read.
    pub reads: u64,
    /// Read-ahead included.
    pub bytes: u64,
}

pub fn disk_use() -> Result<DiskUse> {
    let stat = fs::read_to_string("/proc/self/stat")?;
    // The major faults are the tenth field after the program's name.
    let reads = stat.rsplit(')').next().and_then(|fields| fields.split_whitespace().nth(9));
    let bytes = field(&fs::read_to_string("/proc/self/io")?, "read_bytes:");
    let (reads, bytes) =
        reads.zip(bytes).context("this kernel does not count a process's reads")?;
    Ok(DiskUse { reads: reads.parse()?, bytes })
}
