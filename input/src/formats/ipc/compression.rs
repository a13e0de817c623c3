//! Unpacks a message's buffers, so that Arrow's decoder gets one that was never compressed.
//!
//! That decoder would believe the sizes that a file claims. Here they are held to a limit.

use std::io::{self, Read};

use arrow_ipc::{
    CompressionType, DictionaryBatchArgs, MessageArgs, MessageHeader, RecordBatchArgs,
};
use flatbuffers::FlatBufferBuilder;

use crate::formats::unpack::most_unpacked;

/// The length of a buffer that was left as it is.
const NOT_PACKED: i64 = -1;
pub(super) const ALIGNMENT: usize = 64;

/// A message's header and body.
type Unpacked = (Vec<u8>, Vec<u8>);

/// `None` if `message` is not compressed. An error of the kind `QuotaExceeded` means a bomb.
pub(super) fn unpack(message: arrow_ipc::Message<'_>, body: &[u8]) -> io::Result<Option<Unpacked>> {
    let dictionary = message.header_as_dictionary_batch();
    let batch = dictionary.map_or(message.header_as_record_batch(), |dictionary| dictionary.data());
    let Some((batch, compression)) = batch.and_then(|batch| Some((batch, batch.compression()?)))
    else {
        return Ok(None);
    };
    let (mut plain, mut buffers) = (Vec::new(), Vec::new());
    for buffer in batch.buffers().into_iter().flatten() {
        let rest = body.get(buffer.offset() as usize..);
        let packed = rest.and_then(|rest| rest.get(..buffer.length() as usize));
        let packed = packed.ok_or_else(|| io::Error::other("a buffer lies outside its batch"))?;
        let start = plain.len().next_multiple_of(ALIGNMENT);
        plain.resize(start, 0);
        if let Some((length, packed)) = packed.split_first_chunk() {
            let (reader, length): (Box<dyn Read>, _) =
                match (i64::from_le_bytes(*length), compression.codec()) {
                    (NOT_PACKED, _) => (Box::new(packed), packed.len() as u64),
                    (length, CompressionType::ZSTD) => {
                        (Box::new(zstd::Decoder::with_buffer(packed)?), length as u64)
                    }
                    (length, _) => {
                        (Box::new(lz4_flex::frame::FrameDecoder::new(packed)), length as u64)
                    }
                };
            let room = most_unpacked(body.len() as u64).saturating_sub(start as u64);
            let read = reader.take(length.min(room)).read_to_end(&mut plain)? as u64;
            if read < length && read == room {
                return Err(io::ErrorKind::QuotaExceeded.into());
            } else if read < length {
                return Err(io::Error::other("a buffer is shorter than it claims"));
            }
        }
        buffers.push(arrow_ipc::Buffer::new(start as i64, (plain.len() - start) as i64));
    }
    let mut builder = FlatBufferBuilder::new();
    let nodes: Vec<_> = batch.nodes().into_iter().flatten().copied().collect();
    let counts: Vec<i64> = batch.variadicBufferCounts().into_iter().flatten().collect();
    let args = RecordBatchArgs {
        length: batch.length(),
        nodes: Some(builder.create_vector(&nodes)),
        buffers: Some(builder.create_vector(&buffers)),
        compression: None,
        variadicBufferCounts: Some(builder.create_vector(&counts)),
    };
    let data = arrow_ipc::RecordBatch::create(&mut builder, &args);
    let (header_type, header) = match dictionary {
        Some(dictionary) => {
            let args = DictionaryBatchArgs {
                id: dictionary.id(),
                data: Some(data),
                isDelta: dictionary.isDelta(),
            };
            (
                MessageHeader::DictionaryBatch,
                arrow_ipc::DictionaryBatch::create(&mut builder, &args).as_union_value(),
            )
        }
        None => (MessageHeader::RecordBatch, data.as_union_value()),
    };
    let args = MessageArgs {
        version: message.version(),
        header_type,
        header: Some(header),
        ..MessageArgs::default()
    };
    let message = arrow_ipc::Message::create(&mut builder, &args);
    builder.finish(message, None);
    Ok(Some((builder.finished_data().to_vec(), plain)))
}
