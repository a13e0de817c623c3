//! What all the values of a JSON field have in common, and the type that holds them exactly.

use std::collections::HashMap;

use keyship_artifacts::Error;
use keyship_artifacts::manifest::MAX_COLUMNS;
use keyship_artifacts::schema::{Column, DataType, MAX_NESTING};
use keyship_artifacts::text::{escaped, quoted};
use serde::{Deserialize, Serialize};

use super::syntax;
use crate::decoder::FileColumn;

/// Objects with more different names than this use them as data, and make a map.
const MOST_FIELDS: usize = 1024;

/// A kind of value, and the origin of the first row that had one.
type Sighting = (String, u64);

#[derive(Default, Serialize, Deserialize)]
struct Shape {
    kind: Kind,
    first: u64,
}

#[derive(Default, Serialize, Deserialize)]
enum Kind {
    #[default]
    Null,
    Bool,
    Text,
    Number(Numbers),
    List(Box<Shape>),
    Struct(Members),
    Map(Box<Shape>),
    Mixed(Sighting, Sighting),
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Numbers {
    /// The range of those written as integers, cut off at the ends of an `i128`.
    least: i128,
    greatest: i128,
    /// The first row with a point or an exponent.
    fractional: Option<u64>,
    has_exponent: bool,
    whole_digits: usize,
    fraction_digits: usize,
}

impl Numbers {
    fn of(number: &str, origin: u64) -> Self {
        let unsigned = number.strip_prefix('-').unwrap_or(number);
        let whole_digits = unsigned.bytes().take_while(u8::is_ascii_digit).count();
        let rest = &unsigned[whole_digits..];
        if rest.is_empty() {
            let too_large = if unsigned.len() < number.len() { i128::MIN } else { i128::MAX };
            let value = number.parse().unwrap_or(too_large);
            return Self { least: value, greatest: value, whole_digits, ..Self::default() };
        }
        let (has_exponent, fraction_digits) = (rest.contains(['e', 'E']), rest.len() - 1);
        Self {
            fractional: Some(origin),
            has_exponent,
            whole_digits,
            fraction_digits,
            ..Self::default()
        }
    }

    fn merge(&mut self, later: Self) {
        self.least = self.least.min(later.least);
        self.greatest = self.greatest.max(later.greatest);
        self.fractional = self.fractional.or(later.fractional);
        self.has_exponent |= later.has_exponent;
        self.whole_digits = self.whole_digits.max(later.whole_digits);
        self.fraction_digits = self.fraction_digits.max(later.fraction_digits);
    }

    fn data_type(&self) -> DataType {
        let within = |least: i128, greatest: i128| self.least >= least && self.greatest <= greatest;
        let digits = self.whole_digits + self.fraction_digits;
        match self.fractional {
            None if within(i64::MIN.into(), i64::MAX.into()) => DataType::Int64,
            None if within(0, u64::MAX.into()) => DataType::UInt64,
            Some(_) if within(-(1 << 53), 1 << 53) => DataType::Float64,
            // An integer that this would round is refused when its row is read.
            _ if self.has_exponent || digits > 76 => DataType::Float64,
            _ => DataType::Decimal {
                precision: if digits <= 38 { 38 } else { 76 },
                scale: self.fraction_digits as i8,
            },
        }
    }
}

impl Shape {
    fn see(&mut self, json: &str, origin: u64, depth: usize) -> Result<(), String> {
        let mark = json.as_bytes()[0];
        if matches!(mark, b'[' | b'{') && depth == MAX_NESTING {
            return Err(syntax::too_deep());
        }
        let see_parts =
            |shape: &mut Self| syntax::parts(json, |_, part| shape.see(part, origin, depth + 1));
        match (&mut self.kind, mark) {
            (_, b'n') | (Kind::Mixed(..), _) | (Kind::Text, b'"') | (Kind::Bool, b't' | b'f') => {}
            (Kind::Number(numbers), b'-' | b'0'..=b'9') => numbers.merge(Numbers::of(json, origin)),
            (Kind::List(items), b'[') | (Kind::Map(items), b'{') => see_parts(items)?,
            (Kind::Struct(members), b'{') => {
                syntax::parts(json, |name, part| match members.shapes.len() {
                    ..=MOST_FIELDS => members.shape(&name).see(part, origin, depth + 1),
                    _ => members.shapes[0].see(part, origin, depth + 1),
                })?;
                self.limit_fields(MOST_FIELDS);
            }
            (Kind::Null, _) => {
                let kind = match mark {
                    b'"' => Kind::Text,
                    b't' | b'f' => Kind::Bool,
                    b'[' => Kind::List(Box::default()),
                    b'{' => Kind::Struct(Members::default()),
                    _ => Kind::Number(Numbers::default()),
                };
                *self = Self { kind, first: origin };
                self.see(json, origin, depth)?;
            }
            _ => self.kind = Kind::Mixed(self.sighting(), (syntax::kind(json).into(), origin)),
        }
        Ok(())
    }

    fn sighting(&self) -> Sighting {
        let example = match self.kind {
            Kind::Null | Kind::Mixed(..) => "null",
            Kind::Bool => "true",
            Kind::Text => "\"\"",
            Kind::Number(_) => "0",
            Kind::List(_) => "[]",
            Kind::Struct(_) | Kind::Map(_) => "{}",
        };
        (syntax::kind(example).into(), self.first)
    }

