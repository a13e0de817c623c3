//! Reads a row into the user's own type, through serde.

use std::fmt::{self, Display};

use chrono::{DateTime, NaiveTime, SecondsFormat};
use keyship_artifacts::schema::TimeUnit;
use keyship_artifacts::value::Value;
use keyship_artifacts::{Error, Result};
use serde::de::value::{BorrowedStrDeserializer, SeqDeserializer};
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, forward_to_deserialize_any};

use super::Row;

impl Row<'_> {
    /// Reads the row into a struct or a map, by column name. Needs the feature `serde`.
    ///
    /// Columns that the struct does not name are not decoded, so an added column breaks nothing.
    /// A field with no column needs to be an `Option` or have a default.
    ///
    /// ```
    /// # let table = keyship_reader::Table::open("examples/airports")?;
    /// #[derive(serde::Deserialize)]
    /// struct Airport<'a> {
    ///     city: &'a str,
    ///     runways: Option<u8>,
    /// }
    ///
    /// let row = table.get("NRT")?.expect("it is in the table");
    /// let airport: Airport = row.deserialize()?;
    /// assert_eq!((airport.city, airport.runways), ("Tokyo", Some(2)));
    /// # Ok::<(), keyship_reader::Error>(())
    /// ```
    ///
    /// | column | field |
    /// |---|---|
    /// | text | `&str`, `String`, an enum of unit variants |
    /// | binary | `&[u8]`, `Vec<u8>`, `[u8; N]` |
    /// | a number, bool | any such type that holds the value |
    /// | decimal | `String`, `f64`, or a type that parses text |
    /// | date, time, timestamp | an integer of the column's units, or ISO 8601 text as `chrono`'s types read it |
    /// | timestamp, duration | also `SystemTime`, `Duration` |
    /// | list, struct, map | a sequence, a struct, a map |
    ///
    /// # Errors
    ///
    /// [`FixCall`](crate::ErrorKind::FixCall) if the type does not fit the table's columns.
    pub fn deserialize<'r, T: Deserialize<'r>>(&'r self) -> Result<T> {
        T::deserialize(Whole(self)).map_err(|Failure(error)| error)
    }
}

#[derive(Debug)]
struct Failure(Error);

impl de::Error for Failure {
    fn custom<T: Display>(cause: T) -> Self {
        Self(Error::call(format_args!("{cause}; make the type fit the table's columns")))
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Failure {}

struct Whole<'r, 't>(&'r Row<'t>);

impl<'r> Whole<'r, '_> {
    fn visit<V: Visitor<'r>>(
        self,
        positions: impl Iterator<Item = usize>,
        visitor: V,
    ) -> Result<V::Value, Failure> {
        let column = |position: usize| {
            let name = &*self.0.columns()[position].name;
            let is_readable = self.0.schema.readable[position].is_some();
            // Reading it by name gives the error that says why it is not.
            Ok((
                Value::Text(name),
                if is_readable { self.0.stored(position)? } else { self.0.get(name)? },
            ))
        };
        visitor.visit_map(Entries::new("column", positions.map(column)))
    }
}

impl<'r> Deserializer<'r> for Whole<'r, '_> {
    type Error = Failure;

    fn deserialize_any<V: Visitor<'r>>(self, visitor: V) -> Result<V::Value, Failure> {
        let readable = self.0.schema.readable.iter().flatten().map(|field| field.column);
        self.visit(readable, visitor)
    }

    fn deserialize_struct<V: Visitor<'r>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Failure> {
        let schema = self.0.schema;
        self.visit(fields.iter().filter_map(|name| schema.find(name)), visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'r>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Failure> {
        visitor.visit_newtype_struct(self)
    }

    forward_to_deserialize_any! {
        <V: Visitor<'r>>
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option
        unit unit_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}

/// Columns, a struct's fields or a map's pairs.
struct Entries<'r, I> {
    /// What an error calls one.
    noun: &'static str,
    entries: I,
    current: (Value<'r>, Value<'r>),
}

impl<I> Entries<'_, I> {
    fn new(noun: &'static str, entries: I) -> Self {
        Self { noun, entries, current: (Value::Null, Value::Null) }
    }
}

impl<'r, I: Iterator<Item = Result<(Value<'r>, Value<'r>)>>> MapAccess<'r> for Entries<'r, I> {
    type Error = Failure;

    fn next_key_seed<K: DeserializeSeed<'r>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, Failure> {
        let Some(entry) = self.entries.next() else { return Ok(None) };
        self.current = entry.map_err(Failure)?;
        seed.deserialize(Cell(self.current.0.clone())).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'r>>(&mut self, seed: S) -> Result<S::Value, Failure> {
        let (noun, (key, value)) = (self.noun, &self.current);
        seed.deserialize(Cell(value.clone())).map_err(|Failure(error)| match key {
            Value::Text(name) => Failure(error.at(format_args!("{noun} {name:?}"))),
            other => Failure(error.at(format_args!("{noun} {other:?}"))),
        })
    }
}

struct List<I>(I);

impl<'r, I: Iterator<Item = Result<Value<'r>>>> SeqAccess<'r> for List<I> {
    type Error = Failure;

    fn next_element_seed<S: DeserializeSeed<'r>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Failure> {
        self.0.next().map(|item| seed.deserialize(Cell(item.map_err(Failure)?))).transpose()
    }
}

