//! The type for a column that has different types in different files.

use keyship_artifacts::schema::{Column, DataType, TimeUnit};

/// The type that holds values of both. Each value is still checked when it is converted.
pub(super) fn common_type(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::*;
    let is_signed = |t: &DataType| matches!(t, Int8 | Int16 | Int32 | Int64);
    let is_unsigned = |t: &DataType| t.signedness() == Some(false);
    let is_integer = |t| is_signed(t) || is_unsigned(t);
    let is_number = |t| is_integer(t) || matches!(t, Float16 | Float32 | Float64);
    let finer = |a: &TimeUnit, b: &TimeUnit| if a.per_second() > b.per_second() { *a } else { *b };
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (Null, other) | (other, Null) => other.clone(),
        _ if (is_signed(a) && is_signed(b)) || (is_unsigned(a) && is_unsigned(b)) => {
            if a.width() > b.width() { a } else { b }.clone()
        }
        _ if is_integer(a) && is_integer(b) => Int64,
        _ if is_number(a) && is_number(b) => Float64,
        (Decimal { precision: p, scale: s }, Decimal { precision: q, scale: t }) => {
            let whole = (i16::from(*p) - i16::from(*s)).max(i16::from(*q) - i16::from(*t));
            let scale = *s.max(t);
            Decimal { precision: (whole + i16::from(scale)).clamp(1, 76) as u8, scale }
        }
        (Time(a), Time(b)) => Time(finer(a, b)),
        (Duration(a), Duration(b)) => Duration(finer(a, b)),
        (Timestamp { unit: a, zone }, Timestamp { unit: b, zone: other })
            if zone.is_some() == other.is_some() =>
        {
            Timestamp { unit: finer(a, b), zone: zone.clone() }
        }
        (Binary | FixedBinary(_), Binary | FixedBinary(_)) => Binary,
        (List(a), List(b)) => List(common_type(a, b)?.into()),
        (Map(a, x), Map(b, y)) => Map(common_type(a, b)?.into(), common_type(x, y)?.into()),
        (Struct(a), Struct(b)) => {
            let mut fields: Vec<Column> = a.clone();
            for field in b {
                match fields.iter_mut().find(|known| known.name == field.name) {
                    Some(known) => {
                        known.data_type = common_type(&known.data_type, &field.data_type)?
                    }
                    None => fields.push(field.clone()),
                }
            }
            Struct(fields)
        }
        _ => return None,
    })
}
