"""Finishes a `to_numpy` that needs more than a copy: mixed types, `dtype=`, `fill=` or times."""

import importlib
from typing import Any

from keyship._errors import FixCallError, WrongTypeError

# Imported by name, so that type checkers do not need it installed.
numpy = importlib.import_module("numpy")


def assemble(blocks: list[tuple[Any, str, Any]], dtype: Any, fill: Any) -> Any:
    """Each block is neighbouring columns of one type: their numbers, that type, and their gaps."""
    arrays = [numbers.astype(meaning, copy=False) for numbers, meaning, _ in blocks]
    dtype = _common_type(arrays) if dtype is None else _chosen_type(dtype)
    filler: Any = None if fill is None else _filler(fill, dtype)
    for at, (_, _, gaps) in enumerate(blocks):
        arrays[at] = arrays[at].astype(dtype, copy=False)
        if gaps is not None:
            numpy.copyto(arrays[at], filler, where=gaps)
    return arrays[0] if len(arrays) == 1 else numpy.hstack(arrays)


def _common_type(arrays: list[Any]) -> Any:
    types = list(dict.fromkeys(array.dtype for array in arrays))
    if len({each.kind if each.kind in "mM" else "number" for each in types}) > 1:
        names = ", ".join(map(str, types))
        raise WrongTypeError(f"the columns ({names}) have no common type; give dtype=")
    return numpy.result_type(*types)


def _chosen_type(dtype: Any) -> Any:
    try:
        return numpy.dtype(dtype)
    except (TypeError, ValueError) as error:
        raise WrongTypeError(f"dtype: {error}") from None


def _filler(fill: Any, dtype: Any) -> Any:
    """Refuses a `fill` that would turn into another value, as NaN does among integers."""
    try:
        with numpy.errstate(all="raise", under="ignore"):
            filler = numpy.asarray(fill, dtype=dtype)
        fits = filler.ndim == 0 and (dtype.kind not in "biu" or filler == fill)
    except (TypeError, ValueError, ArithmeticError):
        fits = False
    if not fits:
        raise FixCallError(f"fill is not one value of type {dtype}; change it, or give dtype=")
    return filler
