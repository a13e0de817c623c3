//! Sound inputs for each target, taken apart from the golden tables.

use std::fs;
use std::path::{Path, PathBuf};

use keyship_artifacts::compress::Pieces;
use keyship_artifacts::log::LogEntry;
use keyship_artifacts::manifest::{Manifest, Plan, ShardFile, ShardInfo};
use keyship_artifacts::patch::Header;
use keyship_artifacts::{PAGE_BYTES, Version, paths};
use keyship_reader::Table;
use keyship_reader::internal::records_of;

use crate::forge::MARK;

/// A version of a golden table.
struct Golden {
    root: PathBuf,
    entry: LogEntry,
    manifest: Manifest,
}

/// Every version of every golden table, each after the one before it.
fn golden() -> Vec<Golden> {
    let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/golden");
    let tables = ["format-1", "format-2"].map(|format| fs::read_dir(golden.join(format)).unwrap());
    let mut roots: Vec<_> =
        tables.into_iter().flatten().map(|table| table.unwrap().path()).collect();
    roots.sort();
    let open = |root: &PathBuf, version| {
        let entry = fs::read(root.join(paths::log_entry(version))).ok()?;
        let entry = LogEntry::decode(&entry, version, &root.display()).unwrap();
        let manifest = fs::read(root.join(paths::manifest(entry.manifest))).unwrap();
        let manifest = Manifest::decode(&manifest, entry.manifest, &root.display()).unwrap();
        Some(Golden { root: root.clone(), entry, manifest })
    };
    roots.iter().flat_map(|root| (1..).map_while(move |nth| open(root, Version(nth)))).collect()
}

impl Golden {
    fn file(&self, shard: &ShardInfo, file: ShardFile) -> Vec<u8> {
        let path = self.root.join(paths::shard_file(shard.id(), file));
        shard.file(file).map_or_else(Vec::new, |_| fs::read(path).unwrap())
    }

    fn codebook(&self, plan: &Plan) -> Vec<u8> {
        plan.codebook.as_ref().map_or_else(Vec::new, |info| self.file(info, ShardFile::Meta))
    }

    fn codec(&self) -> Vec<u8> {
        let plan = &self.manifest.plan;
        [serde_json::to_vec(plan).unwrap(), self.codebook(plan)].join(MARK)
    }

    fn shard(&self, shard: &ShardInfo) -> Vec<u8> {
        let [data, index, offsets, meta] = ShardFile::ALL.map(|file| self.file(shard, file));
        let (size, rest) = meta[8..].split_first_chunk().unwrap();
        let (header, rest) = rest.split_at(u32::from_le_bytes(*size) as usize);
        [header, &rest[4 * data.len().div_ceil(PAGE_BYTES)..], &index, &offsets, &data].join(MARK)
    }

    fn parts(&self, manifest: &Manifest) -> Vec<u8> {
        let mut parts = vec![self.codebook(&manifest.plan)];
        parts.extend(manifest.shards.iter().map(|shard| self.shard(shard)));
        parts.extend(
            manifest.indexes.iter().chain(&manifest.links).map(|it| self.parts(&it.manifest)),
        );
        let overlay = manifest.overlay.iter().flat_map(|overlay| overlay.tables());
        parts.extend(overlay.map(|table| self.parts(table)));
        parts.join(MARK)
    }
}

pub(crate) fn shards() -> Vec<Vec<u8>> {
    golden().iter().map(|it| [it.codec(), it.shard(&it.manifest.shards[0])].join(MARK)).collect()
}

pub(crate) fn tables() -> Vec<Vec<u8>> {
    let small = golden().into_iter().filter(|it| it.manifest.rows() < 700);
    small.map(|it| [it.manifest.encode(), it.parts(&it.manifest)].join(MARK)).collect()
}

pub(crate) fn rows() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for it in golden().iter().filter(|it| it.entry.version == Version(1)) {
        for row in Table::open(&it.root).unwrap().scan().take(3).map(Result::unwrap) {
            let (key, value) = records_of(&row);
            seeds.push([it.codec(), key, value].join(MARK));
        }
    }
    seeds
}

pub(crate) fn compressed_rows() -> Vec<Vec<u8>> {
    let is_packed = |plan: &Plan| plan.codebook.is_some() && plan.keyless.is_none();
    let seed = |it: &Golden| {
        let table = Table::options().version(it.entry.version.0).open(&it.root).unwrap();
        let records =
            table.scan().take(6).flat_map(|row| <[_; 2]>::from(records_of(&row.unwrap())));
        Vec::from_iter([it.codec()].into_iter().chain(records)).join(MARK)
    };
    golden().iter().filter(|it| is_packed(&it.manifest.plan)).map(seed).collect()
}

