//! Turns a client's input into replies, a turn at a time. It does no I/O.
//!
//! Lookups gather in a batch, which is answered when any other request comes or the input ends.
//! So replies are in order, and a pipeline of lookups is one batch.

use std::mem::take;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use super::batch::{Batch, Obstacle, Request};
use super::commands::{self, Action, COMMANDS, Command, UNKNOWN};
use super::lookups::{self, Scratch};
use super::parse::{self, Bounds, Parsed, Progress, Span, Words};
use super::reply::Replies;
use crate::metrics::{Protocol, Refusal};
use crate::state::{MOST_KEYS_IN_PLACE, State};
use crate::tables::{Served, Versions};

/// A turn ends after this many bytes of replies, so that they are sent and others get theirs.
const TURN_BYTES: usize = 256 << 10;
/// Buffers that a large request made longer than this are given back.
const KEPT_ITEMS: usize = 4096;

pub(super) const READ_ONLY: &str = "READONLY You can't write against a keyship table; publish a new version with keyship build or keyship update";

pub(super) struct Session {
    pub(super) state: Arc<State>,
    pub(super) out: Replies,
    pub(super) id: u64,
    /// The address that the client reached.
    pub(super) address: SocketAddr,
    pub(super) name: Vec<u8>,
    pub(super) is_logged_in: bool,
    pub(super) is_closing: bool,
    pub(super) transaction: Option<Transaction>,
    /// The fingerprint of the versions at `WATCH`.
    pub(super) watched: Option<u64>,
    thread: usize,
    batch: Batch,
    spans: Vec<Span>,
    scratch: Scratch,
    progress: Option<Progress>,
    /// The commands of this turn.
    answered: u64,
}

/// The commands since `MULTI`.
#[derive(Default)]
pub(super) struct Transaction {
    pub(super) requests: Vec<u8>,
    count: usize,
    keys: usize,
    is_slow: bool,
    is_spoiled: bool,
}

/// Why a turn ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pause {
    /// Every whole request is answered.
    NeedsInput,
    /// It has done its share.
    HasMore,
    /// The next request may take long, so the next turn belongs on a thread that may wait.
    MayWait,
    /// The connection ends after these replies.
    Closing,
}

impl Session {
    pub(super) fn new(state: Arc<State>, thread: usize, id: u64, address: SocketAddr) -> Self {
        Self {
            is_logged_in: state.token.is_none(),
            state,
            out: Replies::default(),
            id,
            address,
            name: Vec::new(),
            is_closing: false,
            transaction: None,
            watched: None,
            thread,
            batch: Batch::default(),
            spans: Vec::new(),
            scratch: Scratch::default(),
            progress: None,
            answered: 0,
        }
    }

    /// Answers requests from the start of `input`, and returns how many bytes they had.
    pub(super) fn turn(&mut self, input: &[u8], may_wait: bool) -> (usize, Pause) {
        if let Some(before) = self.progress.take() {
            self.progress = parse::still_incomplete(input, before, self.bounds());
            if self.progress.is_some() {
                return (0, Pause::NeedsInput);
            }
        }
        let started = Instant::now();
        let outcome = self.run(input, may_wait);
        let (time, counters) = (started.elapsed(), &self.state.metrics.threads[self.thread]);
        counters.latency[Protocol::Redis as usize].record(time, take(&mut self.answered));
        counters.handed_off.add((outcome.1 == Pause::MayWait).into());
        self.state.tables.watch_paging(time, self.batch.held.iter().map(|held| held.table));
        self.batch.held.clear();
        if self.spans.capacity().max(self.scratch.text.capacity() / 16) > KEPT_ITEMS {
            (self.spans, self.batch, self.scratch) = Default::default();
        }
        outcome
    }

    fn bounds(&self) -> Bounds {
        if self.is_logged_in {
            Bounds::of(self.state.limits.request_bytes)
        } else {
            Bounds::STRANGER
        }
    }

    fn run(&mut self, input: &[u8], may_wait: bool) -> (usize, Pause) {
        let mut spans = take(&mut self.spans);
        let outcome = self.run_with(input, &mut spans, may_wait);
        self.spans = spans;
        outcome
    }

    fn run_with(&mut self, input: &[u8], spans: &mut Vec<Span>, may_wait: bool) -> (usize, Pause) {
        let (mut at, enough) = (0, self.out.len() + TURN_BYTES);
        loop {
            spans.clear();
            let (parsed, first, obstacle) = self.gather(input, &mut at, spans, may_wait);
            if let Some(unanswered) = self.answer_batch(Words { input, spans }, enough) {
                return (unanswered, Pause::HasMore);
            }
            let (end, pause) = match parsed {
                None => return (at, Pause::HasMore),
                Some(Parsed::Incomplete(progress)) => {
                    self.progress = progress;
                    return (at, Pause::NeedsInput);
                }
                Some(Parsed::Array(end)) => {
                    let words = Words { input, spans: &spans[first..] };
                    (end, self.answer_other(words, &input[at..end], obstacle, may_wait))
                }
                Some(Parsed::Line(end)) => (end, self.answer_line(&input[at..end], may_wait)),
                Some(Parsed::TooLarge) => (at, self.refuse_size()),
                Some(Parsed::Malformed(cause)) => (at, self.hang_up(Refusal::Malformed, &cause)),
            };
            match pause {
                Some(pause) => return (at, pause),
                None if self.is_closing => return (end, Pause::Closing),
                None if self.out.len() >= enough => return (end, Pause::HasMore),
                None => at = end,
            }
        }
    }

