//! What Parquet's logical types say about each leaf column, where its Arrow type will not.

use std::sync::Arc;

use parquet::arrow::parquet_to_arrow_schema;
use parquet::basic::{ConvertedType, LogicalType, Type as Physical};
use parquet::errors::Result;
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};

use crate::formats::arrow::Leaf;

/// The leaves, and the schema to decode with if that must be another than the file's.
///
/// The decoder drops either the months or the days of an interval, and refuses the whole file for
/// one type that it lacks. So it gets those columns without their logical types.
pub(super) fn classify(
    schema: &SchemaDescriptor,
    has_arrow_schema: bool,
) -> Result<(Vec<Leaf>, Option<TypePtr>)> {
    let has_unknown = parquet_to_arrow_schema(schema, None).is_err();
    let mut walk = Walk { leaves: Vec::new(), has_arrow_schema, has_unknown };
    let root = walk.node(&schema.root_schema_ptr(), false)?;
    let differs = has_unknown || walk.leaves.contains(&Leaf::Interval);
    Ok((walk.leaves, differs.then_some(root)))
}

struct Walk {
    leaves: Vec<Leaf>,
    has_arrow_schema: bool,
    has_unknown: bool,
}

impl Walk {
    fn node(&mut self, node: &TypePtr, in_variant: bool) -> Result<TypePtr> {
        let info = node.get_basic_info();
        let logical = info.logical_type_ref();
        let &Type::PrimitiveType { physical_type, type_length, .. } = &**node else {
            let in_variant = in_variant || matches!(logical, Some(LogicalType::Variant(_)));
            let fields = node.get_fields().iter().map(|field| self.node(field, in_variant));
            let fields = fields.collect::<Result<_>>()?;
            return Ok(Arc::new(Type::GroupType { basic_info: info.clone(), fields }));
        };
        let leaf = match info.converted_type() {
            _ if self.has_unknown && !is_known(node)? => Leaf::Unknown,
            _ if in_variant => Leaf::Variant,
            _ if physical_type == Physical::INT96 => {
                Leaf::Int96 { unit_is_declared: self.has_arrow_schema }
            }
            ConvertedType::INTERVAL => Leaf::Interval,
            ConvertedType::ENUM => Leaf::Enum,
            _ if logical == Some(&LogicalType::Uuid) => Leaf::Uuid,
            _ => Leaf::Plain,
        };
        self.leaves.push(leaf);
        if !matches!(leaf, Leaf::Interval | Leaf::Unknown) {
            return Ok(node.clone());
        }
        let bare = Type::primitive_type_builder(info.name(), physical_type)
            .with_repetition(info.repetition())
            .with_id(info.has_id().then(|| info.id()))
            .with_length(type_length);
        Ok(Arc::new(bare.build()?))
    }
}

/// Whether the decoder has an Arrow type for `leaf`.
fn is_known(leaf: &TypePtr) -> Result<bool> {
    let alone = Type::group_type_builder("alone").with_fields(vec![leaf.clone()]).build()?;
    Ok(parquet_to_arrow_schema(&SchemaDescriptor::new(alone.into()), None).is_ok())
}
