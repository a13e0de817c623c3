//! A look at Parquet's Thrift structures before the decoder trusts them.
//!
//! The decoder recurses once for each level of a schema and allocates what a count or a page
//! header claims, and neither failure can be caught. It also refuses or misreads some habits of
//! sound writers, which are mended here.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ops::Range;

use keyship_artifacts::varint;

/// A list or a map takes two levels, so this is well above the nesting that a table can have.
pub(super) const DEEPEST_SCHEMA: usize = 100;
const DEEPEST_THRIFT: usize = 16;

// Thrift's compact wire types.
const I32: u8 = 5;
const BINARY: u8 = 8;
const LIST: u8 = 9;
const STRUCT: u8 = 12;

/// 2^40, as Thrift writes it.
const MANY_ROWS: &[u8] = &[0x80, 0x80, 0x80, 0x80, 0x80, 0x40];

pub(super) enum Fault {
    Malformed,
    TooDeep,
}

struct Walk<'a> {
    all: &'a [u8],
    rest: &'a [u8],
    /// The field numbers from the footer down to here.
    path: Vec<i64>,
    /// For each open group of the schema, how many of its children are still to come.
    groups: Vec<i64>,
    too_deep: bool,
    data_page_offset: &'a [u8],
    mends: Vec<(Range<usize>, &'a [u8])>,
    /// The position of the current column in its row group.
    column: usize,
    encrypted: BTreeSet<usize>,
}

/// The footer as the decoder should see it, and the leaf columns that are encrypted.
pub(super) fn vet_footer(footer: &[u8]) -> Result<(Cow<'_, [u8]>, BTreeSet<usize>), Fault> {
    let mut walk = Walk {
        all: footer,
        rest: footer,
        path: Vec::new(),
        groups: Vec::new(),
        too_deep: false,
        data_page_offset: &[0],
        mends: Vec::new(),
        column: 0,
        encrypted: BTreeSet::new(),
    };
    if walk.value(STRUCT, 0).is_none() {
        return Err(if walk.too_deep { Fault::TooDeep } else { Fault::Malformed });
    }
    if walk.mends.is_empty() {
        return Ok((footer.into(), walk.encrypted));
    }
    let (mut mended, mut from) = (Vec::new(), 0);
    for (range, bytes) in walk.mends {
        mended.extend([&footer[from..range.start], bytes].concat());
        from = range.end;
    }
    mended.extend_from_slice(&footer[from..]);
    Ok((mended.into(), walk.encrypted))
}

/// The size that a page claims to have unpacked, if its header starts as every writer's does.
pub(super) fn unpacked_size(header: &[u8]) -> Option<i64> {
    const NEXT_I32: u8 = 1 << 4 | I32;
    let [NEXT_I32, _, NEXT_I32, rest @ ..] = header else { return None };
    take_signed(&mut { rest })
}

/// The start of a page's header.
#[derive(Clone, Copy)]
pub(super) struct PageSizes {
    pub(super) is_dictionary: bool,
    pub(super) unpacked: u64,
    pub(super) values: u64,
}

impl PageSizes {
    /// `None` unless the header starts as every writer's does: with its type, two sizes, perhaps a
    /// checksum, and a struct whose first field counts the values.
    pub(super) fn read(mut header: &[u8]) -> Option<Self> {
        const DICTIONARY_PAGE: u64 = 2;
        let mut numbers = Vec::new();
        while header.split_off_first()? & 15 == I32 {
            numbers.push(take_signed(&mut header)?);
        }
        header.split_off_first().filter(|&&field| field == 1 << 4 | I32)?;
        let count = |number: i64| u32::try_from(number).ok().map(u64::from);
        Some(Self {
            is_dictionary: count(*numbers.first()?)? == DICTIONARY_PAGE,
            unpacked: count(*numbers.get(1)?)?,
            values: count(take_signed(&mut header)?)?,
        })
    }
}

fn take_signed(bytes: &mut &[u8]) -> Option<i64> {
    varint::take(bytes).map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
}