/// A text with pieces, bytes and copies, for each width of codes.
pub(crate) fn pieces() -> Vec<Vec<u8>> {
    let given = ["usr/share/", "doc", "a piece of all thirty-two bytes."];
    let text = format!("usr/share/doc/{}{}", given[2], "and again, ".repeat(12));
    let seed = |width: u8| {
        let filling = std::iter::repeat_n("filling", (256 << width) - 256);
        let (all, mut codes) = (given.into_iter().chain(filling).map(str::as_bytes), Vec::new());
        Pieces::new(all).unwrap().encode(text.as_bytes(), &mut codes);
        [&[width], given.join("\n").as_bytes(), MARK, &codes].concat()
    };
    (0..8).map(seed).collect()
}

pub(crate) fn manifests() -> Vec<Vec<u8>> {
    golden().iter().map(|it| it.manifest.encode()).collect()
}

pub(crate) fn log_entries() -> Vec<Vec<u8>> {
    golden().iter().map(|it| serde_json::to_vec(&it.entry).unwrap()).collect()
}

pub(crate) fn patches() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for [old, new] in golden().array_windows() {
        for patch in &new.entry.patches {
            // Those of an overlay are no different.
            let Some(shard) = old.manifest.shards.iter().find(|it| it.id() == patch.from) else {
                continue;
            };
            let file = fs::read(new.root.join(paths::patch(patch.from, patch.to))).unwrap();
            let (header, frame) = file.split_at(Header::BYTES);
            let edits = zstd::decode_all(frame).unwrap();
            seeds.push(
                [old.codec(), old.shard(shard), new.codec(), header.into(), edits].join(MARK),
            );
        }
    }
    seeds
}

pub(crate) fn input_files() -> Vec<Vec<u8>> {
    let event = r#"{"before":{"id":1},"after":{"id":2,"day":19753,"at":1706706300500,"price":"+x4=","times":[47100000000]},"op":"u","source":{"lsn":7}}"#;
    let schema = r#"{"fields":[{"field":"after","fields":[{"field":"at","name":"io.debezium.time.MicroTimestamp"},{"field":"price","name":"org.apache.kafka.connect.data.Decimal","parameters":{"scale":"2"}}]}]}"#;
    let events = format!("{event}\nnull\n{{\"schema\":{schema},\"payload\":{event}}}{event}\n");
    let files: [&[u8]; 10] = [
        include_bytes!("../../tests/samples/bytes-in-metadata.arrow"),
        include_bytes!("../../tests/samples/bytes-in-metadata.parquet"),
        include_bytes!("../../tests/samples/lz4.feather"),
        include_bytes!("../../tests/samples/zstd.arrows"),
        include_bytes!("../../tests/samples/int128.arrow"),
        include_bytes!("../../tests/samples/encrypted-name.parquet"),
        // Hadoop's Snappy and LZ4, each with one run of literal bytes.
        b"\0\0\0\x09\0\0\0\x0b\x09\x20id,a\n1,x\n",
        b"\0\0\0\x09\0\0\0\x0a\x90id,a\n1,x\n",
        b"id,n\n1,2.5\nid,n\n2,3\nTotal,5.5\n",
        events.as_bytes(),
    ];
    files.map(Vec::from).into()
}

pub(crate) fn texts() -> Vec<Vec<u8>> {
    let texts: [&[u8]; 7] = [
        b"1,\"a\\\"\n\\\\\"\n2,b\\\n\\,\\N\n\\.\n",
        b"id,name\n1,\"a,b\nc\"\n2,\"say \"\"hi\"\"\"\n\n3,5\"",
        b"\xef\xbb\xbfsep=;\r\nid;name\r\n1;\"x\r\ny\"\r\n;\r\n",
        b"A title\r\rid|name|size\r1|caf\xe9|2\r2|\"\r\"|3\r",
        b"id\tname\n1\t\"open\n2\tclosed\"\n",
        b"\xff\xfea\0,\0b\0\n\x001\0,\0\"\0\n\0\"\0\n\0",
        b"only\n\"\"\n\"\n\n\"\nlast\n",
    ];
    texts.map(Vec::from).into()
}

pub(crate) fn greetings() -> Vec<Vec<u8>> {
    vec![[&b"keyship\0\x02\0\0\0\x01\0\0\0\x03\0\0\0\x011.2"[..], &[0; 28], &[7; 32]].concat()]
}

pub(crate) fn redis_requests() -> Vec<Vec<u8>> {
    let requests = [
        "*2\r\n$3\r\nGET\r\n$2\r\n42\r\n*1\r\n$4\r\nPING\r\n",
        "*4\r\n$4\r\nMGET\r\n$0\r\n\r\n$4\r\n\r\n\r\n\r\n$12\r\nusers:123456\r\n*0\r\n*-1\r\n",
        "HGET \"a \\x41\\n\\\"\" 'it\\'s'\r\n\nPING\n*1\r\n$4\r\nQUIT\r\n",
    ];
    requests.map(Vec::from).into()
}
