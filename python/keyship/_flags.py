"""Turns keywords into the command's own arguments, so that the two cannot drift apart.

The flags, and what each takes, come from the definitions that the command line is parsed with.
"""

import datetime
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from keyship import _arguments, _native
from keyship._errors import Error, FixCallError
from keyship._names import unknown_keyword


class Flag(NamedTuple):
    name: str
    is_switch: bool
    takes_many: bool
    splits_at_commas: bool


def flags(command: str) -> dict[str, Flag]:
    """The flags of `build` or `update`, by keyword."""
    return {flag[0].replace("-", "_"): Flag(*flag) for flag in _native.flags(command)}


def words(command: str, options: Mapping[str, Any], other_keywords: Iterable[str]) -> list[str]:
    known, result = flags(command), []
    for keyword, value in options.items():
        if keyword not in known:
            raise unknown_keyword(command, keyword, [*known, *other_keywords])
        flag = known[keyword]
        if value is None:
            continue
        if not flag.is_switch:
            result += [f"--{flag.name}={text}" for text in _values(keyword, flag, value)]
        elif _arguments.switch(keyword, value):
            result.append(f"--{flag.name}")
    return result


def _values(keyword: str, flag: Flag, value: object) -> list[str]:
    if not flag.takes_many:
        return [_text(keyword, value)]
    if isinstance(value, Mapping):
        return [f"{_text(keyword, name)}={_text(keyword, item)}" for name, item in value.items()]
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        # No values at all is spelt as on the command line, where leaving the flag out means all.
        return [_text(keyword, item) for item in value] or [""] * (keyword == "values")
    text = _text(keyword, value)
    return text.split(",") if flag.splits_at_commas else [text]


def _text(keyword: str, value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return _arguments.text(keyword, value)
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if not _arguments.is_number(value):
        raise _arguments.wrong_type(keyword, "a str or a number", value)
    if not (-(2**64) < value < 2**64):
        raise FixCallError(f"{keyword} is out of range")
    return str(value)


def read_config(path: object) -> dict[str, Any]:
    """The options in a TOML file, as `--config` reads it."""
    import tomllib

    name = _arguments.text("config", path)
    try:
        with open(name, encoding="utf-8-sig") as file:
            options = tomllib.loads(file.read())
    except (OSError, ValueError) as error:
        raise FixCallError(f"{name}: {error}") from error
    options.pop("json", None)
    return {key.replace("-", "_"): value for key, value in options.items()}


def explain(error: Error, command: str) -> None:
    """Adds the Python spelling of each flag that the message names."""
    known = flags(command)
    named = dict.fromkeys(name.replace("-", "_") for name in re.findall(r"--([a-z-]+)", str(error)))
    spellings = [
        f"--{known[keyword].name} is {keyword}={'True' if known[keyword].is_switch else '...'}"
        for keyword in named
        if keyword in known
    ]
    if spellings:
        error.add_note(f"In Python, {', and '.join(spellings)}")
