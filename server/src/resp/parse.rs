//! Finds requests in a connection's input, without copying them.
//!
//! A request is an array of strings, `*2\r\n$3\r\nGET\r\n$2\r\n42\r\n`, or a line as typed into
//! telnet. A size is refused as soon as it is announced, before its bytes arrive.

use std::ops::Range;

/// The longest typed line, as in Redis.
const MOST_LINE_BYTES: usize = 64 << 10;
/// The least that a word takes: `$0\r\n\r\n`.
const LEAST_WORD_BYTES: usize = 6;
/// Lengths have at most this many digits, so sums of them cannot overflow.
const MOST_DIGITS: usize = 18;

/// Where a word is in the input.
pub(super) type Span = Range<usize>;

/// The words of one request. The first is the command.
#[derive(Clone, Copy)]
pub(super) struct Words<'a> {
    pub(super) input: &'a [u8],
    pub(super) spans: &'a [Span],
}

impl<'a> Words<'a> {
    #[inline(always)]
    pub(super) fn len(self) -> usize {
        self.spans.len()
    }

    /// The word `nth`, or an empty one past the last.
    #[inline(always)]
    pub(super) fn at(self, nth: usize) -> &'a [u8] {
        self.spans.get(nth).map_or(&[], |span| &self.input[span.clone()])
    }

    pub(super) fn is(self, nth: usize, word: &str) -> bool {
        self.at(nth).eq_ignore_ascii_case(word.as_bytes())
    }

    pub(super) fn starting_at(self, nth: usize) -> impl Iterator<Item = &'a [u8]> + Clone {
        (nth..self.len()).map(move |nth| self.at(nth))
    }

    /// The word `nth` as Redis reads a number: with no sign but a minus, and no leading zero.
    pub(super) fn integer(self, nth: usize) -> Option<i64> {
        let number: i64 = str::from_utf8(self.at(nth)).ok()?.parse().ok()?;
        (itoa::Buffer::new().format(number).as_bytes() == self.at(nth)).then_some(number)
    }

    /// The start of the word `nth`, fit for a message.
    pub(super) fn shown(self, nth: usize) -> String {
        let word = self.at(nth);
        String::from_utf8_lossy(&word[..word.len().min(128)]).into()
    }
}

/// How large a request may be.
#[derive(Clone, Copy)]
pub(super) struct Bounds {
    words: usize,
    word_bytes: usize,
    bytes: usize,
}

impl Bounds {
    /// What Redis allows a client that has not logged in.
    pub(super) const STRANGER: Self = Self { words: 10, word_bytes: 16 << 10, bytes: 192 << 10 };

