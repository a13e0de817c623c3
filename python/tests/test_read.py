"""A table as a mapping, from its folder and over HTTP."""

import collections.abc
import enum
import pickle
import shutil
import uuid
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from conftest import publish, user_rows

import keyship

PRICES = {"shop": [1, 1, 2], "sku": ["a", "b", "a"], "price": [1.5, 2.5, None]}


def test_a_table_behaves_as_the_dict_of_its_rows(opened):
    table, model = opened(user_rows(), key="id"), {r["id"]: r for r in user_rows().to_pylist()}
    assert isinstance(table, collections.abc.Mapping)
    assert (table[42], table.get(42), 42 in table) == (model[42], model[42], True)
    assert (table.get(100), table.get(100, "none"), 100 in table) == (None, "none", False)
    assert (len(table), sorted(table), table.keys() & {1, -1}) == (100, sorted(model), {1})
    assert list(table.values()) == [model[key] for key in table]
    assert dict(table.items()) == model
    assert (table == model, table != model, table == {}, table == 3) == (True, False, False, False)
    assert table.get_many([3, -1, 3]) == [model[3], None, model[3]]
    with pytest.raises(KeyError) as raised:
        table[100]
    assert raised.value.args == (100,)
    with pytest.raises(TypeError):
        table[1] = {}


def test_a_column_is_a_mapping_to_one_value(opened):
    prices = opened(PRICES, key=["shop", "sku"]).column("price")
    assert isinstance(prices, collections.abc.Mapping)
    assert prices == {(1, "a"): 1.5, (1, "b"): 2.5, (2, "a"): None}
    assert (prices[1, "b"], prices.get((2, "a"), 0), prices.get((2, "b"), 0)) == (2.5, None, 0)
    assert (prices.name, len(prices), (2, "a") in prices) == ("price", 3, True)
    with pytest.raises(KeyError) as raised:
        prices[2, "b"]
    assert raised.value.args == ((2, "b"),)


def test_many_composite_keys_come_as_tuples_or_frames(opened):
    prices = opened(PRICES, key=["shop", "sku"]).column("price")
    frame = {"sku": ["b", "z", "a"], "other": [0, 0, 0], "shop": [1, 1, None]}
    tuples = [(1, "b"), [np.int8(1), "z"], (None, "a")]
    index = pd.MultiIndex.from_tuples([(1, "b"), (1, "z"), (3, "a")])
    for keys in (tuples, pa.table(frame), pl.DataFrame(frame), index, pd.Series(list(index))):
        assert prices.get_many(keys) == [2.5, None, None]
    for wrong in (1, (1,), (1, "a", 2), ("a", 1), "ab"):
        with pytest.raises(TypeError):
            prices[wrong]


def test_a_list_table_gives_each_key_its_rows_in_order(opened):
    table = opened(PRICES, key="shop", on_duplicate="list")
    assert [row["sku"] for row in table[1]] == ["a", "b"]
    assert table.column("sku") == {1: ["a", "b"], 2: ["a"]}
    assert (len(table), table.row_count, table.is_list, sorted(table)) == (2, 3, True, [1, 2])
    assert table.get_many([3, 2]) == [None, [{"shop": 2, "sku": "a", "price": None}]]
    assert pa.table(table.take([1, 3]))["sku"].to_pylist() == [["a", "b"], None]
    assert pa.table(table).num_rows == 3


def test_a_keyless_table_is_looked_up_but_not_listed(opened):
    table = opened(user_rows(), key="id", keyless=32, also_by="name")
    assert table.get_many([5, 500]) == [table[5], None] == [user_rows().to_pylist()[5], None]
    assert pa.table(table).column_names == ["name", "spend", "visits"]
    assert table.get_by("name", "user 5 in 1") == [
        {"name": "user 5 in 1", "spend": 5.5, "visits": 5}
    ]
    with pytest.raises(keyship.FixCallError, match="keyless"):
        list(table)


