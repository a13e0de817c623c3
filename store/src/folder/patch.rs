//! Applies and checks patch files. [`keyship_artifacts::patch`] describes them.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use keyship_artifacts::manifest::ShardInfo;
use keyship_artifacts::patch::{
    ENCODER, EditReader, Header, Patched, WINDOW_LOG, can_patch, damaged,
};
use keyship_artifacts::shard::{TableCodec, write_shard};
use keyship_artifacts::{Error, ErrorKind, Result};

use super::{FolderSink, MappedShard};

/// Writes shard `number` of `codec` into the empty `folder`, from `old` and the file `patch`.
///
/// It succeeds only with the shard that the patch names; the caller checks that this is the one
/// it wants. After an error the folder may hold files, and the whole shard is the way on.
pub fn apply(
    old: &MappedShard,
    patch: &Path,
    codec: &TableCodec,
    number: u32,
    folder: &Path,
) -> Result<ShardInfo> {
    let (header, _) = open(patch, patch.display().to_string())?;
    if header.encoder != ENCODER {
        let (patch, encoder) = (patch.display(), header.encoder);
        return Err(Error::new(
            ErrorKind::Upgrade,
            format_args!(
                "{patch}: made for shard encoder {encoder}, but this release has {ENCODER}; use one release of keyship to write and to read"
            ),
        ));
    }
    if !can_patch(&old.shard.directory().codec().plan, &codec.plan) {
        return Err(damaged(patch.display(), "it is for a table with other columns or shards"));
    }
    let open = || Ok((old.cursor()?, open(patch, patch.display().to_string())?.1));
    let mut rows = Patched { open, list: codec.plan.list };
    let made = write_shard(codec, number, &mut rows, &mut FolderSink::new(folder, true));
    old.release();
    let made = made?;
    if made.id() != header.to {
        return Err(damaged(patch.display(), "it does not make the shard that it names"));
    }
    Ok(made)
}

/// Reads the file `patch` to its end, and returns its header. Errors call it `name`.
pub fn check(patch: &Path, name: String) -> Result<Header> {
    let (header, edits) = open(patch, name)?;
    edits.check().map(|()| header)
}

fn open(patch: &Path, name: String) -> Result<(Header, EditReader<impl BufRead + use<>>)> {
    let failed = |error: io::Error| match error.kind() {
        io::ErrorKind::UnexpectedEof => damaged(&name, "it is cut short"),
        _ => Error::io(&name, &error),
    };
    let (mut file, mut header) = (File::open(patch).map_err(failed)?, [0; Header::BYTES]);
    file.read_exact(&mut header).map_err(failed)?;
    let header = Header::decode(&header, &name)?;
    let mut frame = zstd::Decoder::new(file).map_err(failed)?;
    frame.window_log_max(WINDOW_LOG).map_err(failed)?;
    Ok((header, EditReader::new(BufReader::with_capacity(64 << 10, frame), name)))
}
