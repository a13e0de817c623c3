//! Divides `--memory` among linked tables, footers, readers and sorters, before any row is read.
//!
//! Sorters can always spill, so they get what the others leave. A reader that cannot hold all
//! columns at once takes a few at a time, and if it needs a lot for even one, fewer workers read.

use keyship_artifacts::manifest::{Manifest, ShardInfo};
use keyship_artifacts::{Error, Result};
use keyship_input::{Input, ReaderRoom, ReadingMemory};

use crate::dataflow::HostContext;
use crate::options::{READER_OVERHEAD, Resources, Size};

const MIB: u64 = 1 << 20;
/// Footers and linked tables of up to this size count as part of the program.
const UNCOUNTED_BYTES: u64 = 8 * MIB;
/// A budget that nobody chose is a quarter of the machine, and gives way up to this many times.
const DEFAULT_GIVES_WAY: u64 = 3;

/// Sets aside the memory that `input` and the `linked` bytes of other tables take on this host.
pub(super) fn divide(host: &HostContext, input: &Input, linked: u64) -> Result<()> {
    let resources = &host.resources;
    let enough = resources.spare_bytes().saturating_sub(linked) / resources.workers as u64 / 4;
    let reading = input.reading_memory(&input.own_splits(), enough.max(READER_OVERHEAD))?;
    let needs = Needs { linked, reading };
    let stretched = || {
        let larger = resources.with_memory(resources.asked_memory * DEFAULT_GIVES_WAY);
        needs.within(&larger).filter(|_| !resources.is_memory_chosen)
    };
    let shares = needs.within(resources).or_else(stretched);
    let Shares { reader_bytes, readers, set_aside } =
        shares.ok_or_else(|| needs.refusal(resources))?;
    resources.set_aside(set_aside);
    let scratch = resources.scratch.clone();
    input.limit_readers(ReaderRoom { bytes: reader_bytes, readers, scratch });
    Ok(())
}

/// The same for changes to `table`. They are mostly few, and touch little of a linked table, so
/// its size alone never refuses them.
pub(crate) fn divide_for_update(host: &HostContext, input: &Input, table: &Manifest) -> Result<()> {
    let linked: u64 = table.links.iter().map(|link| mapped_bytes(&link.manifest)).sum();
    divide(host, input, linked.min(host.resources.spare_bytes() / 2))
}

/// What comes into memory of a linked table as its keys are looked up.
pub(super) fn mapped_bytes(linked: &Manifest) -> u64 {
    linked.shards.iter().map(ShardInfo::bytes).fold(0, u64::saturating_add)
}

struct Needs {
    linked: u64,
    reading: ReadingMemory,
}

#[derive(Debug, PartialEq)]
struct Shares {
    reader_bytes: u64,
    /// How many workers may read at once.
    readers: usize,
    /// What the sorters lose.
    set_aside: u64,
}

impl Needs {
    fn within(&self, resources: &Resources) -> Option<Shares> {
        let ReadingMemory { footers, all_columns, one_column, .. } = self.reading;
        let workers = resources.workers as u64;
        let shared = self.linked.saturating_add(footers).saturating_sub(UNCOUNTED_BYTES);
        let for_readers = resources.spare_bytes().checked_sub(shared)? + workers * READER_OVERHEAD;
        let each = for_readers / workers;
        // More columns at a time would save a reader nothing, so the sorter gets half.
        let wanted = if all_columns <= each { all_columns } else { one_column.max(each / 2) };
        let reader_bytes = wanted.max(READER_OVERHEAD);
        let readers = workers.min(for_readers / reader_bytes);
        let set_aside = shared + (readers * reader_bytes).saturating_sub(workers * READER_OVERHEAD);
        (readers > 0).then_some(Shares { reader_bytes, readers: readers as usize, set_aside })
    }

    #[cold]
    fn refusal(&self, resources: &Resources) -> Error {
        let larger = |&bytes: &u64| (bytes + bytes / 32 + 1).checked_next_multiple_of(8 * MIB);
        let enough = std::iter::successors(Some(resources.asked_memory), larger)
            .take_while(|&bytes| bytes < 1 << 60)
            .find(|&bytes| self.within(&resources.with_memory(bytes)).is_some());
        let ReadingMemory { footers, one_column, ref largest_column, .. } = self.reading;
        let (cause, way_out) = match largest_column {
            Some(column) if one_column >= self.linked.max(footers) => (
                format!("{column}: reading it takes {} at a time", Size(one_column)),
                "write the file in smaller pages or batches",
            ),
            _ if self.linked >= footers => (
                format!("--link: the linked tables take {}", Size(self.linked)),
                "store the keys themselves",
            ),
            _ => (
                format!("the footers of the input take {}", Size(footers)),
                "write it in fewer, larger row groups",
            ),
        };
        Error::call(format_args!(
            "{cause}, for which {} of memory leaves no room; pass --memory {}MiB, or {way_out}",
            Size(resources.asked_memory),
            enough.unwrap_or(u64::MAX) / MIB
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::options::RunOptions;

    #[test]
    fn the_shares_never_add_up_to_more_than_the_budget_and_a_refusal_names_one_that_does() {
        let mut rng = fastrand::Rng::with_seed(5);
        let mut size = |bits: u32| rng.u64(..1 << bits) >> rng.u32(..12);
        let (mut refused, mut fewer_readers) = (0, 0);
        for round in 0..2000 {
            let workers = [None, Some(1), Some(2), Some(16)][round % 4];
            let with = |memory| {
                let options = RunOptions { memory: Some(memory), workers, ..RunOptions::default() };
                Resources::new(&options).unwrap()
            };
            let one_column = size(31);
            let reading = ReadingMemory {
                footers: size(28),
                all_columns: one_column + size(34),
                one_column,
                largest_column: Some("a column".into()),
            };
            let (needs, mut resources) =
                (Needs { linked: size(31), reading }, with(1024 * MIB + size(33)));
            if needs.within(&resources).is_none() {
                let message = needs.refusal(&resources).to_string();
                let named = message.split_once("--memory ").unwrap().1.split_once("MiB").unwrap().0;
                (resources, refused) = (with(named.parse::<u64>().unwrap() * MIB), refused + 1);
            }
            let Shares { reader_bytes, readers, set_aside } = needs.within(&resources).unwrap();
            resources.set_aside(set_aside);
            fewer_readers += usize::from(readers < resources.workers);
            let sorters = (resources.sorter_bytes() * resources.workers) as u64;
            let shared = needs.linked + needs.reading.footers;
            assert!(reader_bytes >= one_column);
            assert!(shared + sorters + readers as u64 * reader_bytes <= resources.memory);
        }
        assert!(refused > 50 && fewer_readers > 50, "{refused}, {fewer_readers}");
    }
}
