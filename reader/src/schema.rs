//! A table's columns, and the ways to name one.

use std::collections::HashMap;
use std::sync::Arc;

use keyship_artifacts::row::Field;
use keyship_artifacts::schema::Column;
use keyship_artifacts::shard::Scheme;
use keyship_artifacts::{Digest, Error, Result};

use crate::key::KeyCodec;
use crate::shards::Shards;

/// Up to here, comparing names is quicker than hashing one.
const FEW_COLUMNS: usize = 8;

/// All that it takes to encode a table's keys and decode its rows.
pub(crate) struct Schema {
    pub(crate) scheme: Arc<Scheme>,
    pub(crate) key: KeyCodec,
    /// As the user gave them. A linked column is stored as another type.
    pub(crate) columns: Vec<Column>,
    /// The linked tables by column; `None` where they are not on this machine.
    pub(crate) links: Vec<(usize, Option<Shards>)>,
    /// By column: its field, unless it is a link or a key that is not stored.
    pub(crate) readable: Vec<Option<Field>>,
    positions: Option<HashMap<String, usize>>,
}

impl Schema {
    pub(crate) fn new(
        scheme: Arc<Scheme>,
        columns: Vec<Column>,
        links: Vec<(usize, Option<Shards>)>,
    ) -> Self {
        let is_stored = |field: &Field| !field.in_key || scheme.plan.keyless.is_none();
        let fields = scheme.shape.fields.iter();
        let mut readable: Vec<_> = fields.map(|field| Some(*field).filter(is_stored)).collect();
        links.iter().for_each(|&(column, _)| readable[column] = None);
        let names = columns.iter().map(|column| column.name.clone());
        let positions = (columns.len() > FEW_COLUMNS).then(|| names.zip(0..).collect());
        Self { key: KeyCodec::new(&scheme), scheme, columns, links, readable, positions }
    }

    pub(crate) fn find(&self, name: &str) -> Option<usize> {
        match &self.positions {
            Some(positions) => positions.get(name).copied(),
            None => self.columns.iter().position(|column| column.name == name),
        }
    }

    pub(crate) fn position(&self, name: &str) -> Result<usize> {
        self.find(name).ok_or_else(|| {
            let names: Vec<_> = self.columns.iter().take(30).map(|column| &column.name).collect();
            Error::call(format_args!("the table has no column {name:?}; it has {names:?}"))
        })
    }

    #[inline(always)]
    pub(crate) fn resolve(&self, column: &impl ColumnRef) -> Result<usize> {
        match column.position_in(self.scheme.fingerprint()) {
            Some(position) => Ok(position),
            None => self.position(column.name()),
        }
    }

    pub(crate) fn handle(&self, name: &str) -> Result<ColumnHandle> {
        Ok(ColumnHandle {
            plan: self.scheme.fingerprint(),
            position: self.position(name)?,
            name: name.into(),
        })
    }
}

/// A column that was found once, so that reading it compares no names.
///
/// It stays right across versions: on a row whose table has other columns, the column is found
/// by its name again.
#[derive(Clone, Debug)]
pub struct ColumnHandle {
    plan: Digest,
    position: usize,
    name: Box<str>,
}

impl ColumnHandle {
    /// Its place among the columns of the table that gave it.
    pub fn position(&self) -> usize {
        self.position
    }
}

/// A way to name a column: its name, or a [`ColumnHandle`].
pub trait ColumnRef: sealed::Name {}

impl<C: sealed::Name + ?Sized> ColumnRef for C {}

mod sealed {
    use super::Digest;

    pub trait Name {
        fn name(&self) -> &str;

        /// Its position, if it is known for the plan with this fingerprint.
        #[inline(always)]
        fn position_in(&self, _plan: Digest) -> Option<usize> {
            None
        }
    }
}

impl sealed::Name for str {
    fn name(&self) -> &str {
        self
    }
}

impl sealed::Name for String {
    fn name(&self) -> &str {
        self
    }
}

impl sealed::Name for ColumnHandle {
    fn name(&self) -> &str {
        &self.name
    }

    #[inline(always)]
    fn position_in(&self, plan: Digest) -> Option<usize> {
        (self.plan == plan).then_some(self.position)
    }
}

impl<C: sealed::Name + ?Sized> sealed::Name for &C {
    fn name(&self) -> &str {
        C::name(self)
    }

    #[inline(always)]
    fn position_in(&self, plan: Digest) -> Option<usize> {
        C::position_in(self, plan)
    }
}
