"""Makes the values that need Python's own classes, as pyarrow would give them.

Each function here is called once for a column, and returns what turns its stored numbers into
values.
"""

import functools
import importlib
import re
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from typing import Any, NamedTuple

from keyship._errors import FixCallError

EPOCH = datetime(1970, 1, 1)
EPOCH_IN_UTC = EPOCH.replace(tzinfo=UTC)
EPOCH_DAY = EPOCH.toordinal()
MICROSECONDS = 10**6
NANOSECONDS = 10**9

Maker = Callable[[int], Any]


class Interval(NamedTuple):
    """A value of an interval column. It equals pyarrow's `MonthDayNano`."""

    months: int
    days: int
    nanoseconds: int


def dates() -> Maker:
    return lambda days: date.fromordinal(EPOCH_DAY + days)


def times(per_second: int) -> Maker:
    def make(count: int) -> time:
        return (EPOCH + timedelta(0, 0, count * MICROSECONDS // per_second)).time()

    return make


def durations(per_second: int) -> Maker:
    if per_second < NANOSECONDS:
        factor = MICROSECONDS // per_second
        return lambda count: timedelta(0, 0, count * factor)

    def make(count: int) -> Any:
        if pandas := _pandas():
            return pandas.Timedelta(count, unit="ns")
        return timedelta(0, 0, _whole_microseconds(count))

    return make


def timestamps(per_second: int, zone: str | None) -> Maker:
    def of_microseconds(count: int) -> datetime:
        if zone is None:
            return EPOCH + timedelta(0, 0, count)
        return (EPOCH_IN_UTC + timedelta(0, 0, count)).astimezone(_zone(zone))

    def of_nanoseconds(count: int) -> Any:
        if pandas := _pandas():
            return pandas.Timestamp(count, unit="ns", tz=_zone(zone) if zone else None)
        return of_microseconds(_whole_microseconds(count))

    factor = MICROSECONDS // per_second
    if factor > 1:
        return lambda count: of_microseconds(count * factor)
    return of_microseconds if factor else of_nanoseconds


def _whole_microseconds(nanoseconds: int) -> int:
    if nanoseconds % 1000:
        raise ValueError("it has nanoseconds, which need pandas")
    return nanoseconds // 1000


def _import_pandas() -> Any:
    try:
        return importlib.import_module("pandas")
    except ImportError:
        return None


def _find_zone(name: str) -> tzinfo:
    if offset := re.fullmatch(r"([+-])(\d\d):?(\d\d)?", name):
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-size if offset[1] == "-" else size)
    import zoneinfo

    try:
        return zoneinfo.ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        # A slim container has no time zones, but UTC needs none.
        if name in ("UTC", "Etc/UTC", "Z"):
            return UTC
        raise FixCallError(f"the time zone {name!r} is unknown here; install tzdata") from None


_pandas = functools.cache(_import_pandas)
_zone = functools.cache(_find_zone)
