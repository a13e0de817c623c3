"""Every type, through each of the four libraries and back."""

from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import command

import keyship

MOMENT = datetime(2024, 3, 31, 1, 30, 5)
POINT = pa.struct([("x", pa.float64()), ("on", pa.date32()), ("tags", pa.list_(pa.string()))])


def integers(kind):
    limits = np.iinfo(kind)
    return pa.array([int(limits.min), int(limits.max), None], pa.from_numpy_dtype(kind))


COLUMNS = {
    "null": pa.nulls(3),
    "bool": pa.array([True, False, None]),
    **{
        f"{sign}int{bits}": integers(f"{sign}int{bits}")
        for sign in ("", "u")
        for bits in (8, 16, 32, 64)
    },
    "float16": pa.array(np.array([1.5, -65504, 0], "f2"), mask=np.array([False, False, True])),
    "float32": pa.array([0.1, float("inf"), None], pa.float32()),
    "float64": pa.array([0.1, -1e308, None]),
    "decimal9": pa.array([Decimal("-12.50"), Decimal("0.00"), None], pa.decimal128(9, 2)),
    "decimal38": pa.array(
        [Decimal("9" * 28 + ".0123456789"), Decimal(1), None], pa.decimal128(38, 10)
    ),
    "decimal76": pa.array([Decimal("-" + "9" * 70 + ".5"), Decimal(1), None], pa.decimal256(76, 1)),
    "date": pa.array([date.min, date.max, None]),
    "time_ms": pa.array([time(0, 0), time(23, 59, 59, 999000), None], pa.time32("ms")),
    "time_us": pa.array([time(0, 0), time(23, 59, 59, 999999), None], pa.time64("us")),
    "time_ns": pa.array([time(0, 0), time(23, 59, 59, 999999), None], pa.time64("ns")),
    "timestamp_s": pa.array([MOMENT, datetime(1900, 1, 1), None], pa.timestamp("s")),
    "timestamp_us": pa.array([datetime.min, datetime.max, None], pa.timestamp("us")),
    "timestamp_ns": pa.array([1_700_000_000_123_456_789, -1, None], pa.timestamp("ns")),
    "utc": pa.array([MOMENT.replace(tzinfo=UTC), 0, None], pa.timestamp("ms", "UTC")),
    "berlin": pa.array([1_729_992_600_000_000, 0, None], pa.timestamp("us", "Europe/Berlin")),
    "berlin_ns": pa.array(
        [1_729_992_600_000_000_001, 0, None], pa.timestamp("ns", "Europe/Berlin")
    ),
    "offset": pa.array([1_700_000_000_000_000, -1, None], pa.timestamp("us", "-03:30")),
    "duration_ms": pa.array(
        [timedelta(days=-3, milliseconds=1), timedelta(), None], pa.duration("ms")
    ),
    "duration_ns": pa.array([1, -1_000_000_001, None], pa.duration("ns")),
    "interval": pa.array([(1, 2, 3000), (-1, 0, 0), None], pa.month_day_nano_interval()),
    "text": pa.array(["Grüße, 世界 \0 and more than a view holds inline", "", None]),
    "binary": pa.array([b"\xff\0", b"", None]),
    "fixed": pa.array([b"abc", b"\0\0\0", None], pa.binary(3)),
    "list": pa.array([[1, None, 3], [], None]),
    "lists": pa.array([[["a"], None, []], [], None]),
    "struct": pa.array([{"x": 1.5, "on": date(2024, 2, 29), "tags": ["a"]}, {}, None], POINT),
    "map": pa.array([[("a", 1), ("b", None)], [], None], pa.map_(pa.string(), pa.int64())),
}
# What the library itself cannot hold.
LACKS = {
    "pyarrow": set(),
    "pandas": set(),
    "polars": {"decimal76", "interval", "offset"},
    "duckdb": {"decimal76", "float16"},
}
INTO = {
    "pyarrow": pa.table,
    "pandas": lambda rows: pa.table(rows).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "duckdb": lambda rows: duckdb.connect().from_arrow(rows),
}
NO_KEYS = {"null", "interval", "list", "lists", "struct", "map", "float16", "float32", "float64"}


def every_type(leave_out=()):
    return pa.table({"id": [0, 1, 2]} | COLUMNS).drop_columns(list(leave_out))


def by_id(rows):
    return sorted(pa.table(rows).to_pylist(), key=lambda row: row["id"])


@pytest.mark.parametrize("library", INTO)
def test_every_type_goes_through_a_library_and_back(library):
    frame = INTO[library](every_type(LACKS[library]))
    expected = by_id(frame)
    keyship.build(frame, key="id", to="table")
    table = keyship.open("table")
    assert [table[id] for id in range(3)] == expected
    assert by_id(INTO[library](table.scan())) == expected
    assert by_id(INTO[library](table.take([2, 0, 1]))) == expected


