//! zstd with a trained dictionary, on each value alone: the usual way to compress documents that
//! are read one at a time. It is no store, so it is measured on a sample of the values.

#![allow(non_snake_case, reason = "the functions have the names that the library gives them")]

use std::ffi::{c_int, c_uint, c_void};
use std::time::Instant;

use anyhow::{Result, ensure};

use super::library::c_library;
use crate::workloads::Workload;

type Handle = *mut c_void;

c_library! {
    ["libzstd.so.1"];
    fn ZDICT_trainFromBuffer(*mut u8, usize, *const u8, *const usize, c_uint) -> usize;
    fn ZSTD_isError(usize) -> c_uint;
    fn ZSTD_createCCtx() -> Handle;
    fn ZSTD_freeCCtx(Handle) -> usize;
    fn ZSTD_CCtx_setParameter(Handle, c_int, c_int) -> usize;
    fn ZSTD_CCtx_loadDictionary(Handle, *const u8, usize) -> usize;
    fn ZSTD_compress2(Handle, *mut u8, usize, *const u8, usize) -> usize;
    fn ZSTD_createDCtx() -> Handle;
    fn ZSTD_freeDCtx(Handle) -> usize;
    fn ZSTD_DCtx_loadDictionary(Handle, *const u8, usize) -> usize;
    fn ZSTD_decompressDCtx(Handle, *mut u8, usize, *const u8, usize) -> usize;
}

/// About what keyship's pieces take.
const DICTIONARY_BYTES: usize = 1 << 20;
/// The values to train on, and as many others to measure.
const VALUES: usize = 20_000;
/// The numbers of `ZSTD_c_compressionLevel`, `ZSTD_c_contentSizeFlag` and `ZSTD_c_dictIDFlag`.
const PARAMETERS: [c_int; 3] = [100, 200, 202];
/// Every frame starts with the same bytes, which a store need not keep.
const MAGIC_BYTES: usize = 4;

/// The means for one value.
pub struct Trial {
    /// With its share of the dictionary.
    pub bytes: f64,
    /// To decompress it, with the frames in the processor's cache.
    pub nanoseconds: f64,
}

/// `None` if the library is not installed.
pub fn try_on_values(workload: &Workload, level: c_int) -> Result<Option<Trial>> {
    let Some(api) = api() else { return Ok(None) };
    let mut values = Vec::new();
    workload.visit(0..workload.rows.min(2 * VALUES), |_, value| {
        values.push(value.to_vec());
        Ok(())
    })?;
    let (training, measured) = values.split_at(values.len() / 2);
    let (joined, sizes) = (training.concat(), Vec::from_iter(training.iter().map(Vec::len)));
    let mut dictionary = vec![0; DICTIONARY_BYTES.min(joined.len() / 10)];
    let mut buffer = vec![0; 2 * values.iter().map(Vec::len).max().unwrap_or(0) + 1024];
    // SAFETY: each pointer comes with the length of its buffer, and both contexts are freed last.
    unsafe {
        let checked = |size| {
            ensure!((api.ZSTD_isError)(size) == 0, "zstd failed with the code {}", size as isize);
            Ok(size)
        };
        let (room, count) = (dictionary.len(), sizes.len() as c_uint);
        let size = checked((api.ZDICT_trainFromBuffer)(
            dictionary.as_mut_ptr(),
            room,
            joined.as_ptr(),
            sizes.as_ptr(),
            count,
        ))?;
        let (writer, reader) = ((api.ZSTD_createCCtx)(), (api.ZSTD_createDCtx)());
        for (parameter, value) in PARAMETERS.into_iter().zip([level, 0, 0]) {
            checked((api.ZSTD_CCtx_setParameter)(writer, parameter, value))?;
        }
        checked((api.ZSTD_CCtx_loadDictionary)(writer, dictionary.as_ptr(), size))?;
        checked((api.ZSTD_DCtx_loadDictionary)(reader, dictionary.as_ptr(), size))?;
        let mut frames = Vec::new();
        for value in measured {
            let size = (api.ZSTD_compress2)(
                writer,
                buffer.as_mut_ptr(),
                buffer.len(),
                value.as_ptr(),
                value.len(),
            );
            frames.push(buffer[..checked(size)?].to_vec());
        }
        let start = Instant::now();
        for (frame, value) in frames.iter().zip(measured) {
            let size = (api.ZSTD_decompressDCtx)(
                reader,
                buffer.as_mut_ptr(),
                buffer.len(),
                frame.as_ptr(),
                frame.len(),
            );
            ensure!(checked(size)? == value.len(), "zstd gave back another value");
        }
        let nanoseconds = start.elapsed().as_nanos() as f64 / frames.len() as f64;
        (api.ZSTD_freeCCtx)(writer);
        (api.ZSTD_freeDCtx)(reader);
        let stored: usize = frames.iter().map(|frame| frame.len() - MAGIC_BYTES).sum();
        let bytes = stored as f64 / frames.len() as f64 + size as f64 / workload.rows as f64;
        Ok(Some(Trial { bytes, nanoseconds }))
    }
}
