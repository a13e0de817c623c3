//! RocksDB, ingested as one sorted level and opened read-only, with the settings that suit data
//! held in memory: mapped files, no block cache, Bloom filters, a hash index in each block, and
//! no checksums on reading. The compressed forms add Snappy, which is RocksDB's default, or zstd.

use std::ffi::{CStr, CString, c_char, c_void};
use std::path::Path;
use std::ptr::{null, null_mut};
use std::slice;
use std::sync::Arc;

use anyhow::{Context, Result, bail};

use super::library::{c_library, c_path};
use super::{Files, Form, Opened, integer};
use crate::timing::{BATCH, Reader};
use crate::workloads::{ABSENT, Kind, Probe, Workload, fingerprint};

type Handle = *mut c_void;
type Message = *mut c_char;

c_library! {
    ["librocksdb.so"];
    fn rocksdb_options_create() -> Handle;
    fn rocksdb_options_destroy(Handle);
    fn rocksdb_get_options_from_string(Handle, *const c_char, Handle, *mut Message);
    fn rocksdb_envoptions_create() -> Handle;
    fn rocksdb_envoptions_destroy(Handle);
    fn rocksdb_sstfilewriter_create(Handle, Handle) -> Handle;
    fn rocksdb_sstfilewriter_open(Handle, *const c_char, *mut Message);
    fn rocksdb_sstfilewriter_put(Handle, *const u8, usize, *const u8, usize, *mut Message);
    fn rocksdb_sstfilewriter_finish(Handle, *mut Message);
    fn rocksdb_sstfilewriter_destroy(Handle);
    fn rocksdb_ingestexternalfileoptions_create() -> Handle;
    fn rocksdb_ingestexternalfileoptions_set_move_files(Handle, u8);
    fn rocksdb_ingestexternalfileoptions_destroy(Handle);
    fn rocksdb_ingest_external_file(Handle, *const *const c_char, usize, Handle, *mut Message);
    fn rocksdb_open(Handle, *const c_char, *mut Message) -> Handle;
    fn rocksdb_open_for_read_only(Handle, *const c_char, u8, *mut Message) -> Handle;
    fn rocksdb_close(Handle);
    fn rocksdb_readoptions_create() -> Handle;
    fn rocksdb_readoptions_set_verify_checksums(Handle, u8);
    fn rocksdb_readoptions_destroy(Handle);
    fn rocksdb_get_pinned(Handle, Handle, *const u8, usize, *mut Message) -> Handle;
    fn rocksdb_pinnableslice_value(Handle, *mut usize) -> *const u8;
    fn rocksdb_pinnableslice_destroy(Handle);
    fn rocksdb_multi_get(Handle, Handle, usize, *const *const u8, *const usize, *mut *mut u8, *mut usize, *mut Message);
    fn rocksdb_free(Handle);
}

const SETTINGS: &str = "allow_mmap_reads=true; max_open_files=-1; advise_random_on_open=false; \
    block_based_table_factory={no_block_cache=true; filter_policy=bloomfilter:10:false; \
    data_block_index_type=kDataBlockBinaryAndHash}";

/// The rows in one table file.
const FILE_ROWS: usize = 1 << 21;

pub(super) fn form() -> Form {
    // Short runs of shared prefixes make a block quicker to search.
    const QUICK: &str =
        "compression=kNoCompression; block_based_table_factory={block_restart_interval=4}";
    form_of(|workload, folder| make(workload, folder, QUICK))
}

pub(super) fn snappy_form() -> Form {
    form_of(|workload, folder| make(workload, folder, "compression=kSnappyCompression"))
}

pub(super) fn zstd_form() -> Form {
    form_of(|workload, folder| make(workload, folder, "compression=kZSTD"))
}

fn form_of(make: fn(&Workload, &Path) -> Result<()>) -> Form {
    let missing = Form::Missing("`apt-get install librocksdb-dev`");
    api().map_or(missing, |_| Form::Files(Files { recipe: SETTINGS, make, open }))
}

/// An object of the library, with the function that ends it.
struct Owned(Handle, unsafe extern "C" fn(Handle));

// SAFETY: only a database and its read options are shared, as RocksDB allows.
unsafe impl Send for Owned {}
// SAFETY: as above.
unsafe impl Sync for Owned {}

impl Drop for Owned {
    fn drop(&mut self) {
        // SAFETY: the function belongs to the object, which is not used again.
        unsafe { (self.1)(self.0) }
    }
}

/// Makes a call that reports failure by setting a message.
#[inline(always)]
fn checked<T>(call: impl FnOnce(*mut Message) -> T) -> Result<T> {
    let mut message = null_mut();
    let result = call(&mut message);
    check(message).map(|()| result)
}

#[inline(always)]
fn check(message: Message) -> Result<()> {
    if !message.is_null() {
        // SAFETY: RocksDB set it to a C string.
        bail!("RocksDB: {}", unsafe { CStr::from_ptr(message) }.to_string_lossy());
    }
    Ok(())
}

fn options(api: &Api, more: &str) -> Result<Owned> {
    let text = CString::new(format!("{SETTINGS}; {more}"))?;
    // SAFETY: both objects are alive for the call.
    unsafe {
        let [base, options] =
            [(); 2].map(|()| Owned((api.rocksdb_options_create)(), api.rocksdb_options_destroy));
        checked(|error| {
            (api.rocksdb_get_options_from_string)(base.0, text.as_ptr(), options.0, error)
        })?;
        Ok(options)
    }
}

