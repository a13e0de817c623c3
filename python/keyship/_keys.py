"""Turns any Python value into a part of a key. Plain `int` and `str` keys never come here.

The result is what the column stores: an integer count of its units, bytes, or a bool. It is None
where the column can have no such value, which is a miss.
"""

import decimal
import operator
import reprlib
import sys
from collections.abc import Callable, Iterable, Mapping
from datetime import date, datetime, time, timedelta
from typing import Any

from keyship._errors import WrongTypeError
from keyship._values import EPOCH, EPOCH_DAY, EPOCH_IN_UTC, NANOSECONDS

Part = int | bytes | None

DAY = 86_400 * NANOSECONDS
# The digits of the widest decimal column, whose values take 32 bytes.
MOST_DIGITS = 76
EXACT = decimal.Context(
    prec=MOST_DIGITS, Emax=MOST_DIGITS - 1, traps=[decimal.Inexact, decimal.InvalidOperation]
)
# Attoseconds in each unit of NumPy's that has a fixed length.
NUMPY_UNITS = {"W": 604_800 * 10**18, "D": 86_400 * 10**18, "h": 3600 * 10**18, "m": 60 * 10**18}
NUMPY_UNITS |= {unit: 1000**at for at, unit in enumerate(["as", "fs", "ps", "ns", "us", "ms", "s"])}


class OtherKind(Exception):
    """The key is not of the column's kind. The argument says what would be."""


def converter(column: str, type_name: str, kind: str, detail: int) -> Callable[[Any], Part]:
    """`detail` is a decimal's scale, or how many of a time's units make a second."""
    convert = CONVERTERS[kind]

    def part(key: Any) -> Part:
        key = _scalar(key)
        if _is_null(key):
            return None
        try:
            return convert(key, detail)
        except OtherKind as wanted:
            raise WrongTypeError(
                f"column {column!r} is {type_name}, but the key is {describe(key)}; give {wanted}"
            ) from None

    return part


def describe(key: object) -> str:
    # Python refuses to print an integer of thousands of digits.
    try:
        return f"the {type(key).__name__} {reprlib.repr(key)}"
    except ValueError:
        return f"a huge {type(key).__name__}"


def parts(key: Any, names: list[str]) -> tuple[Any, ...]:
    """The parts of a composite key that is not a plain tuple of the right length."""
    key = _scalar(key)
    if _is_null(key):
        return (None,) * len(names)
    is_row = isinstance(key, tuple | list) or getattr(key, "ndim", None) == 1
    if not is_row or len(key) != len(names):
        raise WrongTypeError(
            f"the table's key is {tuple(names)}, but the key to look up is {describe(key)}; "
            "give a tuple with a part for each column"
        )
    return tuple(key)


def listed(keys: Any) -> list[Any]:
    """Many keys that are neither a list, nor a buffer of integers, nor Arrow."""
    one = isinstance(keys, str | bytes | bytearray | Mapping) or getattr(keys, "ndim", None) == 0
    if one or not (isinstance(keys, Iterable) or hasattr(keys, "__getitem__")):
        raise WrongTypeError(f"keys must be a list or an array of keys, not {describe(keys)}")
    if hasattr(keys, "itertuples"):
        return list(keys.itertuples(index=False, name=None))
    # `tolist` is quick, but it would turn a time in nanoseconds into a bare number.
    if getattr(getattr(keys, "dtype", None), "kind", "M") not in "mMV" and hasattr(keys, "tolist"):
        return list(keys.tolist())
    return list(keys)


def _scalar(key: Any) -> Any:
    """Unwraps an array of no dimensions, a record and a pyarrow scalar."""
    numpy, pyarrow = sys.modules.get("numpy"), sys.modules.get("pyarrow")
    if numpy and isinstance(key, numpy.ndarray) and key.ndim == 0:
        key = key[()]
        if key is numpy.ma.masked:
            return None
    if numpy and isinstance(key, numpy.void) and key.dtype.names:
        return tuple(key)
    if numpy and isinstance(key, numpy.bool_):
        return bool(key)
    if pyarrow and isinstance(key, pyarrow.Scalar):
        return key.as_py()
    return key


def _is_null(key: object) -> bool:
    pandas = sys.modules.get("pandas")
    if key is None or (pandas and (key is pandas.NA or key is pandas.NaT)):
        return True
    # pandas marks a missing string with NaN.
    return isinstance(key, float) and key != key


def _is_numpy(key: object, type_name: str) -> bool:
    numpy = sys.modules.get("numpy")
    return numpy is not None and isinstance(key, getattr(numpy, type_name))


def _index(key: Any, wanted: str) -> int:
    if isinstance(key, bool):
        raise OtherKind(wanted)
    try:
        return operator.index(key)
    except TypeError:
        raise OtherKind(wanted) from None


def _integer(key: object, _: int) -> Part:
    return _in_range(_index(key, "an int"))


