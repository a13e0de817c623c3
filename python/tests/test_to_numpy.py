"""Feature columns and embeddings as a matrix."""

from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

import keyship

ROWS = {
    "id": [1, 2, 3],
    "a": pa.array([0.5, 1.5, None], pa.float32()),
    "b": pa.array([10, 20, 30], pa.float32()),
    "count": pa.array([1, 2, 3], pa.int64()),
    "vector": pa.array([[1, 2], [3, None], None], pa.list_(pa.float32())),
    "ragged": [[1], [1, 2], [3]],
    "price": [Decimal("0.10"), Decimal("-2.25"), None],
    "name": ["x", "y", "z"],
    "on": [date(2024, 1, 1), None, None],
    "at": [datetime(2024, 1, 1, 12), None, None],
}


@pytest.fixture
def table(opened):
    return opened(ROWS, key="id")


def same(matrix, expected, dtype):
    np.testing.assert_array_equal(matrix, np.array(expected, dtype), strict=True)
    assert matrix.flags.c_contiguous and matrix.flags.writeable and matrix.flags.aligned


@pytest.mark.parametrize("dtype", "? i1 i2 i4 i8 u1 u2 u4 u8 f2 f4 f8 M8[ns] m8[ms]".split())
def test_columns_of_one_type_keep_it(dtype):
    cells = np.random.default_rng(1).integers(0, 2 if dtype == "?" else 100, (200, 7)).astype(dtype)
    columns = {"id": range(200)} | {f"c{nth}": cells[:, nth].copy() for nth in range(7)}
    keyship.build(pa.table(columns), key="id", to="table")
    keys = np.random.default_rng(2).integers(0, 200, 150)
    same(keyship.open("table").to_numpy(keys), cells[keys], dtype)


def test_mixed_columns_take_their_common_type_or_the_one_asked_for(table):
    same(table.to_numpy([2, 1], ["b", "a"]), [[20, 1.5], [10, 0.5]], "f4")
    same(table.to_numpy([2], ["a", "count", "b"]), [[1.5, 2, 20]], "f8")
    same(table.to_numpy([2], columns=["a", "count"], dtype=np.float16), [[1.5, 2]], "f2")
    same(table.to_numpy([1, 2], "price", dtype=float), [[0.1], [-2.25]], "f8")
    same(table.to_numpy([1], ["on", "at"]), [["2024-01-01", "2024-01-01T12"]], "M8[us]")
    same(table.to_numpy([], ["a", "b"]), np.empty((0, 2)), "f4")


def test_a_list_gives_a_column_for_each_item(table):
    same(table.to_numpy([1, 1], "vector"), [[1, 2], [1, 2]], "f4")
    expected = [[-1, -1, -1, 30], [1.5, 3, -1, 20], [-1, -1, -1, -1]]
    same(table.to_numpy([3, 2, 9], ["a", "vector", "b"], fill=-1), expected, "f4")
    same(table.to_numpy([9], "vector", fill=0), [[0, 0]], "f4")
    same(table.to_numpy([], "vector"), np.empty((0, 2)), "f4")
    with pytest.raises(keyship.FixCallError, match="lists of 1 and of 2"):
        table.to_numpy([1, 2], "ragged")


def test_a_miss_or_a_null_is_an_error_that_names_it_unless_it_is_filled(table):
    with pytest.raises(KeyError, match=r"keys\[1\], 9, is not in the table; give fill="):
        table.to_numpy(np.array([1, 9]), ["b"])
    with pytest.raises(keyship.NotFoundError, match="3, has a null in column 'a'"):
        table.to_numpy([1, 3], ["b", "a"])
    with pytest.raises(keyship.NotFoundError, match="2, has a null in column 'vector'"):
        table.to_numpy([1, 2], "vector")
    same(table.to_numpy([3, None], ["a", "b"], fill=np.nan), [[np.nan, 30], [np.nan] * 2], "f4")
    same(table.to_numpy([9, 1], "count", dtype="f4", fill=0.5), [[0.5], [1]], "f4")


def test_what_a_matrix_cannot_hold_is_refused(table):
    for fill in (np.nan, 0.5, 2**70, "x", [1, 2]):
        with pytest.raises(keyship.FixCallError, match="dtype="):
            table.to_numpy([1], "count", fill=fill)
    for columns, words in [("name", "take"), ("price", "dtype=float"), (["a", "on"], "no common")]:
        with pytest.raises(keyship.WrongTypeError, match=words):
            table.to_numpy([1], columns)
