//! A table's columns, and the ways to name one.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock, Weak};

use keyship_artifacts::manifest::Plan;
use keyship_artifacts::row::Field;
use keyship_artifacts::schema::Column;
use keyship_artifacts::shard::TableCodec;
use keyship_artifacts::{Digest, Error, Result};

use super::links::LinkedTable;
use super::malformed;
use crate::key::KeyCodec;

/// Up to here, comparing names is quicker than hashing one.
const FEW_COLUMNS: usize = 8;

/// All that it takes to encode a table's keys and decode its rows.
pub(crate) struct Schema {
    pub(crate) codec: Arc<TableCodec>,
    pub(crate) key: KeyCodec,
    /// As the user gave them. A linked column is stored as another type.
    pub(crate) columns: Vec<Column>,
    pub(crate) links: Links,
    /// By column: its field, unless it is a link or a key that is not stored.
    pub(crate) readable: Vec<Option<Field>>,
    positions: Option<HashMap<String, usize>>,
    /// Of the stored plan, so that a [`ColumnHandle`] also fits the schemas derived from this one.
    fingerprint: Digest,
    /// Lets a row that only borrows the schema come to own it.
    this: Weak<Schema>,
    /// The schema of the stored rows, which is this one unless it was derived.
    stored: Weak<Schema>,
    with_key: OnceLock<Result<Arc<Schema>>>,
    with_link_keys: OnceLock<Result<Arc<Schema>>>,
    /// For each column, its name in quotes and a colon.
    #[cfg(feature = "text")]
    pub(super) json_labels: OnceLock<Vec<Vec<u8>>>,
}

/// The linked tables by column; `None` where they are not on this machine.
pub(crate) type Links = Vec<(usize, Option<Arc<dyn LinkedTable>>)>;

impl Schema {
    pub(crate) fn new(codec: Arc<TableCodec>, columns: Vec<Column>, links: Links) -> Arc<Self> {
        Arc::new_cyclic(|this| Self::at(this, codec, columns, links))
    }

    fn at(this: &Weak<Self>, codec: Arc<TableCodec>, columns: Vec<Column>, links: Links) -> Self {
        let is_stored = |field: &Field| !field.in_key || codec.plan.keyless.is_none();
        let fields = codec.shape.fields.iter();
        let mut readable: Vec<_> = fields.map(|field| Some(*field).filter(is_stored)).collect();
        links.iter().for_each(|&(column, _)| readable[column] = None);
        let names = columns.iter().map(|column| column.name.clone());
        Self {
            key: KeyCodec::new(&codec),
            positions: (columns.len() > FEW_COLUMNS).then(|| names.zip(0..).collect()),
            fingerprint: codec.fingerprint(),
            this: this.clone(),
            stored: this.clone(),
            with_key: OnceLock::new(),
            with_link_keys: OnceLock::new(),
            #[cfg(feature = "text")]
            json_labels: OnceLock::new(),
            codec,
            columns,
            links,
            readable,
        }
    }

    /// The schema of a keyless table's rows once they have their keys again.
    pub(crate) fn with_key(&self) -> Result<&Self> {
        let plan = || Plan { keyless: None, ..self.codec.plan.clone() };
        let derived = self.with_key.get_or_init(|| self.derive(plan(), self.links.clone()));
        derived.as_deref().map_err(Error::clone)
    }

    /// The schema of rows whose links hold keys again, and not places.
    pub(crate) fn with_link_keys(&self) -> Result<&Self> {
        let plan = || Plan { columns: self.columns.clone(), ..self.codec.plan.clone() };
        let derived = self.with_link_keys.get_or_init(|| self.derive(plan(), Links::new()));
        derived.as_deref().map_err(Error::clone)
    }

    fn derive(&self, plan: Plan, links: Links) -> Result<Arc<Self>> {
        plan.check().map_err(|_| malformed())?;
        let codec = Arc::new(TableCodec::new(Plan { codebook: None, ..plan }, &[], &"")?);
        Ok(Arc::new_cyclic(|this| Self {
            fingerprint: self.fingerprint,
            stored: self.stored.clone(),
            ..Self::at(this, codec, self.columns.clone(), links)
        }))
    }

    pub(super) fn shared(&self) -> Arc<Self> {
        self.this.upgrade().expect("a schema is borrowed from its own Arc")
    }

    /// Whether both describe rows of one opened table.
    #[cfg(feature = "remote")]
    pub(crate) fn is_of_same_table(&self, other: &Self) -> bool {
        self.stored.ptr_eq(&other.stored)
    }

    pub(crate) fn is_keyless(&self) -> bool {
        self.codec.plan.keyless.is_some()
    }

    pub(crate) fn is_link(&self, position: usize) -> bool {
        self.links.iter().any(|link| link.0 == position)
    }

    pub(crate) fn linked_columns(&self) -> impl Iterator<Item = &Column> {
        self.links.iter().map(|link| &self.columns[link.0])
    }

    /// The error for a column that is not `readable`.
    #[cold]
    pub(crate) fn not_stored(&self, position: usize) -> Error {
        let name = &self.columns[position].name;
        Error::call(if self.codec.shape.fields[position].in_key {
            format!("column {name:?} is not stored, since the table was built with --keyless")
        } else {
            format!("column {name:?} is a link to another table; read it with `follow`")
        })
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
        match column.position_in(self.fingerprint) {
            Some(position) => Ok(position),
            None => self.position(column.name()),
        }
    }

    pub(crate) fn handle(&self, name: &str) -> Result<ColumnHandle> {
        Ok(ColumnHandle {
            plan: self.fingerprint,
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
