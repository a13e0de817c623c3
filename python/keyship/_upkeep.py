"""Looks after a published table. Each call returns what its command prints with `--json`."""

import json
from collections.abc import Iterator
from typing import Any

from keyship import _arguments, _native
from keyship._arguments import Location, Settings, Time
from keyship._names import checks_keywords

Report = dict[str, Any]


def _location(table: Location, settings: Settings | None) -> _native.Location:
    return _native.Location(_arguments.text("table", table), _arguments.settings(settings))


def _report(text: str) -> Report:
    report: Report = json.loads(text)
    return report


@checks_keywords
def info(
    table: Location, version: int | None = None, *, settings: Settings | None = None
) -> Report:
    """Describes the newest version, or `version`: its rows, schema, shards, sizes and digest."""
    version = _arguments.optional_count("version", version)
    return _report(_location(table, settings).info(version))


@checks_keywords
def versions(
    table: Location, *, all: bool = False, settings: Settings | None = None
) -> list[Report]:
    """Lists a table's versions, oldest first. With `all`, also those that `gc` has collected."""
    all = _arguments.switch("all", all)
    listed: list[Report] = json.loads(_location(table, settings).versions(all))
    return listed


@checks_keywords
def diff(
    table: Location, before: int, after: int, *, settings: Settings | None = None
) -> Iterator[Report]:
    """Yields `{"before": row, "after": row}` for each key that differs between two versions.

    A side is None where the key is absent. Values are in their JSON form, so a date is a string.
    """
    before, after = _arguments.count("before", before), _arguments.count("after", after)
    differences = _location(table, settings).diff(before, after)

    def rest(line: str | None) -> Iterator[Report]:
        while line is not None:
            yield _report(line)
            line = differences.next_line()

    # The first is read now, so that a wrong table or version raises here.
    return rest(differences.next_line())


@checks_keywords
def verify(table: Location, *, settings: Settings | None = None) -> Report:
    """Checks every file of every kept version. Damage raises `FetchAgainError`, which lists it."""
    return _report(_location(table, settings).verify())


@checks_keywords
def rollback(
    table: Location,
    version: int | None = None,
    *,
    hold: bool = False,
    settings: Settings | None = None,
) -> Report:
    """Publishes the rows of `version` again; by default, of the last one that had other rows.

    With `hold`, builds and updates raise `ReviewError` until `release`.
    """
    version, hold = _arguments.optional_count("version", version), _arguments.switch("hold", hold)
    return _report(_location(table, settings).rollback(version, hold))


@checks_keywords
def release(table: Location, *, settings: Settings | None = None) -> Report:
    """Lifts the hold that `rollback(hold=True)` put on a table."""
    return _report(_location(table, settings).release())


@checks_keywords
def gc(
    table: Location,
    *,
    keep: int | None = None,
    grace: Time | None = None,
    dry_run: bool = False,
    settings: Settings | None = None,
) -> Report:
    """Deletes the files of old versions, and what failed builds left behind.

    A version stays if it is among the newest `keep`, was replaced less than `grace` ago (seconds,
    a `timedelta` or text such as "24h"), or is open. The defaults are those of `keyship gc`.
    """
    keep, dry_run = _arguments.optional_count("keep", keep), _arguments.switch("dry_run", dry_run)
    seconds = None if grace is None else _arguments.seconds("grace", grace)
    return _report(_location(table, settings).gc(keep, seconds, dry_run))
