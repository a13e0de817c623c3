"""Checks the arguments that several calls share: places, counts, times and store settings."""

import datetime
import numbers
import operator
import os
from collections.abc import Mapping
from typing import Any, TypeAlias

from keyship import _native
from keyship._errors import FixCallError, WrongTypeError

Location: TypeAlias = str | os.PathLike[str]
Time: TypeAlias = float | str | datetime.timedelta
Settings: TypeAlias = Mapping[str, str]


def wrong_type(name: str, wanted: str, value: object) -> WrongTypeError:
    return WrongTypeError(f"{name} must be {wanted}, not {type(value).__name__}")


def text(name: str, value: object) -> str:
    """A string or a path, as text that Rust can hold."""
    if isinstance(value, os.PathLike):
        value = os.fsdecode(value)
    if not isinstance(value, str):
        raise wrong_type(name, "a str or a path", value)
    try:
        value.encode()
    except UnicodeEncodeError:
        raise FixCallError(f"{name}: {value!r} is not valid Unicode; give another name") from None
    return value


def count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise wrong_type(name, "an int", value)
    number = operator.index(value)
    if not 0 <= number < 2**64:
        raise FixCallError(f"{name} must be from 0 to 2**64 - 1")
    return number


def optional_count(name: str, value: object) -> int | None:
    return None if value is None else count(name, value)


def switch(name: str, value: object) -> bool:
    """Refuses what is only true by accident, such as "false"."""
    if not isinstance(value, bool) and getattr(value, "dtype", None) != "bool":
        raise wrong_type(name, "True or False", value)
    return bool(value)


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def seconds(name: str, value: Any) -> float:
    """Reads a number of seconds, a `timedelta`, or text such as "90m"."""
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, str):
        value = _native.parse_seconds(text(name, value))
    elif not is_number(value):
        raise wrong_type(name, "a number of seconds or a timedelta", value)
    if value is None or value != value or value < 0:
        raise FixCallError(f"{name} must be a time of 0 or more, such as 2.5 (seconds) or '90m'")
    return float("inf") if value > 2**63 else float(value)


def settings(value: object) -> list[tuple[str, str]] | None:
    if value is None:
        return None
    if not isinstance(value, Mapping):
        raise wrong_type("settings", "a dict such as {'AWS_REGION': 'eu-west-1'}", value)
    return [(text("settings", name), text("settings", str(item))) for name, item in value.items()]


def is_url(location: str) -> bool:
    scheme, separator, _ = location.partition("://")
    return bool(separator) and "/" not in scheme


def absolute(location: str) -> str:
    """The same place, for a process with another working directory."""
    if is_url(location) or os.path.isabs(location) or not location:
        return location
    return os.path.join(os.getcwd(), location)
