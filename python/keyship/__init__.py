"""A data frame in, a mapping out, at the speed of a memory map.

    keyship.build(frame, key="id", to="tables/users")
    users = keyship.open("tables/users")
    users[42]

`build` and `update` publish versions of a table, in a folder or a bucket. `open` reads one
version. A `Replica` keeps a local copy of the newest one for a service.
"""

from keyship._errors import (
    Error,
    FetchAgainError,
    FixCallError,
    FixInputError,
    NotFoundError,
    RetryError,
    ReviewError,
    UpgradeError,
    WrongTypeError,
)
from keyship._jobs import build, compact, update
from keyship._native import ArrowStream, Column, Remote, Table, __version__
from keyship._open import open
from keyship._options import BuildOptions, RunOptions, UpdateOptions
from keyship._replica import Replica, ReplicaStatus
from keyship._upkeep import diff, gc, info, release, rollback, verify, versions
from keyship._values import Interval

__all__ = [
    "ArrowStream",
    "BuildOptions",
    "Column",
    "Error",
    "FetchAgainError",
    "FixCallError",
    "FixInputError",
    "Interval",
    "NotFoundError",
    "Remote",
    "Replica",
    "ReplicaStatus",
    "RetryError",
    "ReviewError",
    "RunOptions",
    "Table",
    "UpdateOptions",
    "UpgradeError",
    "WrongTypeError",
    "__version__",
    "build",
    "compact",
    "diff",
    "gc",
    "info",
    "open",
    "release",
    "rollback",
    "update",
    "verify",
    "versions",
]
