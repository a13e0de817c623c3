//! A list of numbers that is written once and read several times, in bounded memory.

use std::io::{self, Read, Seek, SeekFrom, Write};

/// A temporary file.
pub trait Spool: Read + Write + Seek {}

impl<T: Read + Write + Seek> Spool for T {}

/// 4 MiB: with the default shard size, most tapes never reach their spool.
const HELD_NUMBERS: usize = if cfg!(test) { 1000 } else { 1 << 19 };

pub(crate) struct Tape {
    /// The first number and how often it came, before any of those below.
    leading: (u64, u64),
    spool: Box<dyn Spool>,
    spooled: u64,
    held: Vec<[u8; 8]>,
}

impl Tape {
    pub(crate) fn new(spool: Box<dyn Spool>) -> Self {
        Self { leading: (0, 0), spool, spooled: 0, held: Vec::new() }
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, number: u64) -> io::Result<()> {
        if self.held.len() == HELD_NUMBERS {
            self.set_aside()?;
        }
        self.held.push(number.to_le_bytes());
        Ok(())
    }

    /// The sizes of rows are often all the same, and then take no disk.
    #[cold]
    fn set_aside(&mut self) -> io::Result<()> {
        let (number, count) = self.leading;
        let first = if count > 0 { number.to_le_bytes() } else { self.held[0] };
        if self.spooled > 0 || self.held.iter().any(|&held| held != first) {
            return self.spill();
        }
        self.leading = (u64::from_le_bytes(first), count + self.held.len() as u64);
        self.held.clear();
        Ok(())
    }

    #[cold]
    fn spill(&mut self) -> io::Result<()> {
        self.spool.write_all(self.held.as_flattened())?;
        self.spooled += self.held.len() as u64;
        self.held.clear();
        Ok(())
    }

    /// Hands `read` the numbers from the start. Nothing is pushed after this.
    pub(crate) fn replay<T>(&mut self, read: impl FnOnce(&mut Replay<'_>) -> T) -> io::Result<T> {
        if self.spooled > 0 {
            self.spill()?;
            self.spool.seek(SeekFrom::Start(0))?;
        }
        let (leading, unread) = (self.leading.1, self.spooled);
        let mut replay = Replay { leading, unread, tape: self, next: 0, failure: None };
        let result = read(&mut replay);
        let failure = replay.failure;
        if self.spooled > 0 {
            self.held.clear();
        }
        failure.map_or(Ok(result), Err)
    }
}

/// The numbers of a [`Tape`]. They end early if the spool fails, which `replay` then reports.
pub(crate) struct Replay<'a> {
    tape: &'a mut Tape,
    /// How many of the leading numbers are left.
    leading: u64,
    next: usize,
    unread: u64,
    failure: Option<io::Error>,
}

impl Replay<'_> {
    #[cold]
    fn refill(&mut self) -> Option<()> {
        let count = Some(self.unread.min(HELD_NUMBERS as u64 / 8)).filter(|&count| count > 0)?;
        self.tape.held.resize(count as usize, [0; 8]);
        (self.next, self.unread) = (0, self.unread - count);
        if let Err(failure) = self.tape.spool.read_exact(self.tape.held.as_flattened_mut()) {
            (self.next, self.unread, self.failure) = (count as usize, 0, Some(failure));
            return None;
        }
        Some(())
    }
}

impl Iterator for Replay<'_> {
    type Item = u64;

    #[inline(always)]
    fn next(&mut self) -> Option<u64> {
        if self.leading > 0 {
            self.leading -= 1;
            return Some(self.tape.leading.0);
        }
        if self.next == self.tape.held.len() {
            self.refill()?;
        }
        self.next += 1;
        self.tape.held.get(self.next - 1).copied().map(u64::from_le_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_come_back_each_time_and_leading_repeats_take_no_disk() {
        for (repeats, others) in [(0, 5), (5000, 0), (3000, 1), (2000, 2500), (999, 4000)] {
            let numbers: Vec<u64> = std::iter::repeat_n(7, repeats).chain(0..others).collect();
            let mut tape = Tape::new(Box::new(io::Cursor::new(Vec::new())));
            numbers.iter().for_each(|&number| tape.push(number).unwrap());
            assert_eq!(tape.spooled > 0, others > 1000);
            for _ in 0..2 {
                assert_eq!(tape.replay(|replay| replay.collect::<Vec<_>>()).unwrap(), numbers);
            }
        }
    }
}