    /// Turns a struct of more than `most` fields into a map.
    fn limit_fields(&mut self, most: usize) {
        if let Kind::Struct(members) = &mut self.kind
            && members.shapes.len() > most
        {
            let mut values = Self::default();
            members.shapes.drain(..).for_each(|shape| values.merge(shape));
            self.kind = Kind::Map(values.into());
        }
    }

    fn merge(&mut self, later: Self) {
        let sighting = later.sighting();
        match (&mut self.kind, later.kind) {
            (_, Kind::Null) | (Kind::Mixed(..), _) => {}
            (Kind::Bool, Kind::Bool) | (Kind::Text, Kind::Text) => {}
            (Kind::Null, kind) | (_, kind @ Kind::Mixed(..)) => *self = Self { kind, ..later },
            (Kind::Number(numbers), Kind::Number(more)) => numbers.merge(more),
            (Kind::List(items), Kind::List(more)) | (Kind::Map(items), Kind::Map(more)) => {
                items.merge(*more);
            }
            (Kind::Struct(members), Kind::Struct(more)) => {
                members.merge(more);
                self.limit_fields(MOST_FIELDS);
            }
            (Kind::Map(values), Kind::Struct(more)) => {
                more.shapes.into_iter().for_each(|shape| values.merge(shape));
            }
            (Kind::Struct(members), Kind::Map(mut values)) => {
                members.shapes.drain(..).for_each(|shape| values.merge(shape));
                self.kind = Kind::Map(values);
            }
            _ => self.kind = Kind::Mixed(self.sighting(), sighting),
        }
    }

    fn data_type(&self) -> Result<DataType, (Sighting, Sighting)> {
        Ok(match &self.kind {
            Kind::Null => DataType::Null,
            Kind::Bool => DataType::Bool,
            Kind::Text => DataType::Text,
            Kind::Number(numbers) => numbers.data_type(),
            Kind::List(items) => DataType::List(items.data_type()?.into()),
            Kind::Map(values) => DataType::Map(DataType::Text.into(), values.data_type()?.into()),
            Kind::Struct(members) => {
                let fields = members.names.iter().zip(&members.shapes);
                let fields = fields.map(|(name, shape)| Ok(Column::new(name, shape.data_type()?)));
                DataType::Struct(fields.collect::<Result<_, (Sighting, Sighting)>>()?)
            }
            Kind::Mixed(first, second) => return Err((first.clone(), second.clone())),
        })
    }
}

/// The fields of objects, in the order of their first appearance.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Members {
    names: Vec<String>,
    shapes: Vec<Shape>,
    positions: HashMap<String, usize>,
    /// For the fields of rows, whether each needs a type.
    watched: Vec<bool>,
    /// Fields nearly always come in the same order, which spares the hash.
    expected: usize,
}

impl Members {
    fn position(&mut self, name: &str) -> usize {
        let at = match self.names.get(self.expected) {
            Some(expected) if expected == name => self.expected,
            _ => self.positions.get(name).copied().unwrap_or_else(|| {
                self.positions.insert(name.into(), self.names.len());
                self.names.push(name.into());
                self.shapes.push(Shape::default());
                self.names.len() - 1
            }),
        };
        self.expected = if at + 1 < self.names.len() { at + 1 } else { 0 };
        at
    }

    fn shape(&mut self, name: &str) -> &mut Shape {
        let at = self.position(name);
        &mut self.shapes[at]
    }

    pub(super) fn see_row(
        &mut self,
        row: &str,
        origin: u64,
        needs_type: &dyn Fn(&str) -> bool,
    ) -> Result<(), String> {
        syntax::members(row, |name, value| {
            let at = self.position(&name);
            if at == self.watched.len() {
                self.check_count()?;
                self.watched.push(needs_type(&name));
            }
            if !self.watched[at] {
                return Ok(());
            }
            self.shapes[at].see(value, origin, 0).map_err(|cause| {
                let way_out = format!("--type {}=text stores its JSON as it is", escaped(&name));
                format!("column {}: {cause}; {way_out}", quoted(&name))
            })
        })
    }

    pub(super) fn check_count(&self) -> Result<(), String> {
        if self.names.len() <= MAX_COLUMNS {
            return Ok(());
        }
        Err(format!(
            "the rows have more than the limit of {MAX_COLUMNS} different fields; write one \
             object for each row, with the same names in all"
        ))
    }

    pub(super) fn merge(&mut self, later: Self) {
        for (name, shape) in later.names.iter().zip(later.shapes) {
            self.shape(name).merge(shape);
        }
    }

    pub(super) fn columns(self, describe: &dyn Fn(u64) -> String) -> Vec<FileColumn> {
        // Describing reads the file, so only the conflict that will be reported is described.
        let mut conflict = None;
        let column = |(name, shape): (String, Shape)| {
            let data_type = shape.data_type().map_err(|((first, there), (second, here))| {
                let described = conflict.get_or_insert_with(|| {
                    Error::input(format!(
                        "{}: column {} has {second} where {} has {first}; give it one type, as \
                         in --type {}=text",
                        describe(here),
                        quoted(&name),
                        describe(there),
                        escaped(&name)
                    ))
                });
                described.clone()
            });
            let origin = match shape.kind {
                Kind::Null => None,
                Kind::Number(Numbers { fractional: Some(origin), .. }) => Some(origin),
                _ => Some(shape.first),
            };
            FileColumn { name, data_type, origin }
        };
        self.names.into_iter().zip(self.shapes).map(column).collect()
    }
}
