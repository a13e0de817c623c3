"""No value that Python can pass makes keyship panic or crash: each argument gets each of these."""

import contextlib
import datetime
import decimal
import typing
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from conftest import user_rows
from test_types import COLUMNS, NO_KEYS

import keyship


class Raises:
    def fail(self, *_):
        raise ZeroDivisionError

    __index__ = __iter__ = __len__ = __repr__ = __fspath__ = __bool__ = fail


class Exports:
    def __init__(self, result):
        self.__arrow_c_stream__ = lambda requested_schema=None: result


class ExportsArray:
    def __init__(self, result):
        self.__arrow_c_array__ = lambda requested_schema=None: result


class LongerThanItIs(list):
    def __len__(self):
        return 2


def odd_values():
    nested = []
    nested.append(nested)
    return [
        *(None, True, -1, 0, 2**31, 2**63, 2**64 - 1, 2**64, -(10**5000), 1e300, float("nan"), 1j),
        *(
            "",
            "\0",
            "\ud800",
            "é" * 300,
            "--help",
            "x://",
            b"",
            b"\xff",
            bytearray(2),
            Path("\udcff"),
        ),
        *((), (None,), ((1,),), [[]], [None], ["id", "id"], {}, {1: 2}, nested, LongerThanItIs()),
        *(object(), int, Raises(), [Raises()], memoryview(b"abcd")[::2], range(3)),
        *(decimal.Decimal("sNaN"), decimal.Decimal("-1e-999999"), decimal.Decimal("9" * 76)),
        *(datetime.datetime.min, datetime.timedelta.max, datetime.timedelta.min, datetime.time()),
        *(pd.NA, pd.NaT, pd.Timestamp.max, pd.Timedelta.min, pd.DataFrame(), pd.Series([{}, 1])),
        *(np.array(1), np.array("a"), np.zeros((0, 2)), np.zeros((2, 2), int), np.ma.masked),
        *(
            np.datetime64(2**62, "Y"),
            np.timedelta64(1, "M"),
            np.zeros(1, "i4,i4"),
            np.uint64(2**63),
        ),
        *(np.frombuffer(bytes(17), "i8", offset=1), np.broadcast_to(1, 3), np.zeros(2, "M8[s]")),
        *(
            pa.nulls(2),
            pa.array([[1]]),
            pa.array([{}]),
            pa.table({}),
            pa.scalar([1]),
            pl.Series([None]),
        ),
        pa.DictionaryArray.from_arrays(pa.array([None], pa.int8()), pa.array([], pa.int64())),
        *(
            Exports(None),
            Exports(pa.int8().__arrow_c_schema__()),
            Exports(user_rows().__arrow_c_stream__()),
        ),
        *(ExportsArray(()), ExportsArray((1, 2)), ExportsArray(pa.array([1]).__arrow_c_array__())),
    ]


def survives(*calls):
    for value in odd_values():
        for call in calls:
            # A panic is no `Exception`, so it fails the test.
            with contextlib.suppress(Exception):
                call(value)


@pytest.fixture(autouse=True)
def no_thread_panics(capfd):
    yield
    assert "panicked" not in capfd.readouterr().err


@pytest.mark.parametrize("name", [*sorted(COLUMNS.keys() - NO_KEYS), "id,text"])
def test_as_a_key_of_any_type(name):
    rows = pa.table({"id": [0, 1], "n": [1, 2]} | {c: COLUMNS[c][:2] for c in name.split(",")[-1:]})
    keyship.build(rows, key=name, to="table", also_by="n")
    table = keyship.open("table")
    survives(
        table.get,
        table.__contains__,
        table.shard_of,
        table.get_many,
        lambda key: table.take([key]),
        lambda key: table.get((key, key)),
        lambda key: table.get_by("n", key),
        lambda keys: table.to_numpy(keys, "n"),
    )
    for column in COLUMNS.values():
        with contextlib.suppress(TypeError):
            table.take(column)
    assert sorted(table.column("n").values()) == [1, 2]


def test_as_any_other_argument_of_a_table(users):
    survives(
        users.column,
        users.__eq__,
        users.__arrow_c_stream__,
        lambda columns: pa.table(users.scan(columns)),
        lambda columns: pa.table(users.take([1], columns)),
        lambda columns: users.to_numpy([1], columns),
        lambda dtype: users.to_numpy([1], "spend", dtype=dtype),
        lambda fill: users.to_numpy([-1], "spend", fill=fill),
        lambda column: users.get_by(column, 1),
        lambda column: users.follow(1, column),
    )
    assert users[1]["id"] == 1


def with_keyword(call, name, *arguments, **others):
    return lambda value: call(*arguments, **others | {name: value})


def test_as_an_argument_of_a_job(users):
    rows = user_rows(count=2)
    survives(lambda source: keyship.build(source, key="id", to="table"))
    # `hosts` is left out, since its values are addresses to connect to.
    for name in typing.get_type_hints(keyship.BuildOptions).keys() - {"hosts"}:
        survives(with_keyword(keyship.build, name, rows, key="id", to="users"))
    for name in ("op_column", "sequence", "config", "progress", "on_version"):
        survives(with_keyword(keyship.update, name, "users", rows))
    assert keyship.verify("users")["versions"] >= 1


def test_as_an_argument_of_any_other_call(users):
    def replica(**options):
        keyship.Replica(**options).close()

    survives(keyship.open, keyship.info, keyship.verify, lambda to: keyship.diff("users", 1, to))
    for call, names in {
        keyship.open: "version hot_keys resident settings",
        keyship.info: "version",
        keyship.rollback: "version hold",
        keyship.gc: "keep grace",
    }.items():
        survives(*(with_keyword(call, name, "users") for name in names.split()))
    for name in "table poll_interval pin shards hot_keys rate_limit validate on_swap".split():
        survives(with_keyword(replica, name, table="users", cache_dir="cache"))
    assert keyship.open("users") == users
