//! SQLite with the key as rowid, or in a `WITHOUT ROWID` table; vacuumed; opened `immutable`,
//! mapped and without mutexes; read by one prepared statement inside one transaction.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::path::{Path, PathBuf};
use std::ptr::{null, null_mut};
use std::slice;

use anyhow::{Context, Result, bail};

use super::library::c_library;
use super::{Files, Form, Opened, integer};
use crate::timing::Reader;
use crate::workloads::{ABSENT, Kind, Probe, Workload, fingerprint};

type Handle = *mut c_void;

c_library! {
    ["libsqlite3.so.0", "libsqlite3.so"];
    fn sqlite3_open_v2(*const c_char, *mut Handle, c_int, *const c_char) -> c_int;
    fn sqlite3_close(Handle) -> c_int;
    fn sqlite3_errmsg(Handle) -> *const c_char;
    fn sqlite3_exec(Handle, *const c_char, Handle, Handle, Handle) -> c_int;
    fn sqlite3_prepare_v2(Handle, *const c_char, c_int, *mut Handle, Handle) -> c_int;
    fn sqlite3_finalize(Handle) -> c_int;
    fn sqlite3_bind_int64(Handle, c_int, i64) -> c_int;
    fn sqlite3_bind_blob(Handle, c_int, *const u8, c_int, Handle) -> c_int;
    fn sqlite3_step(Handle) -> c_int;
    fn sqlite3_reset(Handle) -> c_int;
    fn sqlite3_column_int64(Handle, c_int) -> i64;
    fn sqlite3_column_blob(Handle, c_int) -> *const u8;
    fn sqlite3_column_bytes(Handle, c_int) -> c_int;
}

const READ_ONLY: c_int = 0x1;
const CREATE: c_int = 0x2 | 0x4;
const URI_AND_NO_MUTEX: c_int = 0x40 | 0x8000;
const ROW: c_int = 100;
const DONE: c_int = 101;
/// Flipping it turns the order of unsigned keys into that of SQLite's signed ones.
const SIGN: u64 = 1 << 63;

pub(super) fn form() -> Form {
    let missing = Form::Missing("`apt-get install libsqlite3-dev`");
    api().map_or(missing, |_| Form::Files(Files { recipe: "", make, open }))
}

/// A connection with its one statement.
struct Connection {
    api: &'static Api,
    database: Handle,
    statement: Handle,
    folder: PathBuf,
    kinds: (Kind, Kind),
}

// SAFETY: a connection may be used by any one thread at a time.
unsafe impl Send for Connection {}

impl Connection {
    fn new(
        folder: &Path,
        kinds: (Kind, Kind),
        mode: c_int,
        setup: &str,
        statement: &CStr,
    ) -> Result<Self> {
        let api = api().context("libsqlite3")?;
        let path =
            folder.to_string_lossy().replace('%', "%25").replace('?', "%3f").replace('#', "%23");
        let uri = format!("file:{path}/rows.sqlite?immutable={}", u8::from(mode == READ_ONLY));
        let (uri, flags) = (CString::new(uri)?, mode | URI_AND_NO_MUTEX);
        let mut this =
            Self { api, database: null_mut(), statement: null_mut(), folder: folder.into(), kinds };
        // SAFETY: the strings end in a zero, and the connection is used only once it is open.
        unsafe {
            let code = (api.sqlite3_open_v2)(uri.as_ptr(), &mut this.database, flags, null());
            this.check(code)?;
            this.execute(setup)?;
            let prepare = api.sqlite3_prepare_v2;
            let code =
                prepare(this.database, statement.as_ptr(), -1, &mut this.statement, null_mut());
            this.check(code)?;
        }
        Ok(this)
    }

    fn reading(folder: &Path, kinds: (Kind, Kind)) -> Result<Self> {
        let setup = "PRAGMA mmap_size = 1099511627776; BEGIN";
        Self::new(folder, kinds, READ_ONLY, setup, c"SELECT value FROM rows WHERE key = ?")
    }

    #[inline(always)]
    fn check(&self, code: c_int) -> Result<()> {
        if !matches!(code, 0 | ROW | DONE) {
            // SAFETY: there is always a message, even for a null connection.
            let message = unsafe { CStr::from_ptr((self.api.sqlite3_errmsg)(self.database)) };
            bail!("SQLite: {}", message.to_string_lossy());
        }
        Ok(())
    }

    fn execute(&self, sql: &str) -> Result<()> {
        let (sql, none) = (CString::new(sql)?, null_mut());
        // SAFETY: the connection is open.
        self.check(unsafe {
            (self.api.sqlite3_exec)(self.database, sql.as_ptr(), none, none, none)
        })
    }

    /// Runs the statement with a key, and a value if it takes one. Says whether it gave a row.
    #[inline(always)]
    fn step(&self, cells: &[&[u8]]) -> Result<bool> {
        let (api, statement) = (self.api, self.statement);
        // SAFETY: the statement is prepared, and is never stepped again with these bytes bound.
        unsafe {
            (api.sqlite3_reset)(statement);
            for ((place, kind), cell) in
                [(1, self.kinds.0), (2, self.kinds.1)].into_iter().zip(cells)
            {
                self.check(if kind == Kind::Integer {
                    (api.sqlite3_bind_int64)(statement, place, (integer(cell) ^ SIGN) as i64)
                } else {
                    (api.sqlite3_bind_blob)(
                        statement,
                        place,
                        cell.as_ptr(),
                        cell.len() as c_int,
                        null_mut(),
                    )
                })?;
            }
            let code = (api.sqlite3_step)(statement);
            self.check(code).map(|()| code == ROW)
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // SAFETY: neither is used again, and SQLite ignores a null.
        unsafe {
            (self.api.sqlite3_finalize)(self.statement);
            (self.api.sqlite3_close)(self.database);
        }
    }
}

fn make(workload: &Workload, folder: &Path) -> Result<()> {
    let table = match workload.key {
        Kind::Integer => "(key INTEGER PRIMARY KEY, value)",
        _ => "(key PRIMARY KEY, value) WITHOUT ROWID",
    };
    let setup = format!(
        "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; CREATE TABLE rows {table}; BEGIN"
    );
    let kinds = (workload.key, workload.value);
    let writing =
        Connection::new(folder, kinds, CREATE, &setup, c"INSERT INTO rows VALUES (?, ?)")?;
    workload.each_sorted(|key, value| writing.step(&[key, value]).map(drop))?;
    writing.execute("COMMIT; VACUUM")
}

fn open(workload: &Workload, folder: &Path) -> Opened {
    Ok(Box::new(Connection::reading(folder, (workload.key, workload.value))?))
}

impl Reader for Connection {
    fn another(&self) -> Result<Self> {
        Self::reading(&self.folder, self.kinds)
    }

    #[inline(always)]
    fn get(&mut self, Probe { key, .. }: Probe) -> Result<u64> {
        if !self.step(&[key])? {
            return Ok(ABSENT);
        }
        // SAFETY: the statement is on a row, whose bytes last until it is reset.
        unsafe {
            if self.kinds.1 == Kind::Integer {
                return Ok((self.api.sqlite3_column_int64)(self.statement, 0) as u64 ^ SIGN);
            }
            let value = (self.api.sqlite3_column_blob)(self.statement, 0);
            let length = (self.api.sqlite3_column_bytes)(self.statement, 0) as usize;
            Ok(fingerprint(if length == 0 { &[] } else { slice::from_raw_parts(value, length) }))
        }
    }
}
