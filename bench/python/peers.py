"""The stores beside keyship, each filled and read in the quickest way that we know of.

Every peer holds bytes. It gets its keys already encoded, and its text is not decoded.
"""

import contextlib
import itertools
import shutil
import socket
import sqlite3
import subprocess
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lmdb
import redis
import rocksdict

Pairs = Iterator[tuple[bytes, bytes]]
GetMany = Callable[[list[bytes]], Any]


@dataclass
class Reader:
    get: Callable[[bytes], Any]
    # Ways to the values of many keys, in order, by their names.
    get_many: dict[str, GetMany]


def fill_lmdb(folder: Path, pairs: Pairs) -> None:
    with (
        lmdb.open(str(folder), map_size=2**36, sync=False) as store,
        store.begin(write=True) as txn,
    ):
        txn.cursor().putmulti(pairs, append=True)


@contextlib.contextmanager
def read_lmdb(folder: Path) -> Iterator[Reader]:
    with lmdb.open(str(folder), readonly=True, lock=False) as store, store.begin() as txn:
        cursor = txn.cursor()
        for _ in cursor.iternext(keys=False):  # maps every page
            pass
        ways: dict[str, GetMany] = {
            "get": lambda keys: map(txn.get, keys),
            "getmulti": lambda keys: [value for _, value in cursor.getmulti(keys)],
        }
        yield Reader(txn.get, ways)


def _rocksdb_options() -> rocksdict.Options:
    options, blocks = rocksdict.Options(raw_mode=True), rocksdict.BlockBasedOptions()
    blocks.set_block_cache(rocksdict.Cache(2 << 30))
    options.set_block_based_table_factory(blocks)
    options.set_compression_type(rocksdict.DBCompressionType.none())
    return options


def fill_rocksdict(folder: Path, pairs: Pairs) -> None:
    writer, file = rocksdict.SstFileWriter(_rocksdb_options()), folder / "rows.sst"
    writer.open(str(file))
    for key, value in pairs:
        writer[key] = value
    writer.finish()
    store = rocksdict.Rdict(str(folder / "db"), _rocksdb_options())
    store.ingest_external_file([str(file)])
    store.close()
    file.unlink()


@contextlib.contextmanager
def read_rocksdict(folder: Path) -> Iterator[Reader]:
    store: Any = rocksdict.Rdict(str(folder / "db"), _rocksdb_options())
    with contextlib.closing(store):
        for _ in store.keys():  # fills the block cache
            pass
        yield Reader(store.get, {"get of a list": store.get})


def fill_sqlite(folder: Path, pairs: Pairs) -> None:
    with contextlib.closing(sqlite3.connect(folder / "rows.db")) as store, store:
        store.execute("PRAGMA journal_mode = OFF")
        store.execute("CREATE TABLE rows (key BLOB PRIMARY KEY, value BLOB) WITHOUT ROWID")
        store.executemany("INSERT INTO rows VALUES (?, ?)", pairs)


@contextlib.contextmanager
def read_sqlite(folder: Path) -> Iterator[Reader]:
    address = f"{(folder / 'rows.db').absolute().as_uri()}?immutable=1"
    with contextlib.closing(sqlite3.connect(address, uri=True)) as store:
        store.execute(f"PRAGMA mmap_size = {2**31}")
        store.execute("SELECT sum(length(value)) FROM rows").fetchone()  # maps every page
        execute = store.cursor().execute

        def get(key: bytes) -> Any:
            return execute("SELECT value FROM rows WHERE key = ?", (key,)).fetchone()[0]

        def get_many(keys: list[bytes]) -> Any:
            query = f"SELECT key, value FROM rows WHERE key IN (?{',?' * (len(keys) - 1)})"
            return map(dict(execute(query, keys)).get, keys)

        yield Reader(get, {"IN": get_many})


@contextlib.contextmanager
def read_dict(pairs: Pairs) -> Iterator[Reader]:
    get = dict(pairs).get
    yield Reader(get, {"get": lambda keys: map(get, keys)})


@contextlib.contextmanager
def _redis_server(folder: Path) -> Iterator[Any]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    command += ["--rdbcompression", "no", "--dir", str(folder)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
        try:
            client, deadline = redis.Redis("127.0.0.1", port, socket_timeout=300), time.time() + 300
            while not _answers(client):
                if server.poll() is not None or time.time() > deadline:
                    raise RuntimeError("redis-server did not start")
                time.sleep(0.1)
            yield client
        finally:
            server.kill()


def _answers(client: Any) -> bool:
    try:
        return bool(client.ping())
    except redis.ConnectionError:
        return False


def fill_redis(folder: Path, pairs: Pairs) -> None:
    with _redis_server(folder) as client:
        while some := dict(itertools.islice(pairs, 10_000)):
            client.mset(some)
        client.save()


@contextlib.contextmanager
def read_redis(folder: Path) -> Iterator[Reader]:
    with _redis_server(folder) as client:
        yield Reader(client.get, {"MGET": client.mget})


Store = tuple[Callable[[Path, Pairs], None], Callable[[Path], Any]]

STORES: dict[str, Store] = {
    "py-lmdb": (fill_lmdb, read_lmdb),
    "rocksdict": (fill_rocksdict, read_rocksdict),
    "sqlite3": (fill_sqlite, read_sqlite),
}
if shutil.which("redis-server"):
    STORES["Redis"] = (fill_redis, read_redis)
