//! What can be looked up. [`codec`] turns it into the table's key record.

mod codec;
#[cfg(feature = "text")]
mod text;

use keyship_artifacts::value::{Decimal, Value};

pub(crate) use codec::{KeyCodec, UsualKey};
#[cfg(feature = "text")]
pub use text::KeyText;

use sealed::{Part, Parts};

/// Something to look up: text, bytes, an integer, a `bool`, a [`Decimal`] or a [`Value`]; and for
/// a key of several columns, a tuple of those or a slice of `Value`s, in the order of `--key`.
///
/// It is converted to the column's type, so `42_u32` and `42_i64` find the same row, and a number
/// out of the type's range is a miss. On a date, time, timestamp or duration, an integer counts
/// the column's units. A key of another kind, such as an integer on a text column, is an error.
///
/// `None` stands for a null, which no row has for a key. With the feature `text`, a `KeyText` is
/// a key of any type as `keyship get` takes it.
pub trait Key: Parts {}

impl<K: Parts + ?Sized> Key for K {}

mod sealed {
    /// One column of a key.
    #[derive(Clone, Copy, Debug)]
    pub enum Part<'a> {
        Bytes(&'a [u8]),
        Integer(i128),
        Bool(bool),
        Decimal(&'a super::Decimal),
        Value(&'a super::Value<'a>),
        Null,
        /// Not one column, but the whole key.
        #[cfg(feature = "text")]
        Text(super::KeyText<'a>),
    }

    pub trait Parts {
        /// The only part, if the key is not a tuple or a slice.
        #[inline(always)]
        fn single(&self) -> Option<Part<'_>> {
            None
        }

        fn each<'a>(&'a self, visit: &mut dyn FnMut(Part<'a>)) {
            self.single().into_iter().for_each(visit);
        }
    }
}

macro_rules! single_part {
    ($($type:ty),+ => |$key:ident| $part:expr) => {$(
        impl Parts for $type {
            #[inline(always)]
            fn single(&self) -> Option<Part<'_>> {
                let $key = self;
                Some($part)
            }
        }
    )+};
}

single_part!(str, String => |key| Part::Bytes(key.as_bytes()));
single_part!([u8], Vec<u8> => |key| Part::Bytes(key));
single_part!(i128 => |key| Part::Integer(*key));
single_part!(i8, i16, i32, i64, u8, u16, u32, u64 => |key| Part::Integer((*key).into()));
single_part!(isize, usize => |key| Part::Integer(*key as i128));
single_part!(bool => |key| Part::Bool(*key));
single_part!(Decimal => |key| Part::Decimal(key));
single_part!(Value<'_> => |key| Part::Value(key));

impl<const N: usize> Parts for [u8; N] {
    #[inline(always)]
    fn single(&self) -> Option<Part<'_>> {
        Some(Part::Bytes(self))
    }
}

impl Parts for [Value<'_>] {
    fn each<'a>(&'a self, visit: &mut dyn FnMut(Part<'a>)) {
        self.iter().map(Part::Value).for_each(visit);
    }
}

impl<K: Parts> Parts for Option<K> {
    #[inline(always)]
    fn single(&self) -> Option<Part<'_>> {
        self.as_ref().map_or(Some(Part::Null), K::single)
    }

    fn each<'a>(&'a self, visit: &mut dyn FnMut(Part<'a>)) {
        match self {
            Some(key) => key.each(visit),
            None => visit(Part::Null),
        }
    }
}

macro_rules! through_pointer {
    ($($type:ty $(where $bound:path)?),+) => {$(
        impl<K: Parts + ?Sized $(+ $bound)?> Parts for $type {
            #[inline(always)]
            fn single(&self) -> Option<Part<'_>> {
                K::single(self)
            }

            fn each<'a>(&'a self, visit: &mut dyn FnMut(Part<'a>)) {
                K::each(self, visit);
            }
        }
    )+};
}

through_pointer!(&K, Box<K>, std::sync::Arc<K>, std::borrow::Cow<'_, K> where ToOwned);

macro_rules! tuples {
    () => {};
    ($first:ident $($rest:ident)*) => {
        #[allow(non_snake_case)]
        impl<$first: Parts, $($rest: Parts),*> Parts for ($first, $($rest),*) {
            fn each<'a>(&'a self, visit: &mut dyn FnMut(Part<'a>)) {
                let ($first, $($rest),*) = self;
                $first.each(visit);
                $($rest.each(visit);)*
            }
        }
        tuples!($($rest)*);
    };
}

tuples!(A B C D E F G H);
