"""Tells paths from data frames, and turns a frame into an Arrow stream."""

import importlib
import os
import sys
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol, TypeAlias

from keyship import _arguments
from keyship._arguments import Location
from keyship._errors import FixInputError, WrongTypeError


class ArrowStreamExportable(Protocol):
    """A data frame or a query result that speaks Arrow's PyCapsule interface."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


Source: TypeAlias = Location | Iterable[Location] | ArrowStreamExportable


class Input(NamedTuple):
    """Paths and URLs, or else the capsule of a stream."""

    paths: list[str]
    stream: object | None = None
    read_here: bool = False


# A stream may be a Python generator, perhaps over a cursor that only its own thread may use, so it
# is read on the caller's. These engines are not: one batch may keep them from Ctrl-C for minutes.
QUERY_ENGINES = ("duckdb", "_duckdb", "polars")


def as_input(source: Any) -> Input:
    if isinstance(source, str | os.PathLike):
        return Input([_arguments.text("source", source)])
    pandas, polars, pyarrow = map(sys.modules.get, ["pandas", "polars", "pyarrow"])
    if pandas and isinstance(source, pandas.DataFrame):
        source = _of_pandas(source)
    elif polars and isinstance(source, polars.LazyFrame):
        source = source.collect_batches()
    elif pyarrow and isinstance(source, pyarrow.RecordBatchReader):
        source = pyarrow.RecordBatchReader.from_batches(source.schema, _checked_batches(source))
    if hasattr(source, "__arrow_c_stream__"):
        is_engine = type(source).__module__.partition(".")[0] in QUERY_ENGINES
        return Input([], source.__arrow_c_stream__(), read_here=not is_engine)
    wanted = (
        "the source must be a path, a URL, a list of them, or a data frame with __arrow_c_stream__"
    )
    if not isinstance(source, list | tuple | set | frozenset | Iterator):
        raise WrongTypeError(f"{wanted}, not {type(source).__name__}")
    paths = []
    for item in source:
        if not isinstance(item, str | os.PathLike):
            raise WrongTypeError(
                f"{wanted}, not a series of {type(item).__name__}; wrap rows in a data frame, "
                "or batches in pyarrow.RecordBatchReader.from_batches"
            )
        paths.append(_arguments.text("source", item))
    return Input(paths)


def _checked_batches(reader: Any) -> Iterator[Any]:
    """pyarrow lets a generator yield any batch, whose bytes would be read as the declared types."""
    declared = reader.schema
    for batch in reader:
        if (batch.schema.names, batch.schema.types) != (declared.names, declared.types):
            raise FixInputError(
                f"a batch has the columns\n{batch.schema}\nbut the stream declares\n{declared}\n"
                "so cast every batch to the stream's schema"
            )
        yield batch


def _of_pandas(frame: Any) -> Any:
    """A named level of the index becomes a column, after the others as in `to_parquet`.

    pandas's own export would drop an index of evenly spaced integers, whatever its name.
    """
    pyarrow = importlib.import_module("pyarrow")
    is_column = [name is not None and name not in frame.columns for name in frame.index.names]
    if any(is_column) and not all(is_column):
        frame = frame.droplevel([level for level, keep in enumerate(is_column) if not keep])
    try:
        return pyarrow.Table.from_pandas(frame, preserve_index=any(is_column))
    except (pyarrow.ArrowException, ValueError, TypeError, OverflowError) as error:
        cause = "; ".join(map(str, error.args))
        raise FixInputError(f"the data frame has no Arrow form: {cause}") from error
