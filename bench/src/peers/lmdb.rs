//! LMDB, appended in key order so that its pages are full, and read without locks in one long
//! transaction. Integers are `MDB_INTEGERKEY`s.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::path::Path;
use std::ptr::{null, null_mut};
use std::slice;
use std::sync::Arc;

use anyhow::{Context, Result, bail};

use super::library::{c_library, c_path};
use super::{Files, Form, Opened};
use crate::timing::Reader;
use crate::workloads::{ABSENT, Kind, Probe, Workload, fingerprint};

type Handle = *mut c_void;

c_library! {
    ["liblmdb.so.0", "liblmdb.so"];
    fn mdb_strerror(c_int) -> *const c_char;
    fn mdb_env_create(*mut Handle) -> c_int;
    fn mdb_env_set_mapsize(Handle, usize) -> c_int;
    fn mdb_env_open(Handle, *const c_char, c_uint, libc::mode_t) -> c_int;
    fn mdb_env_close(Handle);
    fn mdb_txn_begin(Handle, Handle, c_uint, *mut Handle) -> c_int;
    fn mdb_txn_commit(Handle) -> c_int;
    fn mdb_txn_abort(Handle);
    fn mdb_dbi_open(Handle, *const c_char, c_uint, *mut c_uint) -> c_int;
    fn mdb_put(Handle, c_uint, *mut Val, *mut Val, c_uint) -> c_int;
    fn mdb_get(Handle, c_uint, *mut Val, *mut Val) -> c_int;
}

const INTEGER_KEY: c_uint = 0x08;
const READ_ONLY: c_uint = 0x2_0000;
const APPEND: c_uint = 0x2_0000;
const NO_THREAD_LOCALS: c_uint = 0x20_0000;
const NO_LOCK: c_uint = 0x40_0000;
const NOT_FOUND: c_int = -30798;

/// `MDB_val`.
#[repr(C)]
struct Val(usize, *const u8);

impl Val {
    fn of(bytes: &[u8]) -> Self {
        Self(bytes.len(), bytes.as_ptr())
    }
}

pub(super) fn form() -> Form {
    let missing = Form::Missing("`apt-get install liblmdb-dev`");
    api().map_or(missing, |_| Form::Files(Files { recipe: "", make, open }))
}

impl Api {
    fn check(&self, code: c_int) -> Result<()> {
        if code != 0 {
            // SAFETY: every code has a message.
            let message = unsafe { CStr::from_ptr((self.mdb_strerror)(code)) };
            bail!("LMDB: {}", message.to_string_lossy());
        }
        Ok(())
    }
}

struct Environment {
    api: &'static Api,
    handle: Handle,
    flags: c_uint,
}

// SAFETY: an environment may be shared by threads.
unsafe impl Send for Environment {}
// SAFETY: as above.
unsafe impl Sync for Environment {}

impl Environment {
    fn open(folder: &Path, flags: c_uint) -> Result<Arc<Self>> {
        let (api, mut handle) = (api().context("liblmdb")?, null_mut());
        // SAFETY: the handle is used only once it is made.
        unsafe {
            api.check((api.mdb_env_create)(&mut handle))?;
            let environment = Self { api, handle, flags };
            api.check((api.mdb_env_set_mapsize)(handle, 1 << 35))?;
            let flags = flags | NO_LOCK | NO_THREAD_LOCALS;
            api.check((api.mdb_env_open)(handle, c_path(folder)?.as_ptr(), flags, 0o644))?;
            Ok(Arc::new(environment))
        }
    }
}

impl Drop for Environment {
    fn drop(&mut self) {
        // SAFETY: the last transaction is gone.
        unsafe { (self.api.mdb_env_close)(self.handle) }
    }
}

struct Transaction {
    environment: Arc<Environment>,
    /// Null once committed.
    handle: Handle,
    database: c_uint,
}

// SAFETY: without thread-local slots, a reading transaction may move between threads.
unsafe impl Send for Transaction {}

impl Transaction {
    fn begin(environment: Arc<Environment>, database_flags: c_uint) -> Result<Self> {
        let Environment { api, handle, flags } = *environment;
        let mut this = Self { environment, handle: null_mut(), database: 0 };
        // SAFETY: the environment is open, and outlives the transaction.
        unsafe {
            api.check((api.mdb_txn_begin)(handle, null_mut(), flags, &mut this.handle))?;
            api.check((api.mdb_dbi_open)(this.handle, null(), database_flags, &mut this.database))?;
        }
        Ok(this)
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        // SAFETY: it is not used again, and LMDB ignores a null.
        unsafe { (self.environment.api.mdb_txn_abort)(self.handle) }
    }
}

fn make(workload: &Workload, folder: &Path) -> Result<()> {
    let flags = if workload.key == Kind::Integer { INTEGER_KEY } else { 0 };
    let mut writing = Transaction::begin(Environment::open(folder, 0)?, flags)?;
    let Transaction { handle, database, .. } = writing;
    let api = writing.environment.api;
    // SAFETY: the transaction is open until the commit, and LMDB copies what it is given.
    unsafe {
        workload.each_sorted(|key, value| {
            api.check((api.mdb_put)(
                handle,
                database,
                &mut Val::of(key),
                &mut Val::of(value),
                APPEND,
            ))
        })?;
        api.check((api.mdb_txn_commit)(std::mem::take(&mut writing.handle)))
    }
}

fn open(_: &Workload, folder: &Path) -> Opened {
    Ok(Box::new(Transaction::begin(Environment::open(folder, READ_ONLY)?, 0)?))
}

impl Reader for Transaction {
    fn another(&self) -> Result<Self> {
        Self::begin(self.environment.clone(), 0)
    }

    #[inline(always)]
    fn get(&mut self, Probe { key, .. }: Probe) -> Result<u64> {
        let (api, mut value) = (self.environment.api, Val::of(&[]));
        // SAFETY: the transaction is open, and the value is in the map for as long.
        unsafe {
            match (api.mdb_get)(self.handle, self.database, &mut Val::of(key), &mut value) {
                0 => Ok(fingerprint(slice::from_raw_parts(value.1, value.0))),
                NOT_FOUND => Ok(ABSENT),
                code => api.check(code).map(|()| ABSENT),
            }
        }
    }
}
