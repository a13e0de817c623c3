//! Opens the shards of a published table, wherever it is stored.

use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use keyship_artifacts::Result;
use keyship_artifacts::manifest::{Plan, ShardInfo};
use keyship_artifacts::shard::TableCodec;
use keyship_store::folder::{self, Access, MappedShard};
use keyship_store::{LocalShard, Store, block_on};

/// The codec of `plan`, with its codebook from `store`.
pub(crate) fn load_codec(store: &Store, plan: &Plan, scratch: &Path) -> Result<Arc<TableCodec>> {
    let codebook = plan
        .codebook
        .as_ref()
        .map(|info| block_on(store.local_shard(info, scratch)))
        .transpose()?;
    folder::load_codec(plan.clone(), codebook.as_ref().map(LocalShard::dir))
}

/// A mapped shard. If its table is not on this machine, it is a download that goes with it.
pub(crate) struct StoredShard {
    mapped: MappedShard,
    _files: Option<LocalShard>,
}

impl StoredShard {
    pub(crate) fn open(
        store: &Store,
        codec: &Arc<TableCodec>,
        number: u32,
        info: &ShardInfo,
        access: Access,
        scratch: &Path,
    ) -> Result<Self> {
        let files = block_on(store.local_shard(info, scratch))?;
        let mapped = MappedShard::open(Arc::clone(codec), number, info, files.dir(), access)?;
        Ok(Self { mapped, _files: Some(files) })
    }
}

/// For a shard that was just written, whose map outlives its files.
impl From<MappedShard> for StoredShard {
    fn from(mapped: MappedShard) -> Self {
        Self { mapped, _files: None }
    }
}

impl Deref for StoredShard {
    type Target = MappedShard;

    fn deref(&self) -> &MappedShard {
        &self.mapped
    }
}