@pytest.mark.parametrize("compress", [False, True])
def test_values_are_the_very_objects_that_pyarrow_gives(opened, compress):
    table = opened(every_type(), key="id", compress=compress)
    for name, column in COLUMNS.items():
        for ours, theirs in zip(
            table.column(name).get_many(range(3)), column.to_pylist(), strict=True
        ):
            assert ours == theirs, name
            if name != "interval":
                assert (type(ours), str(ours)) == (type(theirs), str(theirs)), name
    assert table[0]["interval"] == keyship.Interval(months=1, days=2, nanoseconds=3000)
    assert pa.table(table.take([0, 1, 2])).equals(every_type())


@pytest.mark.parametrize("name", sorted(COLUMNS.keys() - NO_KEYS))
def test_a_key_of_each_type_is_found_listed_and_taken(name):
    keys = COLUMNS[name][:2]
    keyship.build(pa.table({"key": keys, "id": [0, 1]}), key="key", to="table")
    ids = keyship.open("table").column("id")
    assert dict(ids) == dict(ids.items()) == dict(zip(keys.to_pylist(), [0, 1], strict=True))
    for many in (COLUMNS[name], COLUMNS[name].to_pylist(), list(COLUMNS[name])):
        assert ids.get_many(many) == [0, 1, None]


def test_a_frame_of_numpy_types_reads_as_pyarrow_reads_it():
    frame = pd.DataFrame(
        {
            "id": [0, 1],
            "float": [np.nan, 1.5],
            "nullable": pd.array([None, 3], "Int16"),
            "text": ["a", None],
            "category": pd.Categorical(["x", None]),
            "when": pd.to_datetime(["2024-01-01 00:00:00.000000001", None]).tz_localize(
                "Asia/Tokyo"
            ),
            "span": pd.to_timedelta([1, None], "s"),
            "vector": [np.arange(2, dtype="f4"), np.ones(2, "f4")],
        }
    )
    keyship.build(frame, key="id", to="table")
    assert keyship.open("table").get_many([0, 1]) == pa.table(frame).to_pylist()


def test_every_layout_of_the_same_rows_gives_the_digest_of_their_parquet_file():
    count = 300
    texts = [
        None if n % 9 == 0 else f"text {n % 20} that no view holds inline" for n in range(count)
    ]
    plain = pa.table(
        {
            "id": range(count),
            "text": texts,
            "flag": [None if n % 5 == 0 else n % 3 == 0 for n in range(count)],
            "pair": [[n, -n] for n in range(count)],
            "nested": [None if n % 7 == 0 else {"n": n, "text": texts[n]} for n in range(count)],
        }
    )
    wanted = plain.slice(13, 250)
    pq.write_table(wanted, "rows.parquet")
    expected = keyship.build("rows.parquet", key="id", to="parquet")["digest"]

    def recast(text, pair):
        return plain.set_column(1, "text", text).set_column(3, "pair", pair).slice(13, 250)

    def pairs(kind):
        return pa.array(plain["pair"].to_pylist(), kind)

    sources = {
        "sliced": wanted,
        "large": recast(pa.array(texts, pa.large_string()), pairs(pa.large_list(pa.int64()))),
        "views": recast(pa.array(texts, pa.string_view()), pairs(pa.list_view(pa.int64()))),
        "dictionary": recast(pa.array(texts).dictionary_encode(), pairs(pa.list_(pa.int64(), 2))),
        "chunked": pa.concat_tables([wanted[:0], wanted[100:], wanted[:3], wanted[3:100]]),
        "batch": wanted.to_batches()[0],
        "reader": wanted.to_reader(7),
        "pandas": plain.to_pandas(types_mapper=pd.ArrowDtype)[13:263],
        "polars": pl.from_arrow(plain)[13:263],
        "categorical": pl.from_arrow(wanted).with_columns(pl.col("text").cast(pl.Categorical)),
        "lazy": pl.scan_parquet("rows.parquet"),
        "duckdb": duckdb.connect().sql("FROM 'rows.parquet' ORDER BY id DESC"),
    }
    digests = {to: keyship.build(rows, key="id", to=to)["digest"] for to, rows in sources.items()}
    assert digests == dict.fromkeys(sources, expected)


def test_a_time_beyond_pythons_range_is_an_error_with_a_way_out():
    keyship.build(pa.table({"id": [1], "on": pa.array([2**30], pa.date32())}), key="id", to="table")
    table = keyship.open("table")
    with pytest.raises(keyship.FixCallError, match=r"take\(\)"):
        table[1]
    assert pa.table(table.take([1]))["on"].cast(pa.int32()).to_pylist() == [2**30]


def test_pyarrow_reads_an_export_as_the_rows_that_went_in():
    # Parquet has no unit of whole seconds, and no interval that pyarrow reads.
    for to, read, lacks in [
        ("out.arrow", lambda path: pa.ipc.open_file(path).read_all(), ()),
        ("out.parquet", pq.read_table, ("timestamp_s", "interval")),
    ]:
        rows = every_type(lacks)
        keyship.build(rows, key="id", to=f"{to}.table")
        assert command(f"scan {to}.table --to {to}").returncode == 0
        exported = read(to)
        assert exported.schema.types == rows.schema.types
        assert by_id(exported) == by_id(rows)
