//! Sparkey with an uncompressed log and the hash size of its own choice, read without copying.

use std::ffi::{CStr, CString};
use std::path::Path;
use std::ptr::null_mut;
use std::slice;
use std::sync::Arc;

use anyhow::{Result, bail};
use sparkey_sys as c;

use super::library::c_path;
use super::{Files, Form, Opened};
use crate::timing::Reader;
use crate::workloads::{ABSENT, Probe, Workload, fingerprint};

pub(super) fn form() -> Form {
    Form::Files(Files { recipe: "", make, open })
}

fn index_and_log(folder: &Path) -> Result<(CString, CString)> {
    Ok((c_path(&folder.join("rows.spi"))?, c_path(&folder.join("rows.spl"))?))
}

#[inline(always)]
fn check(code: c::returncode) -> Result<()> {
    if !matches!(code, c::returncode::SUCCESS) {
        // SAFETY: every code has a static message.
        bail!("Sparkey: {}", unsafe { CStr::from_ptr(c::errstring(code)) }.to_string_lossy());
    }
    Ok(())
}

fn make(workload: &Workload, folder: &Path) -> Result<()> {
    let ((index, log), mut writer) = (index_and_log(folder)?, null_mut());
    // SAFETY: the writer is used only while open; each pointer has its length.
    unsafe {
        let uncompressed = c::compression_type::COMPRESSION_NONE;
        check(c::logwriter_create(&mut writer, log.as_ptr(), uncompressed, 0))?;
        workload.each(|key, value| {
            let lengths = (key.len() as u64, value.len() as u64);
            check(c::logwriter_put(writer, lengths.0, key.as_ptr(), lengths.1, value.as_ptr()))
        })?;
        check(c::logwriter_close(&mut writer))?;
        check(c::hash_write(index.as_ptr(), log.as_ptr(), 0))
    }
}

struct Hash(*mut c::hashreader);

// SAFETY: Sparkey's readers may be shared by threads.
unsafe impl Send for Hash {}
// SAFETY: as above.
unsafe impl Sync for Hash {}

impl Drop for Hash {
    fn drop(&mut self) {
        // SAFETY: the last iterator is gone.
        unsafe { c::hash_close(&mut self.0) }
    }
}

struct Cursor {
    hash: Arc<Hash>,
    log: *mut c::logreader,
    iterator: *mut c::logiter,
}

// SAFETY: an iterator may be used by any one thread at a time.
unsafe impl Send for Cursor {}

impl Cursor {
    fn new(hash: Arc<Hash>) -> Result<Self> {
        let mut iterator = null_mut();
        // SAFETY: `hash` is open, and outlives the iterator.
        unsafe {
            let log = c::hash_getreader(hash.0);
            check(c::logiter_create(&mut iterator, log))?;
            Ok(Self { hash, log, iterator })
        }
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        // SAFETY: it is not used again.
        unsafe { c::logiter_close(&mut self.iterator) }
    }
}

fn open(_: &Workload, folder: &Path) -> Opened {
    let ((index, log), mut hash) = (index_and_log(folder)?, null_mut());
    // SAFETY: both paths end in a zero.
    check(unsafe { c::hash_open(&mut hash, index.as_ptr(), log.as_ptr()) })?;
    Ok(Box::new(Cursor::new(Arc::new(Hash(hash)))?))
}

impl Reader for Cursor {
    fn another(&self) -> Result<Self> {
        Self::new(self.hash.clone())
    }

    #[inline(always)]
    fn get(&mut self, Probe { key, .. }: Probe) -> Result<u64> {
        let (mut value, mut length) = (null_mut(), 0);
        // SAFETY: all handles are open. In an uncompressed log a value is one chunk of the map.
        unsafe {
            check(c::hash_get(self.hash.0, key.as_ptr(), key.len() as u64, self.iterator))?;
            if !matches!(c::logiter_state(self.iterator), c::iter_state::ITER_ACTIVE) {
                return Ok(ABSENT);
            }
            check(c::logiter_valuechunk(
                self.iterator,
                self.log,
                u64::MAX,
                &mut value,
                &mut length,
            ))?;
            Ok(fingerprint(if length == 0 {
                &[]
            } else {
                slice::from_raw_parts(value, length as usize)
            }))
        }
    }
}
