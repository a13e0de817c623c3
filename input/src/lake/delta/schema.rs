//! A Delta table's columns, and which fields of a data file they are.
//!
//! With column mapping, a file has a field under a generated name or a number, and the log gives
//! its name. A file may also lack a field that was added, and have one that was dropped.

use arrow_schema::{DataType as Arrow, Fields};
use delta_kernel::Snapshot;
use delta_kernel::schema::{DataType as Delta, PrimitiveType, SchemaRef, StructField};
use delta_kernel::table_features::ColumnMappingMode;
use keyship_artifacts::Error;
use keyship_artifacts::schema::{Column, DataType, MAX_NESTING, TimeUnit};
use keyship_artifacts::text::quoted;
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;

use crate::decoder::{DROPPED_FIELD, FileColumn};
use crate::lake::{CHANGE_TYPE, COMMIT_VERSION};

pub(super) struct TableSchema {
    pub(super) fields: SchemaRef,
    mapping: ColumnMappingMode,
    /// One for each of `fields`, and in a change feed its two markers after them.
    pub(super) columns: Vec<FileColumn>,
}

impl TableSchema {
    pub(super) fn new(table: &str, snapshot: &Snapshot, is_feed: bool) -> Self {
        let column = |name: &str, data_type: Result<DataType, String>| {
            let data_type = data_type.map_err(|cause| {
                Error::input(format!(
                    "{table}: column {}: {cause}; leave it out with --values",
                    quoted(name)
                ))
            });
            FileColumn { name: name.into(), data_type, origin: None }
        };
        let fields = snapshot.schema();
        let mut columns: Vec<_> = fields
            .fields()
            .map(|field| column(field.name(), our_type(field.data_type(), 0)))
            .collect();
        if is_feed {
            columns
                .extend([CHANGE_TYPE, COMMIT_VERSION].map(|name| column(name, Ok(DataType::Text))));
        }
        Self { fields, mapping: snapshot.table_configuration().column_mapping_mode(), columns }
    }

