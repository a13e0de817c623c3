//! The bytes of a row that cannot be borrowed from a map.

use std::ops::{Deref, DerefMut};

use crate::varint;

/// Enough for most rows, in a buffer of two cache lines.
const INLINE_BYTES: usize = 126;

/// A growing string of bytes that stays off the heap while it is short.
#[derive(Clone)]
pub struct RowBuffer(Storage);

#[derive(Clone)]
enum Storage {
    Inline {
        length: u8,
        bytes: [u8; INLINE_BYTES],
    },
    /// `bytes` may be longer than `length`: the rest is room that was reserved.
    Heap {
        length: usize,
        bytes: Vec<u8>,
    },
}

impl Default for RowBuffer {
    #[inline]
    fn default() -> Self {
        Self(Storage::Inline { length: 0, bytes: [0; INLINE_BYTES] })
    }
}

impl RowBuffer {
    /// Keeps the first `kept` bytes, which it has, and all its room.
    #[inline]
    pub fn truncate(&mut self, kept: usize) {
        match &mut self.0 {
            Storage::Inline { length, .. } => *length = kept as u8,
            Storage::Heap { length, .. } => *length = kept,
        }
    }

    /// The bytes that it can hold without growing.
    #[inline]
    pub(crate) fn capacity(&mut self) -> usize {
        self.room().len()
    }

    /// All its bytes and its room, which are at least `needed`. [`RowBuffer::truncate`] may then
    /// move the end to any place in them.
    #[inline]
    pub(crate) fn room_for(&mut self, needed: usize) -> &mut [u8] {
        if needed > self.room().len() {
            self.grow(needed);
        }
        self.room()
    }

    /// Empties it, and keeps its room.
    #[inline]
    pub fn clear(&mut self) {
        self.truncate(0);
    }

    /// `count` bytes of room after the end. [`RowBuffer::advance`] keeps what was written there.
    #[inline]
    pub fn reserve_tail(&mut self, count: usize) -> &mut [u8] {
        let end = self.len() + count;
        &mut self.room_for(end)[end - count..end]
    }

    /// Moves the end over `count` bytes of what [`RowBuffer::reserve_tail`] gave.
    #[inline]
    pub fn advance(&mut self, count: usize) {
        self.truncate(self.len() + count);
    }

    /// Appends `bytes`.
    #[inline]
    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        self.reserve_tail(bytes.len()).copy_from_slice(bytes);
        self.advance(bytes.len());
    }

    /// Puts the length of the bytes from `start` on in front of them, as a varint.
    #[inline]
    pub fn prefix_length(&mut self, start: usize) {
        let (length, used) = varint::to_array((self.len() - start) as u64);
        self.extend_from_slice(&length[..used]);
        self[start..].rotate_right(used);
    }

    #[inline]
    fn room(&mut self) -> &mut [u8] {
        match &mut self.0 {
            Storage::Inline { bytes, .. } => bytes,
            Storage::Heap { bytes, .. } => bytes,
        }
    }

    fn grow(&mut self, needed: usize) {
        let mut bytes = Vec::with_capacity(needed.max(2 * self.room().len()));
        bytes.extend_from_slice(self);
        bytes.resize(bytes.capacity(), 0);
        self.0 = Storage::Heap { length: self.len(), bytes };
    }
}

impl Deref for RowBuffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Storage::Inline { length, bytes } => &bytes[..usize::from(*length)],
            Storage::Heap { length, bytes } => &bytes[..*length],
        }
    }
}

impl DerefMut for RowBuffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        let length = self.len();
        &mut self.room()[..length]
    }
}

impl From<&[u8]> for RowBuffer {
    #[inline]
    fn from(bytes: &[u8]) -> Self {
        let mut buffer = Self::default();
        buffer.extend_from_slice(bytes);
        buffer
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_what_a_vector_would_on_both_sides_of_the_inline_size() {
        let (mut buffer, mut model) = (RowBuffer::default(), Vec::new());
        for (byte, count) in (1..).zip([0, 100, 26, 1, 1000, 5000]) {
            buffer.extend_from_slice(&vec![byte; count]);
            model.resize(model.len() + count, byte);
            assert_eq!(*buffer, *model);
        }
        buffer.clear();
        buffer.reserve_tail(8)[0] = 9;
        buffer.advance(1);
        assert_eq!(*buffer, [9]);
    }
}
