//! `--link`: stores another table's keys as their places in that table.
//!
//! The version that is linked to becomes part of the linking one: its shards are copied, and
//! its manifest is embedded. So the two cannot get out of step, whatever is synced or collected.

use std::path::Path;

use keyship_artifacts::manifest::{Attachment, Manifest};
use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::text::{describe_value, parse};
use keyship_artifacts::value::{Items, Value, push_list};
use keyship_artifacts::{Error, KeyHash, Result};
use keyship_store::folder::Access;
use keyship_store::{Store, block_on};

use crate::dataflow::Worker;
use crate::publish::Publisher;
use crate::stored::{StoredShard, load_codec};

/// Tables that link to each other would otherwise embed one more level with every build.
const MOST_LEVELS: usize = 4;

/// A linked column, and the version of the table that it links to.
pub(crate) struct Link {
    /// Its position in the plan.
    pub(crate) column: usize,
    pub(crate) manifest: Manifest,
    /// As the input has it.
    input: Column,
    key_type: DataType,
    place_bytes: usize,
    store: Store,
    shards: Vec<StoredShard>,
}

fn levels(manifest: &Manifest) -> usize {
    1 + manifest.links.iter().map(|link| levels(&link.manifest)).max().unwrap_or(0)
}

fn item_type(data_type: &DataType) -> &DataType {
    if let DataType::List(item) = data_type { item } else { data_type }
}

/// Whether its cells are plain integers, which convert between widths.
fn is_integer(data_type: &DataType) -> bool {
    use DataType::{Int8, Int16, Int32, Int64, UInt8, UInt16, UInt32, UInt64};
    matches!(data_type, Int8 | Int16 | Int32 | Int64 | UInt8 | UInt16 | UInt32 | UInt64)
}

impl Link {
    /// The newest version at `location`, if it can be linked to.
    pub(super) fn find(location: &str) -> Result<(Store, Manifest)> {
        let store = Store::open(location)?;
        let mut manifest = block_on(store.published(None))?.manifest;
        manifest.indexes.clear();
        let why = if manifest.plan.key.len() > 1 {
            "its key has several columns, and a link has one; link to a table with a single key"
        } else if manifest.plan.keyless.is_some() {
            "it is keyless, so it cannot say which keys it has; build it without --keyless"
        } else if manifest.overlay.is_some() {
            "it has an overlay, whose rows have no places to link to; run `keyship compact` on it first"
        } else if levels(&manifest) >= MOST_LEVELS {
            "its links lead through too many tables, as when two link to each other; break the chain"
        } else {
            return Ok((store, manifest));
        };
        Err(Error::call(format_args!("{store}: {why}")))
    }

    /// Links the column to `manifest`, whose shards are in `store`.
    pub(crate) fn to(
        store: Store,
        manifest: Manifest,
        column: usize,
        input: &Column,
        scratch: &Path,
    ) -> Result<Self> {
        let (plan, given) = (&manifest.plan, item_type(&input.data_type));
        let key_type = plan.columns[plan.key[0]].data_type.clone();
        if *given != key_type
            && *given != DataType::Text
            && !(is_integer(given) && is_integer(&key_type))
        {
            let found = &input.data_type;
            return Err(Error::call(format_args!(
                "the column is {found}, but the keys of {store} are {key_type}; give them one type"
            )));
        }
        let codec = load_codec(&store, plan, scratch)?;
        let open = |(number, info)| {
            StoredShard::open(&store, &codec, number, info, Access::Resident, scratch)
        };
        let shards = (0..).zip(&manifest.shards).map(open).collect::<Result<_>>()?;
        let place_bytes = manifest.place_type().width().unwrap_or(8);
        Ok(Self { column, manifest, input: input.clone(), key_type, place_bytes, store, shards })
    }

    /// What the linking table's manifest says of it.
    pub(super) fn attachment(&self) -> Attachment {
        Attachment { column: self.column, manifest: self.manifest.clone() }
    }

    /// The type of the column in the plan.
    pub(crate) fn stored_type(&self) -> DataType {
        let place = self.manifest.place_type();
        if let DataType::List(_) = self.input.data_type {
            DataType::List(Box::new(place))
        } else {
            place
        }
    }

    /// Sets `stored` to the stored form of an input's `cell`.
    pub(super) fn store(&self, cell: Option<&[u8]>, stored: &mut Option<Vec<u8>>) -> Result<()> {
        let mut out = stored.take().unwrap_or_default();
        out.clear();
        let Some(cell) = cell else { return Ok(()) };
        if let DataType::List(item_type) = &self.input.data_type {
            let mut items = Items::new(item_type, cell);
            let items = std::iter::from_fn(|| items.as_mut()?.next_cell());
            let places = items.map(|item| item?.map_or(Ok(None), |item| self.place(item)));
            let places = places.collect::<Result<Vec<_>>>()?;
            let cells =
                places.iter().map(|place| place.as_ref().map(|place| &place[..self.place_bytes]));
            push_list(&mut out, &self.manifest.place_type(), cells);
        } else {
            let Some(place) = self.place(cell)? else { return Ok(()) };
            out.extend_from_slice(&place[..self.place_bytes]);
        }
        *stored = Some(out);
        Ok(())
    }

    /// The place of the key `cell`. An empty text is null, unless the keys are text.
    fn place(&self, cell: &[u8]) -> Result<Option<[u8; 8]>> {
        let (given, mut converted) = (item_type(&self.input.data_type), Vec::new());
        let mut key = cell;
        if *given != self.key_type {
            let text = match Value::decode(given, Some(cell))? {
                Value::Text("") => return Ok(None),
                Value::Text(text) => text.to_owned(),
                number => describe_value(number),
            };
            parse(&self.key_type, &text, &mut converted).map_err(|_| self.dangling(cell))?;
            key = &converted;
        }
        let (plan, hash) = (&self.manifest.plan, KeyHash::of(key));
        let number = plan.routing.shard(key, hash, plan.shard_count);
        let entry = self.shards[number as usize].shard.get(hash, key)?;
        Ok(Some(plan.place(number, entry.ok_or_else(|| self.dangling(cell))?.rank).to_le_bytes()))
    }

    #[cold]
    fn dangling(&self, cell: &[u8]) -> Error {
        let key = Value::decode(item_type(&self.input.data_type), Some(cell)).map(describe_value);
        let (key, name, store) = (key.unwrap_or_default(), &self.input.name, &self.store);
        Error::input(format_args!(
            "column {name:?}: {key} is not a key of {store}; add it there, or drop it here"
        ))
    }

    /// Puts this worker's share of the linked shards into the linking table.
    pub(super) fn copy_shards(&self, worker: &Worker<'_>, publisher: &Publisher) -> Result<()> {
        let parts = self.manifest.parts();
        worker
            .own_shards(parts.len() as u32)
            .try_for_each(|nth| publisher.copy_shard(&self.store, parts[nth as usize]))
    }
}
