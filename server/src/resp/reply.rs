//! Writes replies, in the version of the protocol that the client chose.

use std::fmt::Display;

pub(super) const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";
pub(super) const SYNTAX_ERROR: &str = "ERR syntax error";

#[derive(Default)]
pub(super) struct Replies {
    pub(super) bytes: Vec<u8>,
    pub(super) is_resp3: bool,
}

impl Replies {
    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.bytes.len()
    }

    /// A type's mark, a length and a line end. Nearly all lengths have one or two digits.
    #[inline(always)]
    fn head(&mut self, mark: u8, length: usize) {
        let digit = |number: usize| b'0' + number as u8;
        match length {
            ..10 => self.bytes.extend_from_slice(&[mark, digit(length), b'\r', b'\n']),
            10..100 => self.bytes.extend_from_slice(&[
                mark,
                digit(length / 10),
                digit(length % 10),
                b'\r',
                b'\n',
            ]),
            _ => self.line(mark, itoa::Buffer::new().format(length)),
        }
    }

    fn line(&mut self, mark: u8, text: &str) {
        self.bytes.push(mark);
        self.bytes.extend_from_slice(text.as_bytes());
        self.bytes.extend_from_slice(b"\r\n");
    }

    #[inline(always)]
    pub(super) fn string(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        self.head(b'$', bytes.len());
        self.bytes.extend_from_slice(bytes);
        self.bytes.extend_from_slice(b"\r\n");
    }

    /// A string that `write` appends, unless it returns `false`, which makes it a nil. Most have
    /// under ten bytes, so it is written in its place, behind a head that is mended afterwards.
    #[inline(always)]
    pub(super) fn string_or_nil<E>(
        &mut self,
        write: impl FnOnce(&mut Vec<u8>) -> Result<bool, E>,
    ) -> Result<(), E> {
        const HEAD: &[u8] = b"$0\r\n";
        let start = self.len();
        self.bytes.extend_from_slice(HEAD);
        if !write(&mut self.bytes)? {
            self.bytes.truncate(start);
            self.nil();
            return Ok(());
        }
        match self.len() - start - HEAD.len() {
            length @ ..10 => self.bytes[start + 1] += length as u8,
            length => {
                let mut digits = itoa::Buffer::new();
                let (digits, end) = (digits.format(length).as_bytes(), self.len());
                self.bytes.extend_from_slice(&digits[1..]);
                self.bytes.copy_within(start + 2..end, start + 1 + digits.len());
                self.bytes[start + 1..][..digits.len()].copy_from_slice(digits);
            }
        }
        self.bytes.extend_from_slice(b"\r\n");
        Ok(())
    }

    /// Text for people, as `INFO` gives.
    pub(super) fn text(&mut self, text: &str) {
        if !self.is_resp3 {
            return self.string(text);
        }
        self.head(b'=', text.len() + 4);
        self.bytes.extend_from_slice(format!("txt:{text}\r\n").as_bytes());
    }

    pub(super) fn status(&mut self, status: &str) {
        self.line(b'+', status);
    }

    pub(super) fn ok(&mut self) {
        self.status("OK");
    }

    /// `message` starts with its code, as in `ERR`. A line break in it would end the reply early.
    #[cold]
    pub(super) fn error(&mut self, message: impl Display) {
        self.line(b'-', &message.to_string().replace(['\r', '\n'], " "));
    }

    pub(super) fn integer(&mut self, number: impl itoa::Integer) {
        self.line(b':', itoa::Buffer::new().format(number));
    }

    #[inline(always)]
    pub(super) fn nil(&mut self) {
        match self.is_resp3 {
            true => self.bytes.extend_from_slice(b"_\r\n"),
            false => self.bytes.extend_from_slice(b"$-1\r\n"),
        }
    }

    pub(super) fn nil_array(&mut self) {
        self.bytes.extend_from_slice(if self.is_resp3 { b"_\r\n" } else { b"*-1\r\n" });
    }

    #[inline(always)]
    pub(super) fn array(&mut self, items: usize) {
        self.head(b'*', items);
    }

    pub(super) fn set(&mut self, items: usize) {
        self.head(if self.is_resp3 { b'~' } else { b'*' }, items);
    }

    pub(super) fn map(&mut self, pairs: usize) {
        if self.is_resp3 { self.head(b'%', pairs) } else { self.array(2 * pairs) }
    }

    /// Puts what `head` writes in front of all that was written since `start`.
    pub(super) fn prepend(&mut self, start: usize, head: impl FnOnce(&mut Self)) {
        let end = self.len();
        head(self);
        let written = self.len() - end;
        self.bytes[start..].rotate_right(written);
    }
}

#[cfg(test)]
mod tests {
    use super::Replies;

    #[test]
    fn a_string_that_is_written_in_place_equals_one_that_is_copied() {
        let (mut in_place, mut copied) = (Replies::default(), Replies::default());
        for length in [0, 1, 9, 10, 11, 99, 100, 12345] {
            let text: Vec<u8> = (0..length).map(|nth| nth as u8).collect();
            for is_there in [true, false] {
                let write = |out: &mut Vec<u8>| {
                    out.extend(&text);
                    Ok::<_, ()>(is_there)
                };
                in_place.string_or_nil(write).unwrap();
            }
            copied.string(&text);
            copied.nil();
        }
        assert_eq!(in_place.bytes, copied.bytes);
    }
}