/// Visits all of `items`; an array that takes only the first few is an error.
fn visit_list<'r, V: Visitor<'r>>(
    items: impl Iterator<Item = Result<Value<'r>>>,
    visitor: V,
) -> Result<V::Value, Failure> {
    let mut list = List(items);
    let value = visitor.visit_seq(&mut list)?;
    match list.0.count() {
        0 => Ok(value),
        more => {
            Err(de::Error::custom(format_args!("it has {more} more item(s) than the type takes")))
        }
    }
}

struct Cell<'r>(Value<'r>);

impl<'r> Deserializer<'r> for Cell<'r> {
    type Error = Failure;

    fn deserialize_any<V: Visitor<'r>>(self, visitor: V) -> Result<V::Value, Failure> {
        match self.0 {
            Value::Bool(truth) => visitor.visit_bool(truth),
            Value::Int(number)
            | Value::Time(number, _)
            | Value::Duration(number, _)
            | Value::Timestamp(number, ..) => visitor.visit_i64(number),
            Value::UInt(number) => visitor.visit_u64(number),
            Value::Float32(number) => visitor.visit_f32(number),
            Value::Float64(number) => visitor.visit_f64(number),
            Value::Decimal(decimal) => visitor.visit_string(decimal.to_string()),
            Value::Date(days) => visitor.visit_i32(days),
            Value::Interval(months, days, nanoseconds) => {
                SeqDeserializer::new([months.into(), days.into(), nanoseconds].into_iter())
                    .deserialize_any(visitor)
            }
            Value::Text(text) => visitor.visit_borrowed_str(text),
            Value::Binary(bytes) => visitor.visit_borrowed_bytes(bytes),
            Value::List(items) => visit_list(items, visitor),
            Value::Struct(fields) => {
                let named =
                    fields.map(|field| field.map(|(name, value)| (Value::Text(name), value)));
                visitor.visit_map(Entries::new("field", named))
            }
            Value::Map(pairs) => visitor.visit_map(Entries::new("key", pairs)),
            _ => visitor.visit_unit(),
        }
    }

    fn deserialize_option<V: Visitor<'r>>(self, visitor: V) -> Result<V::Value, Failure> {
        if self.0 == Value::Null { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_f64<V: Visitor<'r>>(self, visitor: V) -> Result<V::Value, Failure> {
        match self.0 {
            Value::Decimal(decimal) => {
                visitor.visit_f64(decimal.to_string().parse().map_err(de::Error::custom)?)
            }
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_str<V: Visitor<'r>>(self, visitor: V) -> Result<V::Value, Failure> {
        match iso_8601(&self.0) {
            Some(text) => visitor.visit_string(text),
            None => self.deserialize_any(visitor),
        }
    }

    fn deserialize_string<V: Visitor<'r>>(self, visitor: V) -> Result<V::Value, Failure> {
        self.deserialize_str(visitor)
    }

    fn deserialize_seq<V: Visitor<'r>>(self, visitor: V) -> Result<V::Value, Failure> {
        match self.0 {
            Value::Binary(bytes) => {
                visit_list(bytes.iter().map(|&byte| Ok(Value::UInt(byte.into()))), visitor)
            }
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_tuple<V: Visitor<'r>>(self, _: usize, visitor: V) -> Result<V::Value, Failure> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'r>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Failure> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_struct<V: Visitor<'r>>(
        self,
        name: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Failure> {
        match (name, &self.0) {
            // The standard library reads both as seconds and nanoseconds.
            ("SystemTime", &Value::Timestamp(count, unit, _))
            | ("Duration", &Value::Duration(count, unit)) => {
                let (seconds, nanoseconds) = split(count, unit);
                SeqDeserializer::new([seconds, nanoseconds.into()].into_iter())
                    .deserialize_any(visitor)
            }
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_enum<V: Visitor<'r>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Failure> {
        match self.0 {
            Value::Text(variant) => visitor.visit_enum(BorrowedStrDeserializer::new(variant)),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_ignored_any<V: Visitor<'r>>(self, visitor: V) -> Result<V::Value, Failure> {
        visitor.visit_unit()
    }

    forward_to_deserialize_any! {
        <V: Visitor<'r>>
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 char bytes byte_buf unit unit_struct
        tuple_struct map identifier
    }
}

/// Whole seconds, and the nanoseconds after them.
fn split(count: i64, unit: TimeUnit) -> (i64, u32) {
    let per_second = unit.per_second();
    (
        count.div_euclid(per_second),
        (count.rem_euclid(per_second) * (1_000_000_000 / per_second)) as u32,
    )
}

fn iso_8601(value: &Value<'_>) -> Option<String> {
    Some(match *value {
        Value::Date(days) => {
            DateTime::from_timestamp(i64::from(days) * 86_400, 0)?.date_naive().to_string()
        }
        Value::Time(count, unit) => {
            let (seconds, nanoseconds) = split(count, unit);
            NaiveTime::from_num_seconds_from_midnight_opt(seconds.try_into().ok()?, nanoseconds)?
                .to_string()
        }
        Value::Timestamp(count, unit, zone) => {
            let (seconds, nanoseconds) = split(count, unit);
            let text = DateTime::from_timestamp(seconds, nanoseconds)?
                .to_rfc3339_opts(SecondsFormat::AutoSi, true);
            if zone.is_some() { text } else { text.trim_end_matches('Z').into() }
        }
        _ => return None,
    })
}
