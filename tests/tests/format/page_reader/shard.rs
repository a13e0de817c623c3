//! "`meta.bin`" and "`data.bin`".

use std::ops::Range;
use std::path::Path;

use serde_json::Value;
use xxhash_rust::xxh3::xxh3_128;

use super::bytes::{Bytes, digest, little, number};
use super::{index, offsets};

/// The file `name` of a shard or codebook, checked against its description.
pub(super) fn file(root: &Path, described: &Value, name: &str) -> Vec<u8> {
    if described[name].is_null() {
        return vec![];
    }
    let id = described["meta"]["digest"].as_str().unwrap();
    let bytes = std::fs::read(root.join(format!("shards/{id}/{name}.bin"))).unwrap();
    assert_eq!(bytes.len(), number(&described[name]["bytes"]));
    assert_eq!(digest(&bytes), described[name]["digest"]);
    bytes
}

/// A stored key and its stored values.
pub(super) type Entry<'a> = (&'a [u8], Vec<&'a [u8]>);

pub(crate) struct Shard {
    pub header: Value,
    pub index: Vec<u8>,
    pub offsets: Vec<u8>,
    pub overflow: Vec<(usize, Vec<u8>)>,
    data: Vec<u8>,
    pub(super) keys: usize,
    pub(super) block_keys: usize,
    /// The size of the nulls in a stored value.
    pub(super) nulls_size: usize,
    kind: String,
    list: bool,
}

impl Shard {
    pub(super) fn open(root: &Path, plan: &Value, described: &Value, nulls_size: usize) -> Self {
        let [meta, index, offsets, data] =
            ["meta", "index", "offsets", "data"].map(|name| file(root, described, name));
        let mut meta = Bytes(meta.strip_prefix(b"KEYSHIPS").unwrap());
        let header_size = little(meta.take(4)) as usize;
        let header: Value = serde_json::from_slice(meta.take(header_size)).unwrap();
        assert_eq!(header["format"], if plan["compress_level"] == "max" { 2 } else { 1 });
        for name in ["rows", "keys", "data", "index", "offsets"] {
            assert_eq!(header[name], described[name]);
        }
        for page in data.chunks(4096) {
            assert_eq!(meta.take(4), &xxh3_128(page).to_le_bytes()[..4]);
        }
        Self {
            overflow: meta.all(|meta| (meta.varint(), meta.string().to_vec())),
            keys: number(&header["keys"]),
            block_keys: number(&header["block_keys"]),
            nulls_size: if header["layout"]["has_nulls"] == true { nulls_size } else { 0 },
            kind: plan["index"].as_str().unwrap().to_owned(),
            list: plan["list"] == true,
            header,
            index,
            offsets,
            data,
        }
    }

    pub(super) fn blocks(&self) -> usize {
        self.keys.div_ceil(self.block_keys)
    }

    pub(super) fn candidates(&self, hash: u64) -> Range<usize> {
        match self.kind.as_str() {
            _ if self.keys == 0 => 0..0,
            "fast" => index::fast(&self.index, self.keys, hash),
            _ => index::counted(
                &self.index,
                self.keys,
                Some(self.block_keys).filter(|&n| n > 1),
                hash,
            ),
        }
    }

    pub(super) fn block(&self, i: usize) -> Vec<Entry<'_>> {
        let [start, end] = offsets::block(&self.header["spacing"], &self.offsets, self.blocks(), i);
        let mut bytes = Bytes(&self.data[start..end.min(self.data.len())]);
        let count = self.block_keys.min(self.keys - i * self.block_keys);
        let entries = (0..count).map(|_| self.entry(&mut bytes)).collect();
        assert!(bytes.0.is_empty(), "the entries fill their block");
        entries
    }

    fn entry<'a>(&self, bytes: &mut Bytes<'a>) -> Entry<'a> {
        let (layout, sparse) = (&self.header["layout"], self.kind == "sparse");
        let v = layout["value_bytes"].as_u64().map(|size| size as usize + self.nulls_size);
        let key = match (layout["key_bytes"].as_u64(), v) {
            (Some(size), _) => bytes.take(size as usize),
            (None, Some(v)) if !self.list && !sparse => bytes.take(bytes.0.len() - v),
            _ => bytes.string(),
        };
        let values = match (sparse, self.list, v) {
            (false, false, _) => vec![bytes.rest()],
            (false, true, Some(v @ 1..)) => bytes.rest().chunks(v).collect(),
            (false, true, _) => bytes.all(|bytes| bytes.item().unwrap()),
            (true, false, Some(v)) => vec![bytes.take(v)],
            (true, false, None) => vec![bytes.string()],
            (true, true, _) => bytes.items(),
        };
        (key, values)
    }
}