/// Integers go in big-endian, so that their order is that of their bytes.
#[inline(always)]
fn stored<'a>(kind: Kind, key: &'a [u8], buffer: &'a mut [u8; 8]) -> &'a [u8] {
    if kind != Kind::Integer {
        return key;
    }
    *buffer = integer(key).to_be_bytes();
    buffer
}

fn make(workload: &Workload, folder: &Path, writing: &str) -> Result<()> {
    let api = api().context("librocksdb")?;
    let options = options(api, &format!("create_if_missing=true; {writing}"))?;
    let (path, file) = (c_path(folder)?, c_path(&folder.join("next.table"))?);
    // SAFETY: every object outlives the calls that take it; each pointer has its length.
    unsafe {
        let database = checked(|error| (api.rocksdb_open)(options.0, path.as_ptr(), error))?;
        let database = Owned(database, api.rocksdb_close);
        let environment = Owned((api.rocksdb_envoptions_create)(), api.rocksdb_envoptions_destroy);
        let writer = (api.rocksdb_sstfilewriter_create)(environment.0, options.0);
        let writer = Owned(writer, api.rocksdb_sstfilewriter_destroy);
        let moving = (api.rocksdb_ingestexternalfileoptions_create)();
        let moving = Owned(moving, api.rocksdb_ingestexternalfileoptions_destroy);
        (api.rocksdb_ingestexternalfileoptions_set_move_files)(moving.0, 1);
        let (mut written, mut buffer) = (0, [0; 8]);
        workload.each_sorted(|key, value| {
            if written % FILE_ROWS == 0 {
                checked(|error| (api.rocksdb_sstfilewriter_open)(writer.0, file.as_ptr(), error))?;
            }
            let (key, put) =
                (stored(workload.key, key, &mut buffer), api.rocksdb_sstfilewriter_put);
            checked(|error| {
                put(writer.0, key.as_ptr(), key.len(), value.as_ptr(), value.len(), error)
            })?;
            written += 1;
            if written % FILE_ROWS == 0 || written == workload.rows {
                checked(|error| (api.rocksdb_sstfilewriter_finish)(writer.0, error))?;
                let ingest = api.rocksdb_ingest_external_file;
                checked(|error| ingest(database.0, &file.as_ptr(), 1, moving.0, error))?;
            }
            Ok(())
        })
    }
}

#[derive(Clone)]
struct Database {
    api: &'static Api,
    database: Arc<Owned>,
    reading: Arc<Owned>,
    key: Kind,
}

fn open(workload: &Workload, folder: &Path) -> Opened {
    let api = api().context("librocksdb")?;
    let (options, path) = (options(api, "")?, c_path(folder)?);
    // SAFETY: the database copies its options.
    unsafe {
        let database =
            checked(|error| (api.rocksdb_open_for_read_only)(options.0, path.as_ptr(), 0, error))?;
        let database = Owned(database, api.rocksdb_close).into();
        let reading = Owned((api.rocksdb_readoptions_create)(), api.rocksdb_readoptions_destroy);
        (api.rocksdb_readoptions_set_verify_checksums)(reading.0, 0);
        Ok(Box::new(Database { api, database, reading: reading.into(), key: workload.key }))
    }
}

impl Reader for Database {
    const BATCHES: bool = true;

    fn another(&self) -> Result<Self> {
        Ok(self.clone())
    }

    #[inline(always)]
    fn get(&mut self, probe: Probe) -> Result<u64> {
        let (api, mut buffer, mut length) = (self.api, [0; 8], 0);
        let (key, get) = (stored(self.key, probe.key, &mut buffer), api.rocksdb_get_pinned);
        // SAFETY: the database is open, and the value is read while it is pinned.
        unsafe {
            let pin = checked(|error| {
                get(self.database.0, self.reading.0, key.as_ptr(), key.len(), error)
            })?;
            if pin.is_null() {
                return Ok(ABSENT);
            }
            let pin = Owned(pin, api.rocksdb_pinnableslice_destroy);
            let value = (api.rocksdb_pinnableslice_value)(pin.0, &mut length);
            Ok(fingerprint(slice::from_raw_parts(value, length)))
        }
    }

    fn get_many(&mut self, batch: &[Probe; BATCH], mut answer: impl FnMut(u64)) -> Result<()> {
        let (mut buffers, mut keys) = ([[0; 8]; BATCH], [null(); BATCH]);
        for ((key, buffer), probe) in keys.iter_mut().zip(&mut buffers).zip(batch) {
            *key = stored(self.key, probe.key, buffer).as_ptr();
        }
        let key_lengths = batch.map(|probe| probe.key.len());
        let (mut values, mut lengths, mut errors) =
            ([null_mut(); BATCH], [0; BATCH], [null_mut(); BATCH]);
        // SAFETY: every array holds a batch, and each value is read before it is freed.
        unsafe {
            (self.api.rocksdb_multi_get)(
                self.database.0,
                self.reading.0,
                BATCH,
                keys.as_ptr(),
                key_lengths.as_ptr(),
                values.as_mut_ptr(),
                lengths.as_mut_ptr(),
                errors.as_mut_ptr(),
            );
            for (value, length) in values.into_iter().zip(lengths) {
                answer(if value.is_null() {
                    ABSENT
                } else {
                    fingerprint(slice::from_raw_parts(value, length))
                });
                (self.api.rocksdb_free)(value.cast());
            }
        }
        errors.into_iter().try_for_each(check)
    }
}