def test_rows_are_found_by_an_indexed_column(opened):
    table = opened(user_rows(), key="id", also_by=["visits"])
    assert sorted(row["id"] for row in table.get_by("visits", np.int8(6))) == list(range(6, 100, 7))
    assert table.get_by("visits", 7) == table.get_by("visits", None) == []
    with pytest.raises(TypeError):
        table.get_by("visits", "6")
    with pytest.raises(keyship.FixCallError, match="also_by"):
        table.get_by("name", "x")


def test_a_link_reads_as_its_keys_and_leads_to_its_rows(opened, users):
    rows = {"team": ["a", "b"], "lead": [1, None], "members": [[2, 3], []]}
    teams = opened(rows, key="team", link={"lead": "users", "members": Path("users")})
    assert teams.get_many(["a", "b"]) == pa.table(rows).to_pylist()
    assert teams["a"] == {"team": "a", "lead": 1, "members": [2, 3]}
    assert pa.table(teams.take(["a", "b"])).to_pydict() == rows
    assert teams.follow("a", "members") == [users[2], users[3]]
    assert teams.follow("b", "lead") == []
    with pytest.raises(KeyError):
        teams.follow("c", "lead")


class Number(enum.IntEnum):
    FIVE = 5


def test_numpy_and_arrow_scalars_are_keys(users):
    kinds = [np.int8, np.uint8, np.int32, np.int64, np.uint64, np.array, pa.scalar, Number]
    assert [users[kind(5)]["id"] for kind in kinds] == [5] * len(kinds)
    keyship.build(user_rows(), key="name", to="names")
    for kind in (np.str_, np.array, pa.scalar, str.encode):
        assert keyship.open("names")[kind("user 5 in 1")]["id"] == 5


@pytest.mark.parametrize(
    "key", ["5", b"5", 5.0, True, np.True_, np.float32(5), (5,), [5], object()]
)
def test_a_key_of_another_kind_is_a_type_error(users, key):
    calls = [users.__getitem__, users.get, users.__contains__, lambda key: users.take([1, key])]
    for call in calls:
        with pytest.raises(TypeError, match="'id' is int64") as raised:
            call(key)
        assert isinstance(raised.value, keyship.Error)


def test_a_key_that_the_column_cannot_hold_is_a_miss(users):
    misses = [2**63, 2**64 + 5, -(2**64) + 5, 10**5000, None, pd.NA, pd.NaT, np.ma.masked]
    assert [users.get(key) for key in misses] == users.get_many(misses) == [None] * len(misses)
    keyship.build(pa.table({"text": ["?", "\ufffd"]}), key="text", to="texts")
    assert keyship.open("texts").get_many(["\ud800", b"\xff", np.nan]) == [None] * 3


def test_times_decimals_and_uuids_are_found_by_any_equal_value():
    def table(keys):
        shutil.rmtree("table", ignore_errors=True)
        keyship.build(pa.table({"key": keys}), key="key", to="table")
        return keyship.open("table")

    noon = datetime(2024, 5, 1, 12)
    naive = table(pa.array([noon], pa.timestamp("ms")))
    assert all(key in naive for key in (noon, pd.Timestamp(noon), np.datetime64("2024-05-01T12")))
    late = [
        noon + timedelta(microseconds=1),
        pd.Timestamp(noon) + pd.Timedelta(1),
        np.datetime64("NaT", "s"),
    ]
    assert not any(key in naive for key in late)
    for keys in (
        np.array([noon], "M8[ns]"),
        pd.Series([noon]),
        pd.Index([noon]),
        pl.Series([noon]),
    ):
        assert naive.get_many(keys) == [{"key": noon}]
    for wrong in (noon.replace(tzinfo=UTC), noon.date(), 0):
        with pytest.raises(TypeError):
            naive.get(wrong)

    aware = table(pa.array([noon.replace(tzinfo=UTC)], pa.timestamp("ns", "Asia/Tokyo")))
    assert noon.replace(hour=14, tzinfo=timezone(timedelta(hours=2))) in aware
    assert datetime.max.replace(tzinfo=UTC) not in aware
    for wrong in ([noon], pa.array([noon])):
        with pytest.raises(TypeError):
            aware.get_many(wrong)

    days = table([date(2024, 5, 1)])
    keys = [np.datetime64("2024-05"), pd.Timestamp("2024-05-01"), noon]
    assert [key in days for key in keys] == [True, True, False]

    prices = table(pa.array([Decimal("3.00")], pa.decimal128(5, 2)))
    keys = [3, Decimal("3.000000"), Decimal("3.001"), Decimal("NaN"), Decimal("1e999999"), 10**80]
    assert [key in prices for key in keys] == [True, True, False, False, False, False]

    name = uuid.UUID(int=7)
    assert name in table([name.bytes])
    assert name in table([str(name)])


