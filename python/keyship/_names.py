"""Answers a misspelt keyword or column with the nearest name."""

import difflib
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import ParamSpec, TypeVar

from keyship._errors import Error, NotFoundError, WrongTypeError

P = ParamSpec("P")
R = TypeVar("R")

MOST_NAMES_SHOWN = 40


def _way_out(name: str, known: Sequence[str]) -> str:
    by_lower_case = {other.lower(): other for other in known}
    for near in difflib.get_close_matches(name.lower(), by_lower_case, n=1):
        return f"did you mean {by_lower_case[near]!r}?"
    more = ", ..." if len(known) > MOST_NAMES_SHOWN else ""
    return "it has " + ", ".join(map(repr, known[:MOST_NAMES_SHOWN])) + more


def unknown_keyword(function: str, name: str, known: Iterable[str]) -> Error:
    way_out = _way_out(name, list(known))
    return WrongTypeError(f"{function}() has no keyword {name!r}; {way_out}")


def unknown_column(name: object, known: Iterable[str]) -> Error:
    if not isinstance(name, str):
        return WrongTypeError(f"a column is named by a str, not by {type(name).__name__}")
    return NotFoundError(f"the table has no column {name!r}; {_way_out(name, list(known))}")


def checks_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Makes `function` suggest the keyword that was meant, as Python itself does from 3.13."""
    code = function.__code__
    known = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    called = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs:
            if name not in known:
                raise unknown_keyword(called, name, (other for other in known if other != "self"))
        return function(*args, **kwargs)

    return checked
