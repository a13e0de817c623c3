//! Hadoop's `.snappy` and `.lz4` files, which are not those of the `snzip` and `lz4` commands.
//!
//! ```text
//! a block   u32 length when unpacked | chunks, until they unpack to that length
//! a chunk   u32 length | raw Snappy, or an LZ4 block             (lengths are big-endian)
//! ```

use std::io::{self, BufRead, Read};

/// Hadoop writes blocks of 256 KiB unless it is told otherwise.
const LARGEST_BLOCK: usize = 64 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ChunkCodec {
    Snappy,
    Lz4,
}

pub(super) struct HadoopBlocks<R> {
    source: R,
    codec: ChunkCodec,
    /// How much of the current block is still packed.
    left: usize,
    packed: Vec<u8>,
    unpacked: io::Cursor<Vec<u8>>,
}

impl<R: BufRead> HadoopBlocks<R> {
    pub(super) fn new(source: R, codec: ChunkCodec) -> Self {
        Self { source, codec, left: 0, packed: Vec::new(), unpacked: io::Cursor::default() }
    }

    fn length(&mut self) -> io::Result<usize> {
        let mut length = [0; 4];
        self.source.read_exact(&mut length)?;
        let length = u32::from_be_bytes(length) as usize;
        if length > LARGEST_BLOCK {
            return Err(io::Error::other(format!("a block claims to have {length} bytes")));
        }
        Ok(length)
    }

    fn unpack_chunk(&mut self) -> io::Result<()> {
        let length = self.length()?;
        self.packed.clear();
        if self.source.by_ref().take(length as u64).read_to_end(&mut self.packed)? < length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let out = self.unpacked.get_mut();
        // Neither codec packs better than 255 to 1.
        out.resize(self.left.min(256 * length), 0);
        let written = match self.codec {
            ChunkCodec::Snappy => snap::raw::Decoder::new().decompress(&self.packed, out)?,
            ChunkCodec::Lz4 => {
                lz4_flex::block::decompress_into(&self.packed, out).map_err(io::Error::other)?
            }
        };
        out.truncate(written);
        self.left -= written;
        self.unpacked.set_position(0);
        Ok(())
    }
}

impl<R: BufRead> Read for HadoopBlocks<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.unpacked.fill_buf()?.is_empty() {
            if self.left > 0 {
                self.unpack_chunk()?;
            } else if self.source.fill_buf()?.is_empty() {
                break;
            } else {
                self.left = self.length()?;
            }
        }
        self.unpacked.read(out)
    }
}
