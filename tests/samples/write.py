"""Writes the small files in this folder, which no Rust crate of ours can write.

The input tests read them, and the fuzzer starts from them. Run it here, with pyarrow and polars.
"""

import base64

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyarrow.parquet.encryption as pe


class PlainKeys(pe.KmsClient):
    """Wraps a key by spelling it out, since the files hold no secret."""

    def __init__(self, _config: pe.KmsConnectionConfig) -> None:
        super().__init__()

    def wrap_key(self, key: bytes, _master: str) -> bytes:
        return base64.b64encode(key)

    def unwrap_key(self, wrapped: bytes, _master: str) -> bytes:
        return base64.b64decode(wrapped)


names = pa.array(["oak", None])
table = pa.table({"id": [1, 2], "name": names, "took": pa.array([90, 5], pa.duration("s"))})

with_bytes = table.replace_schema_metadata({b"pickle": b"\x80\x04\xff"})
pq.write_table(with_bytes, "bytes-in-metadata.parquet")
with pa.ipc.new_file("bytes-in-metadata.arrow", with_bytes.schema) as writer:
    writer.write(with_bytes)

for codec, new, path, layout in [
    ("lz4", pa.ipc.new_file, "lz4.feather", names.dictionary_encode()),
    ("zstd", pa.ipc.new_stream, "zstd.arrows", names.cast(pa.string_view())),
]:
    packed = table.set_column(1, "name", layout)
    with new(path, packed.schema, options=pa.ipc.IpcWriteOptions(compression=codec)) as writer:
        writer.write(packed)

wide = pl.DataFrame(table).insert_column(1, pl.Series("wide", [1 << 100, -1], pl.Int128))
wide.write_parquet("int128.parquet")
wide.write_ipc("int128.arrow")

keys = pe.EncryptionConfiguration("footer", column_keys={"key": ["name"]}, plaintext_footer=True)
encryption = pe.CryptoFactory(PlainKeys).file_encryption_properties(pe.KmsConnectionConfig(), keys)
pq.write_table(table, "encrypted-name.parquet", encryption_properties=encryption)