    pub(super) fn of(bytes: usize) -> Self {
        Self { words: bytes / LEAST_WORD_BYTES, word_bytes: bytes, bytes }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Parsed {
    /// An array, which ends here. It may have no words.
    Array(usize),
    /// A typed line, which ends here; see [`line_as_array`].
    Line(usize),
    /// More must arrive.
    Incomplete(Option<Progress>),
    TooLarge,
    /// What Redis says after `Protocol error: `.
    Malformed(String),
}

/// How much of an array has arrived, so that a long one is not parsed again with every read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Progress {
    bytes: usize,
    words_left: usize,
}

/// Reads the request at `start`, and if it is an array, adds its words to `spans`.
#[inline(always)]
pub(super) fn parse(input: &[u8], start: usize, bounds: Bounds, spans: &mut Vec<Span>) -> Parsed {
    match input.get(start) {
        None => Parsed::Incomplete(None),
        Some(b'*') => {
            let is_negative = input.get(start + 1) == Some(&b'-');
            let (count, at) = match length(input, start + 1 + usize::from(is_negative)) {
                Length::Is(count, at) => (if is_negative { 0 } else { count }, at),
                Length::Incomplete => return Parsed::Incomplete(None),
                Length::Malformed => return Parsed::Malformed("invalid multibulk length".into()),
            };
            if count > bounds.words as u64 {
                return Parsed::TooLarge;
            }
            let progress = Progress { bytes: at - start, words_left: count as usize };
            words(input, start, progress, bounds, |span| spans.push(span))
        }
        Some(_) => {
            let most = MOST_LINE_BYTES.min(bounds.bytes);
            let line = &input[start..input.len().min(start + most)];
            match memchr::memchr(b'\n', line) {
                Some(length) => Parsed::Line(start + length + 1),
                None if line.len() < most => Parsed::Incomplete(None),
                None => Parsed::Malformed("too big inline request".into()),
            }
        }
    }
}

/// How far the array at the start of `input` has come now. `None` once [`parse`] has news.
pub(super) fn still_incomplete(input: &[u8], before: Progress, bounds: Bounds) -> Option<Progress> {
    match words(input, 0, before, bounds, drop) {
        Parsed::Incomplete(progress) => progress,
        _ => None,
    }
}

#[inline(always)]
fn words(
    input: &[u8],
    start: usize,
    from: Progress,
    bounds: Bounds,
    mut found: impl FnMut(Span),
) -> Parsed {
    let mut at = start + from.bytes;
    for words_left in (1..=from.words_left).rev() {
        let incomplete = Parsed::Incomplete(Some(Progress { bytes: at - start, words_left }));
        let (bytes, first) = match input.get(at) {
            Some(b'$') => match length(input, at + 1) {
                Length::Is(bytes, first) => (bytes, first),
                Length::Incomplete => return incomplete,
                Length::Malformed => return Parsed::Malformed("invalid bulk length".into()),
            },
            Some(other) => {
                return Parsed::Malformed(format!("expected '$', got '{}'", other.escape_ascii()));
            }
            None => return incomplete,
        };
        if bytes > bounds.word_bytes as u64
            || (first - start) as u64 + bytes + 2 > bounds.bytes as u64
        {
            return Parsed::TooLarge;
        }
        let end = first + bytes as usize;
        match input.get(end..end + 2) {
            Some(b"\r\n") => found(first..end),
            Some(_) => return Parsed::Malformed("a string is longer than its length".into()),
            None => return incomplete,
        }
        at = end + 2;
    }
    Parsed::Array(at)
}

enum Length {
    /// The number, and where its line ends.
    Is(u64, usize),
    Incomplete,
    Malformed,
}

#[inline(always)]
fn length(input: &[u8], start: usize) -> Length {
    let (mut number, mut at) = (0, start);
    loop {
        match input.get(at) {
            Some(digit @ b'0'..=b'9') if at - start < MOST_DIGITS => {
                number = number * 10 + u64::from(digit - b'0');
                at += 1;
            }
            Some(b'\r') if at > start => {
                return match input.get(at + 1) {
                    Some(b'\n') => Length::Is(number, at + 2),
                    Some(_) => Length::Malformed,
                    None => Length::Incomplete,
                };
            }
            Some(_) => return Length::Malformed,
            None => return Length::Incomplete,
        }
    }
}

/// The array that a typed line stands for. `None` if its quotes do not balance.
pub(super) fn line_as_array(mut line: &[u8]) -> Option<Vec<u8>> {
    let mut words = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(array(words.iter().map(Vec::as_slice)));
        }
        let (mut word, mut quote) = (Vec::new(), None);
        while let Some(&byte) = line.split_off_first() {
            match (quote, byte) {
                (None, b'"' | b'\'') => quote = Some(byte),
                (None, _) if byte.is_ascii_whitespace() => break,
                (Some(b'"'), b'\\') => word.push(unescape(&mut line)?),
                (Some(b'\''), b'\\') if line.starts_with(b"'") => {
                    word.extend(line.split_off_first())
                }
                (Some(open), _) if byte == open => {
                    quote = quote
                        .filter(|_| line.first().is_some_and(|next| !next.is_ascii_whitespace()));
                    break;
                }
                _ => word.push(byte),
            }
        }
        if quote.is_some() {
            return None;
        }
        words.push(word);
    }
}

/// Takes what follows a backslash off `line`.
fn unescape(line: &mut &[u8]) -> Option<u8> {
    let digit = |nth: usize| char::from(*line.get(nth)?).to_digit(16);
    if let (Some(b'x'), Some(high), Some(low)) = (line.first(), digit(1), digit(2)) {
        *line = &line[3..];
        return Some((high * 16 + low) as u8);
    }
    Some(match *line.split_off_first()? {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 8,
        b'a' => 7,
        other => other,
    })
}

fn array<'a>(words: impl ExactSizeIterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut out = format!("*{}\r\n", words.len()).into_bytes();
    for word in words {
        out.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    out
}

