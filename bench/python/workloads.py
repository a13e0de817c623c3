"""The two tables of the Python benchmark, whose rows are functions of their number."""

import numpy as np
import numpy.typing as npt
import pyarrow as pa

Numbers = npt.NDArray[np.uint64]

FEATURES = [f"f{nth}" for nth in range(10)]


def mix(numbers: Numbers, stream: int) -> Numbers:
    """A random-looking bijection for each `stream`, by the finaliser of SplitMix64."""
    x = numbers + np.uint64((stream + 1) * 0x9E3779B97F4A7C15 % 2**64)
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(x ^ x >> np.uint64(31))


def _hexadecimal(prefix: bytes, numbers: Numbers) -> list[bytes]:
    digits = np.frombuffer(numbers.astype(">u8").tobytes().hex().encode(), "S16")
    return list(np.char.add(prefix, digits).tolist())


def text_keys(numbers: Numbers) -> list[bytes]:
    return _hexadecimal(b"user:", mix(numbers, 0))


def text_values(numbers: Numbers) -> list[bytes]:
    return _hexadecimal(b"segment-", mix(numbers, 1))


def ids(numbers: Numbers) -> npt.NDArray[np.int64]:
    return mix(numbers, 2).view(np.int64)


def features(numbers: Numbers) -> npt.NDArray[np.float32]:
    columns = [(mix(numbers, 3 + nth) >> np.uint64(40)).astype(np.float32) for nth in range(10)]
    return np.stack(columns, axis=1) / np.float32(2**24)


def packed_ids(numbers: Numbers) -> list[bytes]:
    """The ids as the peers take them. Big-endian, so that they sort as `mix` does."""
    return list(mix(numbers, 2).astype(">u8").view("V8").tolist())


def packed_features(numbers: Numbers) -> list[bytes]:
    return list(features(numbers).view("V40").ravel().tolist())


def text_table(rows: int) -> pa.Table:
    numbers = np.arange(rows, dtype=np.uint64)
    columns = {"key": text_keys(numbers), "value": text_values(numbers)}
    return pa.table({name: pa.array(cells).cast(pa.string()) for name, cells in columns.items()})


def feature_table(rows: int) -> pa.Table:
    numbers = np.arange(rows, dtype=np.uint64)
    return pa.table({"id": ids(numbers)} | dict(zip(FEATURES, features(numbers).T, strict=True)))
