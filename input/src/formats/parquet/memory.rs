//! What the decoder holds of a column chunk: its dictionary, and a page both packed and unpacked.
//!
//! A footer tells only how large the whole chunk is. The headers of its first pages tell more.

use keyship_artifacts::Result;
use keyship_artifacts::manifest::MAX_ROW_BYTES;
use parquet::basic::{CompressionCodec, Type as Physical};
use parquet::file::metadata::ColumnChunkMetaData;

use super::chunks::REMOTE_WINDOW;
use super::decoded_bytes;
use super::thrift::PageSizes;
use crate::file_bytes::Cursor;

/// The decoder's small buffers.
const DECODER_BYTES: u64 = 16 << 10;
const ZSTD_CONTEXT_BYTES: u64 = 160 << 10;
/// Where nearly all writers end a page, unless they end it earlier for its number of rows.
const USUAL_PAGE_BYTES: u64 = 1 << 20;
/// What the decoder adds to each string of a dictionary.
const VIEW_BYTES: u64 = 16;
/// A smaller chunk is counted whole, which spares two reads.
const LEAST_LOOKED_AT: u64 = 256 << 10;
const LEAST_LOOKED_AT_REMOTELY: u64 = 4 << 20;
/// The sizes are among a header's first fields.
const HEADER_START_BYTES: u64 = 40;

fn count(number: i64) -> u64 {
    u64::try_from(number).unwrap_or(0)
}

fn buffers(chunk: &ColumnChunkMetaData, is_remote: bool) -> u64 {
    let is_zstd = chunk.compression_codec() == CompressionCodec::ZSTD;
    let window = REMOTE_WINDOW.start.min(count(chunk.compressed_size()));
    DECODER_BYTES + u64::from(is_zstd) * ZSTD_CONTEXT_BYTES + u64::from(is_remote) * window
}

/// The most that it can be, which is if the chunk is one page.
pub(super) fn by_footer(chunk: &ColumnChunkMetaData, is_remote: bool) -> u64 {
    let is_packed = chunk.compression_codec() != CompressionCodec::UNCOMPRESSED;
    let whole =
        count(chunk.uncompressed_size()) + u64::from(is_packed) * count(chunk.compressed_size());
    whole.saturating_add(buffers(chunk, is_remote))
}

/// Going by the dictionary and the first page. What is damaged counts for little, so that the
/// reader gets to say what is wrong with it.
pub(super) fn by_pages(chunk: &ColumnChunkMetaData, rows: u64, cursor: &mut Cursor) -> Result<u64> {
    let (is_remote, whole) = (cursor.file.is_remote(), count(chunk.uncompressed_size()));
    if whole < if is_remote { LEAST_LOOKED_AT_REMOTELY } else { LEAST_LOOKED_AT } {
        return Ok(by_footer(chunk, is_remote));
    }
    if decoded_bytes(chunk) / rows.max(1) > MAX_ROW_BYTES as u64 {
        return Ok(0);
    }
    let mut page_at = |offset: i64| -> Result<Option<PageSizes>> {
        let start = count(offset).min(cursor.file.len);
        let header = cursor.bytes(start..(start + HEADER_START_BYTES).min(cursor.file.len))?;
        Ok(PageSizes::read(&header).filter(|page| page.unpacked <= whole))
    };
    let (mut dictionary, mut page) = (None, page_at(chunk.data_page_offset())?);
    if page.is_some_and(|page| page.is_dictionary) {
        dictionary = page.take();
    } else if let Some(offset) = chunk.dictionary_page_offset() {
        dictionary = page_at(offset)?.filter(|page| page.is_dictionary);
    }
    let is_text = chunk.column_type() == Physical::BYTE_ARRAY;
    let views = dictionary.map_or(0, |it| it.values.min(it.unpacked) * u64::from(is_text));
    // Once a dictionary is full, pages hold the values themselves, and strings their lengths.
    let value_bytes = decoded_bytes(chunk).div_ceil(count(chunk.num_values()).max(1));
    let page_bytes = page.map_or(USUAL_PAGE_BYTES, |page| {
        let plain = page.values.saturating_mul(value_bytes.saturating_add(4 * u64::from(is_text)));
        page.unpacked.max(plain.min(USUAL_PAGE_BYTES))
    });
    // A page is unpacked before the last one is let go.
    let held = dictionary.map_or(0, |it| it.unpacked) + 3 * page_bytes + buffers(chunk, is_remote);
    Ok(held.min(by_footer(chunk, is_remote)) + views * VIEW_BYTES)
}
