//! tinycdb through its mapped interface, `cdb_find`, which copies nothing.

use std::ffi::{c_int, c_uint};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::Arc;
use std::{io, ptr, slice};

use anyhow::{Context, Result, ensure};

use super::library::c_library;
use super::{Files, Form, Opened};
use crate::timing::Reader;
use crate::workloads::{ABSENT, Probe, Workload, fingerprint};

c_library! {
    ["libcdb.so.1", "libcdb.so"];
    fn cdb_init(*mut Cdb, c_int) -> c_int;
    fn cdb_free(*mut Cdb);
    fn cdb_find(*mut Cdb, *const u8, c_uint) -> c_int;
    fn cdb_make_start(*mut Maker, c_int) -> c_int;
    fn cdb_make_add(*mut Maker, *const u8, c_uint, *const u8, c_uint) -> c_int;
    fn cdb_make_finish(*mut Maker) -> c_int;
}

/// `struct cdb`.
#[repr(C)]
#[derive(Clone, Copy)]
struct Cdb {
    private: [c_uint; 3],
    memory: *const u8,
    value_start: c_uint,
    value_length: c_uint,
    key_place: [c_uint; 2],
}

// SAFETY: it points only into a read-only map, and a lookup writes only to the struct itself.
unsafe impl Send for Cdb {}
// SAFETY: as above; lookups take `&mut`.
unsafe impl Sync for Cdb {}

/// Room for `struct cdb_make`, which takes about 6 KiB.
type Maker = [u64; 2048];

const FILE: &str = "rows.cdb";

pub(super) fn form() -> Form {
    let missing = Form::Missing("`apt-get install libcdb-dev`");
    api().map_or(missing, |_| Form::Files(Files { recipe: "", make, open }))
}

fn make(workload: &Workload, folder: &Path) -> Result<()> {
    let api = api().context("libcdb")?;
    let file = File::options().read(true).write(true).create_new(true).open(folder.join(FILE))?;
    let mut maker: Maker = [0; _];
    // SAFETY: `maker` stays in place and `file` open until the end; each pointer has its length.
    unsafe {
        check((api.cdb_make_start)(&mut maker, file.as_raw_fd()))?;
        workload.each(|key, value| {
            let lengths = (key.len() as c_uint, value.len() as c_uint);
            check((api.cdb_make_add)(
                &mut maker,
                key.as_ptr(),
                lengths.0,
                value.as_ptr(),
                lengths.1,
            ))
        })?;
        check((api.cdb_make_finish)(&mut maker))
    }
}

fn check(code: c_int) -> Result<()> {
    ensure!(code >= 0, "tinycdb: {}", io::Error::last_os_error());
    Ok(())
}

struct Mapping(&'static Api, Cdb);

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the last reader is gone.
        unsafe { (self.0.cdb_free)(&mut self.1) }
    }
}

#[derive(Clone)]
struct Finder {
    api: &'static Api,
    cdb: Cdb,
    _mapping: Arc<Mapping>,
}

fn open(_: &Workload, folder: &Path) -> Opened {
    let (api, file) = (api().context("libcdb")?, File::open(folder.join(FILE))?);
    let mut cdb = Cdb {
        private: [0; 3],
        memory: ptr::null(),
        value_start: 0,
        value_length: 0,
        key_place: [0; 2],
    };
    // SAFETY: the descriptor is open, and is not used once the file is mapped.
    check(unsafe { (api.cdb_init)(&mut cdb, file.as_raw_fd()) })?;
    Ok(Box::new(Finder { api, cdb, _mapping: Arc::new(Mapping(api, cdb)) }))
}

impl Reader for Finder {
    fn another(&self) -> Result<Self> {
        Ok(self.clone())
    }

    #[inline(always)]
    fn get(&mut self, Probe { key, .. }: Probe) -> Result<u64> {
        // SAFETY: the file is mapped, and `cdb_find` has checked that the value lies within it.
        unsafe {
            let found = (self.api.cdb_find)(&mut self.cdb, key.as_ptr(), key.len() as c_uint);
            if found <= 0 {
                return check(found).map(|()| ABSENT);
            }
            let value = self.cdb.memory.add(self.cdb.value_start as usize);
            Ok(fingerprint(slice::from_raw_parts(value, self.cdb.value_length as usize)))
        }
    }
}
