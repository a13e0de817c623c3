"""The keywords of `build` and `update`, for type checkers and editors.

What is accepted is decided by the command's own flags, and a test holds these classes to them.
`keyship build --help` says what each does. None is the same as leaving a keyword out.
"""

from collections.abc import Iterable, Mapping
from typing import Literal, TypeAlias, TypedDict

from keyship._arguments import Location, Time

Names: TypeAlias = str | Iterable[str]


class InputOptions(TypedDict, total=False):
    """How files are read."""

    format: str | None
    delimiter: str | None
    quote: str | None
    escape: Literal["none", "backslash", "postgres"] | None
    encoding: str | None
    no_header: bool | None
    columns: Names | None
    skip_lines: int | None
    trim: bool | None
    type: Mapping[str, str] | Names | None
    infer_types: bool | None
    decimal: str | None
    date_order: str | None
    null: Names | None
    source_version: int | None
    bare_files: bool | None


class RunOptions(TypedDict, total=False):
    """How a job runs."""

    workers: int | None
    memory: int | str | None
    temp_dir: Location | None
    force: bool | None
    repair: bool | None
    no_patches: bool | None
    hosts: Names | None
    host_index: int | None
    connect_timeout: Time | None
    host_timeout: Time | None


class BuildOptions(InputOptions, RunOptions, total=False):
    """The flags of `keyship build`, as keywords."""

    key: Names | None
    to: Location | None
    values: Names | None
    on_duplicate: Literal["error", "first", "last", "list"] | None
    shards: int | None
    index: Literal["fast", "compact", "sparse"] | None
    routing: Literal["learned", "full"] | None
    compress: bool | None
    compress_level: Literal["fast", "max"] | None
    keyless: int | None
    also_by: Names | None
    link: Mapping[str, Location] | Names | None


class UpdateOptions(InputOptions, RunOptions, total=False):
    """The flags of `keyship update`, as keywords."""

    op_column: str | None
    changes: str | None
    sequence: str | None
    allow_late: bool | None
    ignore_extra_columns: bool | None
    layered: bool | None
    interval: Time | None
    grace: Time | None