/// The requests in `input` when it arrives in reads of `step` bytes, and what ended them.
fn requests(input: &[u8], step: usize, bounds: Bounds) -> (Vec<Vec<Vec<u8>>>, Parsed) {
    let (mut all, mut start, mut arrived, mut progress) = (Vec::new(), 0, 0, None);
    loop {
        let (buffer, mut spans) = (&input[start..arrived], Vec::new());
        let waiting = progress.take().and_then(|before| still_incomplete(buffer, before, bounds));
        let parsed = match waiting {
            Some(_) => Parsed::Incomplete(waiting),
            None => parse(buffer, 0, bounds, &mut spans),
        };
        match parsed {
            Parsed::Array(end) => {
                assert!(end <= bounds.bytes.max(MOST_DIGITS + 4) && spans.len() <= bounds.words);
                all.push(spans.into_iter().map(|span| buffer[span].to_vec()).collect());
                start += end;
            }
            Parsed::Line(end) => {
                let Some(array) = line_as_array(&buffer[..end]) else { return (all, parsed) };
                let (words, rest) = requests(&array, array.len(), Bounds::of(usize::MAX));
                assert_eq!((words.len(), rest), (1, Parsed::Incomplete(None)));
                all.extend(words);
                start += end;
            }
            Parsed::Incomplete(now) if arrived < input.len() => {
                (progress, arrived) = (now, input.len().min(arrived + step));
            }
            _ => return (all, parsed),
        }
    }
}

/// For fuzzing: whether `input` holds a request.
///
/// # Panics
///
/// If the requests depend on how the input is split into reads, or change when written out again.
pub fn check_parser(input: &[u8]) -> bool {
    let mut any = false;
    for bounds in [Bounds::of(1 << 20), Bounds::of(64), Bounds::STRANGER] {
        let whole = requests(input, input.len(), bounds);
        for step in [1, 7] {
            assert_eq!(requests(input, step, bounds), whole);
        }
        let again: Vec<u8> =
            whole.0.iter().flat_map(|words| array(words.iter().map(Vec::as_slice))).collect();
        assert_eq!(requests(&again, again.len(), Bounds::of(usize::MAX)).0, whole.0);
        any |= !whole.0.is_empty();
    }
    any
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ending(input: &str, bounds: Bounds) -> Parsed {
        requests(input.as_bytes(), 1, bounds).1
    }

    #[test]
    fn arrays_and_typed_lines_give_the_same_words() {
        let input =
            b"*2\r\n$3\r\nGET\r\n$4\r\na \n'\r\nGET \"a\\x20\\n'\"\r\n  GET  'a\\' b'\n\r\n*-1\r\n";
        let (found, rest) = requests(input, 3, Bounds::of(100));
        let get = |key: &[u8]| vec![b"GET".to_vec(), key.to_vec()];
        assert_eq!(found, [get(b"a \n'"), get(b"a \n'"), get(b"a' b"), vec![], vec![]]);
        assert_eq!(rest, Parsed::Incomplete(None));
        assert!(
            ["GET \"a", "GET 'a'b", "GET \"a\\"]
                .iter()
                .all(|line| line_as_array(line.as_bytes()).is_none())
        );
    }

    #[test]
    fn a_size_is_refused_before_its_bytes_arrive() {
        assert_eq!(ending("*17\r\n", Bounds::of(100)), Parsed::TooLarge);
        assert_eq!(ending("*1\r\n$90\r\n", Bounds::of(100)), Parsed::TooLarge);
        assert!(matches!(ending("*1\r\n$89\r\n", Bounds::of(100)), Parsed::Incomplete(_)));
        assert_eq!(ending("*11\r\n", Bounds::STRANGER), Parsed::TooLarge);
        assert_eq!(ending("*1\r\n$16385\r\n", Bounds::STRANGER), Parsed::TooLarge);
        for input in [
            "*x",
            "*\r\n",
            "*1\r\n$-1\r\n",
            "*1\r\n:1",
            "*1\r\n$1\r\nab\r\n",
            "*1\r\n$9999999999999999999",
        ] {
            assert!(matches!(ending(input, Bounds::of(100)), Parsed::Malformed(_)), "{input:?}");
        }
    }
}
