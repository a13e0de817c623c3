//! Lets idle workers encode the blocks of a large split that only one worker can read.
//!
//! Everyone visits an empty block after each handover, and while waiting for one. That keeps the
//! rounds of the exchange going, in which no worker may get far ahead of another.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use keyship_artifacts::Result;
use keyship_input::Block;

/// Enough that a helper finds a block whenever it looks.
const WAITING_PER_HELPER: usize = 2;
/// A small part of the time that a block takes.
const IDLE_PAUSE: Duration = Duration::from_micros(50);

#[derive(Default)]
pub(super) struct Handover(Mutex<State>);

#[derive(Default)]
struct State {
    readers: usize,
    helpers: usize,
    waiting: VecDeque<Block>,
    /// Blocks to fill again.
    spare: Vec<Block>,
}

impl Handover {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs `read`, during which helpers wait for blocks.
    pub(super) fn while_reading(&self, read: impl FnOnce() -> Result<()>) -> Result<()> {
        self.state().readers += 1;
        let outcome = read();
        self.state().readers -= 1;
        outcome
    }

    /// Takes the rows of `block` if a helper is free, and returns whether it did.
    pub(super) fn offer(&self, block: &mut Block) -> bool {
        let mut state = self.state();
        let is_taken = block.rows() > 0 && state.waiting.len() < WAITING_PER_HELPER * state.helpers;
        if is_taken {
            let spare = state.spare.pop().unwrap_or_default();
            state.waiting.push_back(std::mem::replace(block, spare));
        }
        is_taken
    }

    /// Visits what is handed over, until nobody reads.
    pub(super) fn help(&self, mut visit: impl FnMut(&Block) -> Result<()>) -> Result<()> {
        self.state().helpers += 1;
        loop {
            let mut state = self.state();
            let next = state.waiting.pop_front();
            if next.is_none() && state.readers == 0 {
                state.helpers -= 1;
                state.spare.clear();
                return Ok(());
            }
            drop(state);
            match next {
                Some(block) => {
                    visit(&block)?;
                    self.state().spare.push(block);
                }
                None => std::thread::sleep(IDLE_PAUSE),
            }
            visit(&Block::default())?;
        }
    }
}