impl Walk<'_> {
    fn at(&self) -> usize {
        self.all.len() - self.rest.len()
    }

    fn skip(&mut self, length: u64) -> Option<()> {
        self.rest.split_off(..usize::try_from(length).ok()?).map(drop)
    }

    fn value(&mut self, wire_type: u8, depth: usize) -> Option<()> {
        match wire_type {
            _ if depth > DEEPEST_THRIFT => None,
            1..=3 => self.skip(1),
            4..=6 => varint::take(&mut self.rest).map(drop),
            7 => self.skip(8),
            BINARY => varint::take(&mut self.rest).and_then(|length| self.skip(length)),
            LIST | 10 => {
                let header = *self.rest.split_off_first()?;
                let count = match header >> 4 {
                    15 => varint::take(&mut self.rest)?,
                    count => count.into(),
                };
                (0..count).try_for_each(|_| self.value(header & 15, depth + 1))
            }
            11 => {
                let count = varint::take(&mut self.rest)?;
                let types = if count > 0 { *self.rest.split_off_first()? } else { 0 };
                let mut pair =
                    |_| [types >> 4, types & 15].iter().try_for_each(|&t| self.value(t, depth + 1));
                (0..count).try_for_each(&mut pair)
            }
            STRUCT => self.fields(depth),
            13 => self.skip(16),
            _ => None,
        }
    }

    fn fields(&mut self, depth: usize) -> Option<()> {
        let (mut number, mut children) = (0_i64, 0);
        loop {
            let start = self.at();
            let header = *self.rest.split_off_first()?;
            number = match header >> 4 {
                _ if header == 0 => break,
                0 => take_signed(&mut self.rest)?,
                step => number.checked_add(step.into())?,
            };
            let (wire_type, value_start) = (header & 15, self.at());
            self.path.push(number);
            // Dremio had a list where the length of a Bloom filter now is. Field 63 is unknown.
            if self.path == [4, 1, 3, 15] && wire_type == LIST {
                self.mends.push((start..value_start, &[LIST, 2 * 63]));
            }
            // A boolean field has its value in its header.
            if !matches!(wire_type, 1 | 2) {
                self.value(wire_type, depth + 1)?;
            }
            let value = &self.all[value_start..self.at()];
            match self.path[..] {
                [2, 5] if wire_type == I32 => children = take_signed(&mut { value })?,
                // The decoder reads no more rows at a time than the total, which may be left at 0.
                [3] if value == [0] => self.mends.push((value_start..self.at(), MANY_ROWS)),
                [4, 1] => self.column = 0,
                [4, 1, 8] => {
                    self.encrypted.insert(self.column);
                }
                // Metadata may be any bytes, but the decoder wants text.
                [5, 1 | 2] | [6] | [4, 1, 3, 8, 1 | 2] if wire_type == BINARY => {
                    let mut text = value;
                    varint::take(&mut text)?;
                    if str::from_utf8(text).is_err() {
                        self.mends.push((value_start..self.at(), &[0]));
                    }
                }
                [4, 1, 3, 9] => self.data_page_offset = value,
                // A dictionary at offset 0 means that there is none in front of the data.
                [4, 1, 3, 11] if value == [0] => {
                    self.mends.push((value_start..self.at(), self.data_page_offset));
                }
                _ => {}
            }
            self.path.pop();
        }
        self.column += usize::from(self.path == [4, 1]);
        if self.path == [2] { self.schema_element(children) } else { Some(()) }
    }

    /// The schema is a tree in depth-first order.
    fn schema_element(&mut self, children: i64) -> Option<()> {
        while self.groups.pop_if(|left| *left == 0).is_some() {}
        self.groups.last_mut().into_iter().for_each(|left| *left -= 1);
        self.groups.push(children);
        self.too_deep = self.groups.len() > DEEPEST_SCHEMA;
        (!self.too_deep && (0..=self.rest.len() as i64).contains(&children)).then_some(())
    }
}
