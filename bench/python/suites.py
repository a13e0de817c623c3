"""What is timed. Contenders take turns within each round, and every answer is checked."""

import contextlib
import functools
import gc
import shutil
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import peers
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import workloads
from workloads import FEATURES, Numbers

import keyship

# Gets the numbers of the rows to ask for, and returns the seconds that they took.
Contender = Callable[[Numbers], float]
# For each table: the stream that its keys are mixed with, then its keys and values as bytes.
TABLES = {
    "text": (0, workloads.text_keys, workloads.text_values),
    "features": (2, workloads.packed_ids, workloads.packed_features),
}
MATRIX_KEYS = 1000
TAKE_KEYS = 10_000


@dataclass
class Bench:
    rows: int
    rounds: int
    work: Path
    peer_names: list[str]

    def pairs(self, table: str) -> peers.Pairs:
        """The rows in the order of their keys, which is what the peers load best."""
        stream, keys, values = TABLES[table]
        numbers = np.argsort(workloads.mix(np.arange(self.rows, dtype=np.uint64), stream))
        for some in np.array_split(numbers.astype(np.uint64), 100):
            yield from zip(keys(some), values(some), strict=True)

    def folder(self, name: str, fill: Callable[[Path], object]) -> Path:
        """A folder that is filled once, and kept between runs."""
        folder, done = self.work / name, self.work / f"{name}.done"
        if not done.exists():
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)
            fill(folder)
            done.touch()
        return folder

    def peer_folder(self, peer: str, table: str) -> Path:
        fill = peers.STORES[peer][0]
        return self.folder(f"{table}-{peer}", lambda folder: fill(folder, self.pairs(table)))

    def keyship_folder(self, table: str) -> Path:
        make = workloads.text_table if table == "text" else workloads.feature_table
        key = "key" if table == "text" else "id"
        return self.folder(
            f"{table}-keyship", lambda to: keyship.build(make(self.rows), key=key, to=to)
        )

    def parquet(self) -> Path:
        def write(folder: Path) -> None:
            pq.write_table(workloads.feature_table(self.rows), folder / "rows.parquet")

        return self.folder("features-parquet", write) / "rows.parquet"

    def prepare(self) -> None:
        self.parquet()
        for table in TABLES:
            self.keyship_folder(table)
            for peer in set(self.peer_names) & set(peers.STORES):
                self.peer_folder(peer, table)

    def open(self, table: str) -> keyship.Table:
        opened = keyship.open(self.keyship_folder(table))
        opened.warm()
        return opened

    @contextlib.contextmanager
    def readers(self, table: str) -> Iterator[dict[str, peers.Reader]]:
        def read(peer: str) -> Any:
            if peer == "dict":
                return peers.read_dict(self.pairs(table))
            return peers.STORES[peer][1](self.peer_folder(peer, table))

        with contextlib.ExitStack() as stack:
            yield {peer: stack.enter_context(read(peer)) for peer in self.peer_names}

    def race(self, contenders: dict[str, Contender], keys: int) -> dict[str, float]:
        """The median seconds of each contender. Each gets random rows of its own in each round."""
        random = np.random.default_rng(1)
        samples: dict[str, list[float]] = {name: [] for name in contenders}
        gc.disable()
        for _ in range(self.rounds):
            for name, contender in contenders.items():
                samples[name].append(contender(random.integers(self.rows, size=keys, dtype="u8")))
        gc.enable()
        return {name: statistics.median(seconds) for name, seconds in samples.items()}


def check(is_right: object) -> None:
    if not is_right:
        raise RuntimeError("a store gave a wrong answer")


