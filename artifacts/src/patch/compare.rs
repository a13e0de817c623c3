//! Finds the edits between two shards in one pass over both.

use std::cmp::Ordering;
use std::io::Write;

use super::{Amendment, Cursor, EditWriter};
use crate::Result;
use crate::shard::Entry;

/// Writes the edits from `old` to `new`, whose plans passed [`can_patch`](super::can_patch).
/// It ends early if `edits` gives up.
pub fn compare<'a, I: Iterator<Item = Result<Entry<'a>>>>(
    mut old: Cursor<'a, I>,
    mut new: Cursor<'a, I>,
    edits: &mut EditWriter<impl Write>,
) -> Result<()> {
    while !edits.has_given_up() {
        edits.copy(old.pass_equal(&mut new)?);
        match old.compare(new.key()?)? {
            None => break,
            Some(Ordering::Less) => {
                edits.skip();
                old.advance()?;
            }
            Some(Ordering::Greater) => {
                edits.insert(new.key()?.unwrap_or_default().1);
                for stored in new.values() {
                    edits.row(new.value(stored)?);
                }
                edits.end_rows();
                new.advance()?;
            }
            Some(Ordering::Equal) => {
                let mut amendment = Amendment::new(&old);
                for stored in new.values() {
                    amendment.row(&mut old, new.value(stored)?, edits)?;
                }
                amendment.finish(edits);
                old.advance()?;
                new.advance()?;
            }
        }
    }
    Ok(())
}