def _in_range(number: int) -> int | None:
    return number if -(2**63) <= number < 2**64 else None


def _bool(key: object, _: int) -> Part:
    if not isinstance(key, bool):
        raise OtherKind("True or False")
    return key


def _is_uuid(key: object) -> bool:
    uuid = sys.modules.get("uuid")
    return uuid is not None and isinstance(key, uuid.UUID)


def _text(key: Any, _: int) -> Part:
    return _bytes(str(key) if _is_uuid(key) else key, "a str")


def _binary(key: Any, _: int) -> Part:
    return _bytes(key.bytes if _is_uuid(key) else key, "bytes")


def _bytes(key: object, wanted: str) -> Part:
    if isinstance(key, bytes | bytearray | memoryview):
        return bytes(memoryview(key))
    if not isinstance(key, str):
        raise OtherKind(wanted)
    try:
        return str.encode(key)
    except UnicodeEncodeError:
        # No stored text has a lone surrogate.
        return None


def _decimal(key: object, scale: int) -> Part:
    if not isinstance(key, decimal.Decimal):
        key = decimal.Decimal(_index(key, "a Decimal or an int"))
    if not key.is_finite():
        return None
    try:
        unscaled = int(EXACT.to_integral_exact(EXACT.scaleb(key, scale)))
    except decimal.DecimalException:
        return None
    return unscaled.to_bytes(32, "little", signed=True)


def _units(nanoseconds: int | None, per_second: int) -> Part:
    if nanoseconds is None:
        return None
    count, rest = divmod(nanoseconds * per_second, NANOSECONDS)
    return None if rest else _in_range(count)


def _of_timedelta(span: timedelta) -> int:
    microseconds = (span.days * 86_400 + span.seconds) * 10**6 + span.microseconds
    return microseconds * 1000 + int(getattr(span, "nanoseconds", 0))


def _of_numpy(key: Any) -> int | None:
    """The nanoseconds of a `datetime64` or `timedelta64`. NumPy's own casts would wrap around."""
    numpy = sys.modules["numpy"]
    if numpy.isnat(key):
        return None
    unit, step = numpy.datetime_data(key.dtype)
    if unit not in NUMPY_UNITS:
        if key.dtype.kind == "m":
            raise OtherKind("a length of time in weeks or a smaller unit")
        return _of_numpy(key.astype("datetime64[D]"))
    count, rest = divmod(int(key.astype("int64")) * int(step) * NUMPY_UNITS[unit], NANOSECONDS)
    return None if rest else count


def _date(key: object, _: int) -> Part:
    if isinstance(key, date) and not isinstance(key, datetime):
        return key.toordinal() - EPOCH_DAY
    # pandas and NumPy hold a date as its midnight.
    nanoseconds = _of_naive(key, "a date")
    return None if nanoseconds is None or nanoseconds % DAY else _in_range(nanoseconds // DAY)


def _of_naive(key: object, wanted: str) -> int | None:
    if _is_numpy(key, "datetime64"):
        return _of_numpy(key)
    if not isinstance(key, datetime) or key.utcoffset() is not None:
        raise OtherKind(wanted)
    return _since(EPOCH, key)


def _since(epoch: datetime, key: datetime) -> int:
    # Subtracted as plain datetimes, since pandas's own difference overflows after 292 years.
    return _of_timedelta(datetime.__sub__(key, epoch)) + int(getattr(key, "nanosecond", 0))


def _naive_timestamp(key: object, per_second: int) -> Part:
    return _units(_of_naive(key, "a datetime without a time zone"), per_second)


def _aware_timestamp(key: object, per_second: int) -> Part:
    # NumPy has no zones. pandas, polars and pyarrow all hand it UTC.
    if _is_numpy(key, "datetime64"):
        return _units(_of_numpy(key), per_second)
    if not isinstance(key, datetime) or key.utcoffset() is None:
        raise OtherKind("a datetime with a time zone")
    return _units(_since(EPOCH_IN_UTC, key), per_second)


def _time(key: object, per_second: int) -> Part:
    if not isinstance(key, time) or key.tzinfo is not None:
        raise OtherKind("a time without a time zone")
    return _units(_since(EPOCH, datetime.combine(EPOCH, key)), per_second)


def _duration(key: object, per_second: int) -> Part:
    if _is_numpy(key, "timedelta64"):
        return _units(_of_numpy(key), per_second)
    if not isinstance(key, timedelta):
        raise OtherKind("a timedelta")
    return _units(_of_timedelta(key), per_second)


CONVERTERS: dict[str, Callable[[Any, int], Part]] = {
    "integer": _integer,
    "bool": _bool,
    "text": _text,
    "binary": _binary,
    "decimal": _decimal,
    "date": _date,
    "time": _time,
    "naive timestamp": _naive_timestamp,
    "aware timestamp": _aware_timestamp,
    "duration": _duration,
}