def one_value(bench: Bench) -> dict[str, float]:
    """Seconds a lookup, with the loop that calls it."""

    def loop(get: Callable[[Any], Any], is_text: bool, share: int, numbers: Numbers) -> float:
        numbers = numbers[: max(len(numbers) // share, 1)]
        keys: list[Any] = workloads.text_keys(numbers)
        values: list[Any] = workloads.text_values(numbers[:100])
        if is_text:
            keys, values = [key.decode() for key in keys], [value.decode() for value in values]
        started = time.perf_counter()
        for key in keys:
            get(key)
        seconds = time.perf_counter() - started
        answers = [got["value"] if isinstance(got, dict) else got for got in map(get, keys[:100])]
        check(answers == values)
        return seconds / len(keys)

    table = bench.open("text")
    contenders: dict[str, Contender] = {
        "keyship": functools.partial(loop, table.column("value").get, True, 1),
        "keyship, the row as a dict": functools.partial(loop, table.get, True, 1),
    }
    with bench.readers("text") as readers:
        for name, reader in readers.items():
            # The slow ones get fewer keys.
            share = {"py-lmdb": 1, "dict": 1, "Redis": 100}.get(name, 10)
            contenders[name] = functools.partial(loop, reader.get, False, share)
        return bench.race(contenders, min(bench.rows, 200_000))


def matrix(bench: Bench, requests_a_turn: int) -> dict[str, float]:
    """Seconds a matrix of 1,000 keys and 10 columns."""

    def loop(
        encode: Callable[[Numbers], Any], get: Callable[[Any], Any], numbers: Numbers
    ) -> float:
        requests = [encode(some) for some in numbers.reshape(-1, MATRIX_KEYS)]
        started = time.perf_counter()
        for keys in requests:
            answer = get(keys)
        seconds = time.perf_counter() - started
        check(np.array_equal(answer, workloads.features(numbers[-MATRIX_KEYS:])))
        return seconds / len(requests)

    def unpacked(get_many: peers.GetMany) -> Callable[[Any], Any]:
        return lambda keys: np.frombuffer(b"".join(get_many(keys)), np.float32).reshape(-1, 10)

    get = functools.partial(bench.open("features").to_numpy, columns=FEATURES)
    contenders: dict[str, Contender] = {
        "keyship": functools.partial(loop, workloads.ids, get),
        "keyship, keys in a list": functools.partial(
            loop, lambda n: workloads.ids(n).tolist(), get
        ),
    }
    with bench.readers("features") as readers:
        for name, reader in readers.items():
            for way, get_many in reader.get_many.items():
                contender = functools.partial(loop, workloads.packed_ids, unpacked(get_many))
                contenders[f"{name}, {way}"] = contender
        return bench.race(contenders, MATRIX_KEYS * min(requests_a_turn, bench.rows // MATRIX_KEYS))


def threads(bench: Bench) -> dict[str, float]:
    """Seconds a key of `take`, over all threads."""
    table = bench.open("features")

    def take_all(requests: list[Any]) -> Any:
        for keys in requests:
            answer = table.take(keys, FEATURES)
        return answer

    def run(count: int, numbers: Numbers) -> float:
        requests = list(workloads.ids(numbers).reshape(-1, TAKE_KEYS))
        with ThreadPoolExecutor(count) as pool:
            started = time.perf_counter()
            answers = list(pool.map(take_all, [requests[nth::count] for nth in range(count)]))
            seconds = time.perf_counter() - started
        expected = workloads.features(numbers[-TAKE_KEYS:])[:, 9]
        check(np.array_equal(pa.table(answers[-1])["f9"], expected))
        return seconds / len(numbers)

    contenders: dict[str, Contender] = {
        "one thread": functools.partial(run, 1),
        "two threads": functools.partial(run, 2),
    }
    return bench.race(contenders, 2 * TAKE_KEYS * max(bench.rows // 50_000, 1))


def builds(bench: Bench) -> dict[str, float]:
    """Seconds a build of the table of features."""
    path, digests = bench.parquet(), set()
    arrow = pq.read_table(path)
    sources = {
        "its Parquet file": path,
        "a pandas frame": arrow.to_pandas(),
        "a polars frame": pl.from_arrow(arrow),
        "a pyarrow table": arrow,
    }

    def run(source: Any, _: Numbers) -> float:
        to = bench.work / "built"
        shutil.rmtree(to, ignore_errors=True)
        started = time.perf_counter()
        digests.add(keyship.build(source, key="id", to=to, progress=False)["digest"])
        seconds = time.perf_counter() - started
        shutil.rmtree(to)
        check(len(digests) == 1)
        return seconds

    return bench.race({name: functools.partial(run, rows) for name, rows in sources.items()}, 0)


def burst(bench: Bench) -> dict[str, float]:
    """Short turns, so that each store starts with the processor's caches full of another's data."""
    return matrix(bench, 50)


def steady(bench: Bench) -> dict[str, float]:
    """Long turns, for the peers that have a target."""
    names = [name for name in bench.peer_names if name in ("py-lmdb", "Redis")]
    return matrix(replace(bench, peer_names=names), 300)


SUITES = {
    "value": one_value,
    "matrix": burst,
    "steady": steady,
    "threads": threads,
    "build": builds,
}