    /// What files and partition values call `field`.
    pub(super) fn stored_name<'a>(&self, field: &'a StructField) -> &'a str {
        field.physical_name(self.mapping)
    }

    /// Where among a file's `stored` fields the table's `field` is.
    pub(super) fn position(&self, field: &StructField, stored: &Fields) -> Option<usize> {
        let mut ids = stored.iter().map(|stored| stored.metadata().get(PARQUET_FIELD_ID_META_KEY));
        if self.mapping == ColumnMappingMode::Id && ids.clone().any(|id| id.is_some()) {
            let wanted = field.column_mapping_id()?.to_string();
            return ids.position(|id| id.is_some_and(|id| *id == wanted));
        }
        // Delta's names are the same in any letter case.
        let name = self.stored_name(field);
        let exact = stored.iter().position(|stored| stored.name() == name);
        exact.or_else(|| {
            stored.iter().position(|stored| stored.name().to_lowercase() == name.to_lowercase())
        })
    }

    /// The `stored` type of a file's field, whose Arrow type is `arrow`, with the names and time
    /// zones of the table's type `delta`. Its cells stay as they are.
    pub(super) fn renamed(&self, stored: DataType, arrow: &Arrow, delta: &Delta) -> DataType {
        match (stored, arrow, delta) {
            // INT96 does not say that it is UTC.
            (DataType::Timestamp { unit, .. }, _, Delta::Primitive(primitive)) => {
                DataType::Timestamp {
                    unit,
                    zone: (*primitive == PrimitiveType::Timestamp).then(|| "UTC".into()),
                }
            }
            (DataType::List(item), Arrow::List(arrow), Delta::Array(delta)) => {
                DataType::List(self.renamed(*item, arrow.data_type(), delta.element_type()).into())
            }
            (DataType::Map(key, value), Arrow::Map(entries, _), Delta::Map(delta)) => {
                let Arrow::Struct(pair) = entries.data_type() else {
                    return DataType::Map(key, value);
                };
                let key = self.renamed(*key, pair[0].data_type(), delta.key_type());
                DataType::Map(
                    key.into(),
                    self.renamed(*value, pair[1].data_type(), delta.value_type()).into(),
                )
            }
            (DataType::Struct(columns), Arrow::Struct(arrow), Delta::Struct(delta)) => {
                let fields: Vec<_> =
                    delta.fields().map(|field| (self.position(field, arrow), field)).collect();
                let rename = |(at, column): (usize, Column)| match fields
                    .iter()
                    .find(|(position, _)| *position == Some(at))
                {
                    Some((_, field)) => Column::new(
                        field.name(),
                        self.renamed(column.data_type, arrow[at].data_type(), field.data_type()),
                    ),
                    None => Column::new(DROPPED_FIELD, column.data_type),
                };
                DataType::Struct(columns.into_iter().enumerate().map(rename).collect())
            }
            (stored, ..) => stored,
        }
    }

    /// Whether the column `name` has the same stored values in both. A comment does not matter.
    pub(super) fn keeps_column(&self, before: &Self, name: &str) -> bool {
        let [old, new] = [before, self].map(|schema| {
            let field = schema.fields.field(name)?;
            let mut names = vec![schema.stored_name(field)];
            schema.push_nested_names(field.data_type(), &mut names);
            Some((our_type(field.data_type(), 0), names))
        });
        new.is_some() && old == new
    }

    fn push_nested_names<'a>(&self, data_type: &'a Delta, names: &mut Vec<&'a str>) {
        match data_type {
            Delta::Array(list) => self.push_nested_names(list.element_type(), names),
            Delta::Map(map) => [map.key_type(), map.value_type()]
                .into_iter()
                .for_each(|part| self.push_nested_names(part, names)),
            Delta::Struct(fields) => fields.fields().for_each(|field| {
                names.push(self.stored_name(field));
                self.push_nested_names(field.data_type(), names);
            }),
            _ => {}
        }
    }
}

fn our_type(delta: &Delta, depth: usize) -> Result<DataType, String> {
    use PrimitiveType as P;
    let inner = |delta| match depth < MAX_NESTING {
        true => our_type(delta, depth + 1),
        false => Err(format!("it nests deeper than the limit of {MAX_NESTING}")),
    };
    let unit = TimeUnit::Microsecond;
    Ok(match delta {
        Delta::Primitive(P::String) => DataType::Text,
        Delta::Primitive(P::Long) => DataType::Int64,
        Delta::Primitive(P::Integer) => DataType::Int32,
        Delta::Primitive(P::Short) => DataType::Int16,
        Delta::Primitive(P::Byte) => DataType::Int8,
        Delta::Primitive(P::Float) => DataType::Float32,
        Delta::Primitive(P::Double) => DataType::Float64,
        Delta::Primitive(P::Boolean) => DataType::Bool,
        Delta::Primitive(P::Binary) => DataType::Binary,
        Delta::Primitive(P::Date) => DataType::Date,
        Delta::Primitive(P::Timestamp) => DataType::Timestamp { unit, zone: Some("UTC".into()) },
        Delta::Primitive(P::TimestampNtz) => DataType::Timestamp { unit, zone: None },
        Delta::Primitive(P::Void) => DataType::Null,
        Delta::Primitive(P::Decimal(digits)) => {
            DataType::Decimal { precision: digits.precision(), scale: digits.scale() as i8 }
        }
        Delta::Array(list) => DataType::List(inner(list.element_type())?.into()),
        Delta::Map(map) => {
            DataType::Map(inner(map.key_type())?.into(), inner(map.value_type())?.into())
        }
        Delta::Struct(fields) => {
            let columns = fields
                .fields()
                .map(|field| Ok(Column::new(field.name(), inner(field.data_type())?)));
            DataType::Struct(columns.collect::<Result<_, String>>()?)
        }
        other => return Err(format!("its type {other} is not supported")),
    })
}