    /// Adds the lookups from `at` on to the batch. Returns what came after them, unless the batch
    /// is full, with the place of its first word, and what kept it out if it is a lookup.
    fn gather(
        &mut self,
        input: &[u8],
        at: &mut usize,
        spans: &mut Vec<Span>,
        may_wait: bool,
    ) -> (Option<Parsed>, usize, Option<Obstacle>) {
        let (bounds, takes_lookups) =
            (self.bounds(), self.is_logged_in && self.transaction.is_none());
        while spans.len() < MOST_KEYS_IN_PLACE {
            let first = spans.len();
            let parsed = parse::parse(input, *at, bounds, spans);
            let (Parsed::Array(end), true) = (&parsed, takes_lookups) else {
                return (Some(parsed), first, None);
            };
            let words = Words { input, spans: &spans[first..] };
            let command = commands::find(words.at(0));
            let lookup = match COMMANDS.get(command) {
                Some(known @ Command { action: Action::Lookup(lookup), .. })
                    if known.takes(words.len()) =>
                {
                    *lookup
                }
                _ => return (Some(parsed), first, None),
            };
            if let Err(obstacle) = self.batch.add_keys(&self.state, lookup, words, may_wait) {
                return (Some(parsed), first, Some(obstacle));
            }
            let (words, keys_end) = (first..spans.len(), self.batch.keys.len());
            self.batch.requests.push(Request { command, lookup, start: *at, words, keys_end });
            *at = *end;
        }
        (None, spans.len(), None)
    }

    /// Answers and empties the batch. If it stops early, returns where the next request starts.
    fn answer_batch(&mut self, all: Words<'_>, enough: usize) -> Option<usize> {
        if self.batch.requests.is_empty() {
            return None;
        }
        let counters = &self.state.metrics.threads[self.thread];
        let buffers = (&mut self.out, &mut self.scratch);
        let answered = lookups::answer(&self.batch, all, (&self.state, counters), buffers, enough);
        for alike in self.batch.requests[..answered].chunk_by(|a, b| a.command == b.command) {
            counters.commands[alike[0].command].add(alike.len() as u64);
        }
        self.answered += answered as u64;
        let unanswered = self.batch.requests.get(answered).map(|request| request.start);
        self.batch.requests.clear();
        self.batch.keys.clear();
        unanswered
    }

    /// Answers a request that is not in a batch, unless it returns why not.
    fn answer_other(
        &mut self,
        words: Words<'_>,
        request: &[u8],
        obstacle: Option<Obstacle>,
        may_wait: bool,
    ) -> Option<Pause> {
        if words.len() == 0 {
            return None;
        }
        // A web page can make a browser send these, and nothing in its request may be run.
        if words.is(0, "post") || words.is(0, "host:") {
            self.state.metrics.refuse(Refusal::Host);
            return Some(Pause::Closing);
        }
        let number = commands::find(words.at(0));
        match (self.admit(number, words), obstacle) {
            (Err(refusal), _) => {
                self.transaction.iter_mut().for_each(|transaction| transaction.is_spoiled = true);
                self.out.error(refusal);
            }
            (_, Some(Obstacle::MayWait)) => return Some(Pause::MayWait),
            (_, Some(Obstacle::Loading(table))) => self.say_loading(table),
            (_, Some(Obstacle::TooManyKeys)) => self.refuse_keys(),
            (Ok(Action::Exec), _) if !may_wait && self.is_exec_slow() => {
                return Some(Pause::MayWait);
            }
            (Ok(Action::Exec), _) => self.exec(),
            (Ok(Action::Control(handler) | Action::Open(handler)), _) => handler(self, words),
            (Ok(action), _) if self.transaction.is_some() => {
                self.queue(action, words, request);
                return None;
            }
            (Ok(Action::Slow(_)), _) if !may_wait => return Some(Pause::MayWait),
            (Ok(Action::Plain(handler) | Action::Slow(handler)), _) => handler(self, words),
            (Ok(Action::Lookup(_) | Action::Write), _) => {
                unreachable!("it was gathered or refused")
            }
        }
        self.state.metrics.threads[self.thread].commands[number].add(1);
        self.answered += 1;
        None
    }

