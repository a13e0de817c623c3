"""The parts of `Mapping` that read a whole table, a page of keys at a time."""

import itertools
from collections.abc import ItemsView, Iterator, KeysView, Mapping, ValuesView
from typing import Any


def iterate(table: Any) -> Iterator[Any]:
    return itertools.chain.from_iterable(table._key_pages())


class Keys(KeysView[Any]):
    pass


class Values(ValuesView[Any]):
    _mapping: Any

    def __iter__(self) -> Iterator[Any]:
        for page in self._mapping._key_pages():
            yield from self._mapping.get_many(page)


class Items(ItemsView[Any, Any]):
    _mapping: Any

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        for page in self._mapping._key_pages():
            yield from zip(page, self._mapping.get_many(page), strict=True)


def equal(table: Mapping[Any, Any], other: object) -> Any:
    if not isinstance(other, Mapping):
        return NotImplemented
    if table is other or len(table) != len(other):
        return table is other
    try:
        return all(key in other and other[key] == value for key, value in table.items())
    except TypeError:
        # The other's keys are of another kind.
        return False
