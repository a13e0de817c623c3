//! Rows as JSON and values as text, as `keyship get` prints them.

use keyship_artifacts::Result;
use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::text::{write_common_number, write_json, write_plain};
use keyship_artifacts::value::Value;

use super::{ColumnHandle, ColumnRef, Row};

/// These need the feature `text`. Binary is base64, decimals are strings, dates and times are
/// ISO 8601, and a link is the key that it had in the input. After an error, `out` is as it was.
impl Row<'_> {
    /// Appends the row as the JSON object that `keyship get` prints. The key's columns of a keyless
    /// table are left out, unless [`Row::with_key`] put them back.
    ///
    /// ```
    /// # let table = keyship_reader::Table::open("examples/airports")?;
    /// let mut json = Vec::new();
    /// table.get("FRA")?.expect("it is in the table").write_json(&mut json)?;
    /// assert!(json.starts_with(br#"{"code":"FRA","city":"Frankfurt","#));
    /// # Ok::<(), keyship_reader::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As [`Row::with_link_keys`].
    pub fn write_json(&self, out: &mut Vec<u8>) -> Result<()> {
        let schema = self.schema;
        let has =
            |&position: &usize| schema.readable[position].is_some() || schema.is_link(position);
        self.write_object((0..schema.columns.len()).filter(has).map(Ok), out)
    }

    /// Appends a JSON object of just these `columns`, in their order.
    ///
    /// # Errors
    ///
    /// As [`Row::write_text`].
    pub fn write_json_columns(&self, columns: &[ColumnHandle], out: &mut Vec<u8>) -> Result<()> {
        self.write_object(columns.iter().map(|column| self.schema.resolve(column)), out)
    }

    /// Appends one value as it is in JSON, but a string without quotes or escapes. For a null it
    /// appends nothing, and returns `false`.
    ///
    /// # Errors
    ///
    /// As [`Row::with_link_keys`], and if the table has no such column or does not store it.
    #[inline]
    pub fn write_text(&self, column: impl ColumnRef, out: &mut Vec<u8>) -> Result<bool> {
        let position = self.schema.resolve(&column)?;
        whole_or_not(out, |out| self.write_plain(position, out))
    }

    /// Appends the row's key as [`KeyText`](crate::KeyText) reads it.
    ///
    /// # Errors
    ///
    /// [`FixCall`](crate::ErrorKind::FixCall) if the table does not store its keys.
    pub fn write_key(&self, out: &mut Vec<u8>) -> Result<()> {
        whole_or_not(out, |out| {
            let key = &self.schema.codec.plan.key;
            if let [only] = key[..] {
                return self.write_plain(only, out).map(drop);
            }
            for (nth, &position) in key.iter().enumerate() {
                out.push(if nth == 0 { b'[' } else { b',' });
                self.with_cell(position, |data_type, cell| {
                    write_json(out, Value::decode(data_type, cell)?)
                })?;
            }
            out.push(b']');
            Ok(())
        })
    }

    #[inline]
    fn write_plain(&self, position: usize, out: &mut Vec<u8>) -> Result<bool> {
        self.with_cell(position, |data_type, cell| {
            match (data_type, cell) {
                (DataType::Null, _) | (_, None) => return Ok(false),
                (DataType::Text, Some(text)) => out.extend_from_slice(text),
                (_, Some(cell)) if write_common_number(out, data_type, cell) => {}
                _ => write_plain(out, Value::decode(data_type, cell)?)?,
            }
            Ok(true)
        })
    }

    fn write_object(
        &self,
        positions: impl Iterator<Item = Result<usize>>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let label = |column: &Column| {
            format!("{}:", serde_json::Value::from(column.name.as_str())).into_bytes()
        };
        let all = || self.schema.columns.iter().map(label).collect();
        let labels = self.schema.json_labels.get_or_init(all);
        whole_or_not(out, |out| {
            out.push(b'{');
            for (nth, position) in positions.enumerate() {
                let position = position?;
                out.extend((nth > 0).then_some(b','));
                out.extend_from_slice(&labels[position]);
                self.with_cell(position, |data_type, cell| {
                    write_json(out, Value::decode(data_type, cell)?)
                })?;
            }
            out.push(b'}');
            Ok(())
        })
    }

    /// Calls `read` with the type and the cell that the column at `position` had in the input.
    #[inline]
    fn with_cell<T>(
        &self,
        position: usize,
        read: impl FnOnce(&DataType, Option<&[u8]>) -> Result<T>,
    ) -> Result<T> {
        let linked;
        let cell = if self.schema.readable[position].is_some() {
            self.cell(position)?
        } else if self.schema.is_link(position) {
            linked = self.linked_cell(position, |position, place| self.key_at(position, place))?;
            linked.as_deref()
        } else {
            return Err(self.schema.not_stored(position));
        };
        read(&self.schema.columns[position].data_type, cell)
    }
}

#[inline]
fn whole_or_not<T>(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> Result<T>) -> Result<T> {
    let start = out.len();
    write(out).inspect_err(|_| out.truncate(start))
}