    /// What to do for a request, or its error. The checks are in Redis's order.
    fn admit(&self, number: usize, words: Words<'_>) -> Result<Action, String> {
        if number == UNKNOWN {
            let mut message = format!("ERR unknown command '{}'", words.shown(0));
            if words.len() > 1 {
                message += ", with args beginning with: ";
                let most = message.len() + 128;
                for nth in 1..words.len() {
                    if message.len() < most {
                        message += &format!("'{}' ", words.shown(nth));
                    }
                }
            }
            return Err(message);
        }
        match &COMMANDS[number] {
            command if !command.takes(words.len()) => Err(wrong_arity(command.name)),
            Command { action: open @ Action::Open(_), .. } => Ok(*open),
            _ if !self.is_logged_in => {
                self.state.metrics.refuse(Refusal::Token);
                Err("NOAUTH Authentication required.".into())
            }
            Command { action: Action::Write, .. } => Err(READ_ONLY.into()),
            command => Ok(command.action),
        }
    }

    fn answer_line(&mut self, line: &[u8], may_wait: bool) -> Option<Pause> {
        let Some(array) = parse::line_as_array(line) else {
            return self.hang_up(Refusal::Malformed, "unbalanced quotes in request");
        };
        Some(self.run(&array, may_wait).1)
            .filter(|pause| matches!(pause, Pause::MayWait | Pause::Closing))
    }

    fn queue(&mut self, action: Action, words: Words<'_>, request: &[u8]) {
        let (Some(transaction), limits) = (&mut self.transaction, &self.state.limits) else {
            return;
        };
        transaction.keys += match action {
            Action::Lookup(lookup) if lookup.takes_many_keys() => words.len() - 1,
            _ => 1,
        };
        let is_too_long = transaction.requests.len() + request.len() > limits.request_bytes;
        if is_too_long || transaction.keys > limits.keys {
            *transaction = Transaction { is_spoiled: true, ..Transaction::default() };
            if !is_too_long {
                return self.refuse_keys();
            }
            self.state.metrics.refuse(Refusal::RequestSize);
            return self.out.error(format_args!(
                "ERR a MULTI block may have {} bytes; send smaller ones, or raise --max-request",
                limits.request_bytes
            ));
        }
        if !transaction.is_spoiled {
            transaction.requests.extend_from_slice(request);
            transaction.count += 1;
            transaction.is_slow |= matches!(action, Action::Slow(_));
        }
        self.out.status("QUEUED");
    }

    fn is_exec_slow(&self) -> bool {
        self.transaction.as_ref().is_some_and(|transaction| {
            transaction.is_slow
                || transaction.keys > MOST_KEYS_IN_PLACE
                || self.state.tables.all.iter().any(|table| table.is_paging())
        })
    }

    /// Runs the queued requests within this turn, and so on its versions.
    fn exec(&mut self) {
        let Some(transaction) = self.transaction.take() else {
            return self.out.error("ERR EXEC without MULTI");
        };
        let watched = self.watched.take();
        if transaction.is_spoiled {
            return self.out.error("EXECABORT Transaction discarded because of previous errors.");
        }
        if watched.is_some_and(|before| self.versions().map(|now| now.fingerprint) != Ok(before)) {
            return self.out.nil_array();
        }
        let (start, mut requests) = (self.out.len(), &transaction.requests[..]);
        self.out.array(transaction.count);
        while !requests.is_empty() {
            requests = &requests[self.run(requests, true).0..];
            if self.out.len() - start > self.state.limits.unsent_bytes {
                self.out.bytes.truncate(start);
                return self.out.error(lookups::too_large_a_reply(&self.state));
            }
        }
    }

    /// This turn's version of `table`.
    pub(super) fn version(&mut self, table: usize) -> Option<Arc<Served>> {
        self.batch.version(&self.state.tables, table)
    }

    /// This turn's version of every table, or the first table that has none.
    pub(super) fn versions(&mut self) -> Result<Versions, usize> {
        let tables = 0..self.state.tables.all.len();
        let versions = tables.map(|table| self.version(table).ok_or(table));
        versions.collect::<Result<_, _>>().map(Versions::new)
    }

    pub(super) fn say_loading(&mut self, table: usize) {
        self.out.error(format_args!("LOADING {}", self.state.tables.all[table].why_loading()));
    }

    fn refuse_keys(&mut self) {
        self.state.metrics.refuse(Refusal::Keys);
        self.out.error(format_args!(
            "ERR too many keys: a command or a MULTI block may have {}; ask for fewer at once, or raise --max-keys",
            self.state.limits.keys
        ));
    }

    fn refuse_size(&mut self) -> Option<Pause> {
        let cause = match self.is_logged_in {
            true => format!(
                "the request is over {} bytes; send smaller ones, or raise --max-request",
                self.state.limits.request_bytes
            ),
            false => "unauthenticated requests may have 10 words of 16 KiB; send AUTH first".into(),
        };
        self.hang_up(Refusal::RequestSize, &cause)
    }

    /// After this, there is no telling where the next request starts.
    fn hang_up(&mut self, refusal: Refusal, cause: &str) -> Option<Pause> {
        self.state.metrics.refuse(refusal);
        self.out.error(format_args!("ERR Protocol error: {cause}"));
        Some(Pause::Closing)
    }
}

pub(super) fn wrong_arity(command: &str) -> String {
    format!("ERR wrong number of arguments for '{command}' command")
}