def test_many_keys_come_in_any_container(users):
    ids, wide = [5, 100, 7], np.array([[5, 0], [100, 0], [7, 0]])
    containers = [
        *(np.array(ids, kind) for kind in ("i1", "u2", "i4", "u4", "i8", "u8", ">i8", "O")),
        *(kind(ids) for kind in (tuple, iter, pd.Series, pd.Index, pl.Series, pa.array)),
        wide[:, 0],
        np.array(ids[::-1])[::-1],
        np.ma.array([5, 6, 7], mask=[False, True, False]),
        pd.Series([5, None, 7], dtype="Int64"),
        pa.array([0, 5, None, 7])[1:],
        pa.array([5, None, 7]).dictionary_encode(),
        pa.chunked_array([[5], [], [100, 7]]),
        pa.table({"id": ids}),
    ]
    for keys in containers:
        assert users.column("id").get_many(keys) == [5, None, 7], keys
    for none in ([], np.array([]), pa.array([]), pa.chunked_array([], pa.int64()), pl.Series([])):
        assert (users.get_many(none), pa.table(users.take(none)).shape) == ([], (0, 4))
    for wrong in (5, "57", np.array(5), wide, np.array([5.0]), pa.array(["5"]), np.array([True])):
        with pytest.raises(TypeError):
            users.get_many(wrong)


def test_many_text_keys_come_in_any_container():
    keyship.build(pa.table({"key": ["a", "é" * 20], "n": [1, 2]}), key="key", to="table")
    keys = ["é" * 20, "z", "a"]
    layouts = [pa.array(keys, kind) for kind in (pa.large_string(), pa.string_view(), pa.binary())]
    others = [np.array(keys), pd.Series(keys), pd.Categorical(keys), pl.Series(keys)]
    for many in (*layouts, *others, pl.Series(keys, dtype=pl.Categorical)):
        assert keyship.open("table").column("n").get_many(many) == [2, None, 1]


def test_take_has_a_row_for_each_key_and_can_be_read_twice(opened):
    taken = opened(user_rows(), key="id").take(np.array([7, -1, 7]), columns=["visits", "id"])
    expected = {"visits": [0, None, 0], "id": [7, None, 7]}
    assert pa.table(taken).to_pydict() == pl.DataFrame(taken).to_dict(as_series=False) == expected
    assert pd.DataFrame.from_arrow(taken).shape == (len(taken), 2) == (3, 2)
    assert pa.schema(taken) == pa.schema({"visits": pa.int32(), "id": pa.int64()})


def test_more_keys_than_one_batch_keep_their_order(users):
    keys = np.random.default_rng(1).integers(0, 110, 70_000)
    expected = [key if key < 100 else None for key in keys.tolist()]
    assert users.column("id").get_many(keys) == expected
    assert pa.table(users.take(keys, "id"))["id"].to_pylist() == expected
    assert np.array_equal(users.to_numpy(keys, "id", fill=-1)[:, 0], np.where(keys < 100, keys, -1))


