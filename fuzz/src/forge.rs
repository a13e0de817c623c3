//! Makes stored files of a fuzzer's bytes, with every digest and checksum right.
//!
//! An input is *sections* with a mark between them, so that one can grow and leave the others be.
//!
//! ```text
//! codec   plan, as JSON | codebook
//! shard    header, as JSON | overflow | index | offsets | data
//! ```

use std::sync::Arc;

use keyship_artifacts::manifest::{Plan, ShardFile, ShardInfo};
use keyship_artifacts::shard::MemorySink;
use keyship_artifacts::shard::{Header, TableCodec};
use keyship_artifacts::{FileInfo, PAGE_BYTES, page_checksum};

pub(crate) const MARK: &[u8] = b"\x1e\xf5<>";

/// The sections that are left of an input. Past the last they are empty.
pub(crate) struct Sections<'a>(pub(crate) &'a [u8]);

impl<'a> Sections<'a> {
    pub(crate) fn take(&mut self) -> &'a [u8] {
        let rest = self.0;
        let end = (0..rest.len()).find(|&at| rest[at] == MARK[0] && rest[at..].starts_with(MARK));
        self.0 = end.map_or(&[], |end| &rest[end + MARK.len()..]);
        &rest[..end.unwrap_or(rest.len())]
    }

    /// Takes a codebook, and makes it that of `plan` if that has one.
    pub(crate) fn codebook(&mut self, plan: &mut Plan) -> &'a [u8] {
        let codebook = self.take();
        plan.codebook.iter_mut().for_each(|info| info.meta = FileInfo::of(codebook));
        codebook
    }

    pub(crate) fn codec(&mut self) -> Option<Arc<TableCodec>> {
        let mut plan: Plan = serde_json::from_slice(self.take()).ok()?;
        plan.check().ok()?;
        let codebook = self.codebook(&mut plan);
        TableCodec::new(plan, codebook, &"codebook").ok().map(Arc::new)
    }

    /// Takes a shard, and makes it number `number` of `plan`.
    pub(crate) fn shard(&mut self, plan: &Plan, number: u32) -> Option<(ShardInfo, MemorySink)> {
        let [header, overflow, index, offsets, data] = [(); 5].map(|()| self.take());
        let info = |file: &[u8]| (!file.is_empty()).then(|| FileInfo::of(file));
        let mut header: Header = serde_json::from_slice(header).ok()?;
        (header.plan, header.number) = (plan.fingerprint(), number);
        (header.index, header.offsets, header.data) = (info(index), info(offsets), info(data));
        let json = serde_json::to_vec(&header).ok()?;
        let mut meta = [b"KEYSHIPS", &(json.len() as u32).to_le_bytes()[..], &json].concat();
        meta.extend(data.chunks(PAGE_BYTES).flat_map(|page| page_checksum(page).to_le_bytes()));
        meta.extend(overflow);
        let files =
            ShardFile::ALL.into_iter().zip([data, index, offsets, &meta].map(<[u8]>::to_vec));
        let Header { rows, keys, index, offsets, data, .. } = header;
        let info = ShardInfo { rows, keys, meta: FileInfo::of(&meta), index, offsets, data };
        Some((info, MemorySink(files.collect())))
    }
}
