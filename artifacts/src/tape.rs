//! A list of numbers that is written once and read several times, in bounded memory.

use std::io::{self, Read, Seek, SeekFrom, Write};

/// A temporary file.
pub trait Spool: Read + Write + Seek {}

impl<T: Read + Write + Seek> Spool for T {}

/// 4 MiB: with the default shard size, most tapes never reach their spool.
const HELD_NUMBERS: usize = if cfg!(test) { 1000 } else { 1 << 19 };

pub(crate) struct Tape {
    spool: Box<dyn Spool>,
    spooled: u64,
    held: Vec<[u8; 8]>,
}

impl Tape {
    pub(crate) fn new(spool: Box<dyn Spool>) -> Self {
        Self { spool, spooled: 0, held: Vec::new() }
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, number: u64) -> io::Result<()> {
        if self.held.len() == HELD_NUMBERS {
            self.spill()?;
        }
        self.held.push(number.to_le_bytes());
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
        let mut replay = Replay { unread: self.spooled, tape: self, next: 0, failure: None };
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
        if self.next == self.tape.held.len() {
            self.refill()?;
        }
        self.next += 1;
        self.tape.held.get(self.next - 1).copied().map(u64::from_le_bytes)
    }
}