def test_duckdb_and_polars_query_a_whole_table(opened):
    table = opened(user_rows(), key="id", shards=3)
    query = 'SELECT count(*), sum(a.visits) FROM "table" a JOIN "table" b USING (id)'
    assert duckdb.connect().sql(query).fetchall() == [(100, 295)]
    assert pl.DataFrame(table.scan()).sort("id").equals(pl.DataFrame(user_rows()))
    assert pa.table(table.scan(["spend"])).shape == (100, 1)


def test_a_misspelt_column_or_keyword_is_answered_with_the_nearest(users):
    calls = [users.column, users.scan, lambda c: users.take([1], [c]), lambda c: users.get_by(c, 1)]
    for call in calls:
        with pytest.raises(keyship.NotFoundError, match=r"^the table.*did you mean 'spend'\?$"):
            call("Spent")
    with pytest.raises(TypeError, match="did you mean 'columns'"):
        users.take([1], colums=["id"])
    with pytest.raises(TypeError, match="did you mean 'fill'"):
        users.to_numpy([1], fil=0)
    with pytest.raises(TypeError, match="did you mean 'version'"):
        keyship.open("users", verison=1)


def test_a_table_says_what_it_is(users, web):
    columns = "(id: int64) -> (name: text, spend: float32, visits: int32)"
    assert (
        repr(users)
        == f"<keyship.Table {str(Path.cwd() / 'users')!r} version 1, 100 keys: {columns}>"
    )
    assert repr(users.column("name")).startswith("<keyship.Column 'name': text, of ")
    assert "2 rows" in repr(users.take([1, 2]))
    assert (users.key, users.schema["spend"]) == (("id",), "float32")
    assert users.digest == keyship.info("users")["digest"]
    assert users.created == datetime.fromisoformat(keyship.info("users")["created"])
    assert users.shard_of(1) in range(users.shard_count)
    remote = keyship.open(f"{web.url}/users")
    assert (type(users), type(remote)) == (keyship.Table, keyship.Remote)
    assert repr(remote).startswith(f"<keyship.Remote '{web.url}/users' version 1")


def test_an_open_table_stays_at_its_version_until_it_is_reopened(opened):
    table = opened(user_rows(1), key="id")
    table.warm()
    assert table.reopen() is None
    publish(2, to="table")
    assert (table[0]["name"], table.reopen()[0]["name"]) == ("user 0 in 1", "user 0 in 2")
    options = {"hot_keys": 1 << 20, "resident": False, "tag_lines": False}
    assert keyship.open(table.location, version=1, **options) == table


def test_a_pickle_is_the_same_version_or_an_error(opened, monkeypatch, tmp_path):
    table = opened(user_rows(1), key="id")
    pickled = pickle.dumps([table, table.column("name")])
    publish(2, to="table")
    monkeypatch.chdir("tmp")
    again, names = pickle.loads(pickled)
    assert (type(again), again.version, names[0]) == (type(table), 1, "user 0 in 1")
    shutil.rmtree(tmp_path / "table")
    publish(3, to=tmp_path / "table")
    with pytest.raises(keyship.FetchAgainError, match="other rows"):
        pickle.loads(pickled)


def test_damage_and_outages_are_errors_of_their_own(users, web):
    with pytest.raises(keyship.FixCallError):
        keyship.open("nothing")
    remote = keyship.open(f"{web.url}/users")
    web.is_down = True
    with pytest.raises(keyship.RetryError):
        remote[1]
    for data in Path("users/shards").glob("*/data.bin"):
        data.chmod(0o644)
        data.write_bytes(bytes(byte ^ 1 for byte in data.read_bytes()))
    damaged = keyship.open("users")
    for read in (
        lambda: damaged[1],
        lambda: damaged.take([1]),
        lambda: list(damaged),
        damaged.warm,
    ):
        with pytest.raises(keyship.FetchAgainError, match="damaged"):
            read()
    with pytest.raises(pa.ArrowException, match="damaged"):
        pa.table(damaged)
    with pytest.raises(keyship.FetchAgainError, match=r"data\.bin"):
        keyship.verify("users")
