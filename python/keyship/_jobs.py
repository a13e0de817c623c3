"""Builds and updates. The job runs on threads of its own, while the caller's thread feeds it
batches, shows its progress and waits for Ctrl-C."""

import atexit
import json
import os
import time
from collections.abc import Callable, Mapping
from typing import Any, Unpack

from keyship import _arguments, _flags, _native, _sources
from keyship._arguments import Location
from keyship._errors import Error, FixCallError, WrongTypeError
from keyship._log import logger
from keyship._options import BuildOptions, RunOptions, UpdateOptions
from keyship._progress import ProgressLine
from keyship._sources import Source

Report = dict[str, Any]

# How long Ctrl-C waits for a cancelled job, which otherwise cleans up in the background.
CANCEL_SECONDS = 0.6
# How long the interpreter's exit waits for such a job. Whatever it leaves, `gc` takes.
EXIT_SECONDS = 2.0


def build(
    source: Source | None = None,
    *,
    config: Location | None = None,
    progress: bool | None = None,
    **options: Unpack[BuildOptions],
) -> Report:
    """Builds a new version of a table and publishes it, whole or not at all.

        keyship.build(frame, key="id", to="tables/users")

    Args:
        source: A path, folder, glob or URL, a list of them, or anything with
            `__arrow_c_stream__`: a frame of pandas, polars or pyarrow, or a DuckDB query.
        config: A TOML file of options, as for `--config`. Keywords win.
        progress: Whether to draw a progress line. By default, in a terminal or a notebook.
        **options: Any flag of `keyship build`, with underscores; see `BuildOptions`.

    Returns:
        What `keyship build --json` prints: `version`, `rows`, `digest`, `published` and more.
    """
    given = {} if config is None else _flags.read_config(config)
    configured = given.pop("input", given.pop("inputs", None))
    words = _flags.words("build", _over(given, options), ["source", "config", "progress"])
    line = _progress_line(progress)
    rows = _sources.as_input(_required("source", source, configured))
    return _run("build", [*words, "--", *rows.paths], rows, line)


def update(
    table: Location | None = None,
    source: Source | None = None,
    *,
    follow: bool = False,
    on_version: Callable[[Report], object] | None = None,
    config: Location | None = None,
    progress: bool | None = None,
    **options: Unpack[UpdateOptions],
) -> Report:
    """Applies upserts and deletes to a table, and publishes the result as a new version.

        keyship.update("tables/users", changes, op_column="op")

    Args:
        table: The table's folder or URL.
        source: The changes, in any form that `build` takes. Without it, `changes=` stands
            for it; beside it, `changes="debezium"` names their format.
        follow: Keep running, and publish a version for each batch of new files in `source`.
            It ends only with an exception: Ctrl-C, an error, or one that `on_version` raises.
        on_version: Called with the report of each version.
        config: A TOML file of options, as for `--config`. Keywords win.
        progress: Whether to draw a progress line. By default, in a terminal or a notebook.
        **options: Any flag of `keyship update`, with underscores; see `UpdateOptions`.

    Returns:
        What `keyship update --json` prints.
    """
    given = {} if config is None else _flags.read_config(config)
    location = _arguments.text("table", _required("table", table, given.pop("table", None)))
    follow = _arguments.switch("follow", given.pop("follow", False) or follow)
    keywords: dict[str, Any] = dict(options)
    # In a file, `changes` is the changes themselves, and `change_format` is `--changes`.
    configured = given.pop("changes", None)
    given["changes"] = given.pop("change_format", None)
    # As a keyword it is `--changes`, unless nothing else gives the changes.
    if source is None and configured is None:
        source = keywords.pop("changes", None)
    keywords = _over(given, keywords)
    others = ["table", "source", "follow", "on_version", "config", "progress"]
    words = _flags.words("update", keywords, others)
    for name in ("interval", "grace"):
        if not follow and keywords.get(name) is not None:
            raise FixCallError(f"{name}= is only for follow=True; add that, or leave it out")
    if on_version is not None and not callable(on_version):
        raise _arguments.wrong_type("on_version", "a function", on_version)
    line = _progress_line(progress)
    rows = _sources.as_input(_required("source", source, configured))
    if follow and rows.stream is not None:
        raise FixCallError("follow=True needs a folder or a URL to watch, not a data frame")
    words += ["--", location, *rows.paths]
    return _run("update", words, rows, line, follow=follow, on_version=on_version)


def compact(
    table: Location, *, progress: bool | None = None, **options: Unpack[RunOptions]
) -> Report:
    """Folds the overlay that `update(layered=True)` has left into the table's shards.

    Args:
        table: The table's folder or URL.
        progress: Whether to draw a progress line. By default, in a terminal or a notebook.
        **options: Any flag of `keyship compact`, with underscores; see `RunOptions`.

    Returns:
        What `keyship compact --json` prints. With no overlay, `published` is False.
    """
    words = _flags.words("compact", options, ["table", "progress"])
    words += ["--", _arguments.text("table", table)]
    return _run("compact", words, _sources.Input([]), _progress_line(progress))


def _over(configured: Mapping[str, Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords win over a file's options, but None is the same as leaving one out."""
    kept = {name: value for name, value in configured.items() if keywords.get(name) is None}
    return {**keywords, **kept}


def _required(name: str, given: Any, configured: Any) -> Any:
    if given is None and configured is None:
        raise WrongTypeError(f"the argument {name!r} is missing")
    return configured if given is None else given


def _progress_line(wanted: object) -> ProgressLine:
    return ProgressLine(None if wanted is None else _arguments.switch("progress", wanted))


def _run(
    command: str,
    words: list[str],
    rows: _sources.Input,
    line: ProgressLine,
    *,
    follow: bool = False,
    on_version: Callable[[Report], object] | None = None,
) -> Report:
    """Runs a job to its end, and returns its last report."""
    try:
        job = _native.Job(command, words, rows.stream, rows.read_here, follow)
        try:
            return _watch(job, line, on_version)
        except BaseException:
            _cancel(job)
            raise
        finally:
            line.clear()
            _log_notes(job, line)
    except Error as error:
        _flags.explain(error, command)
        raise


def _watch(
    job: _native.Job, line: ProgressLine, on_version: Callable[[Report], object] | None
) -> Report:
    last: Report = {}
    while not job.has_ended():
        report = job.step()
        _log_notes(job, line)
        if progress := job.progress():
            line.draw(*progress)
        if report is not None:
            last = json.loads(report)
            if on_version:
                line.clear()
                on_version(last)
    return last


def _log_notes(job: _native.Job, line: ProgressLine) -> None:
    for note in job.take_notes():
        line.clear()
        logger.info("%s", note)


_cleaning_up: list[_native.Job] = []


def _cancel(job: _native.Job) -> None:
    _cleaning_up[:] = [*(other for other in _cleaning_up if not other.cancel(0)), job]
    if job.cancel(CANCEL_SECONDS) and job in _cleaning_up:
        _cleaning_up.remove(job)


@atexit.register
def _let_cancelled_jobs_clean_up() -> None:
    deadline = time.monotonic() + EXIT_SECONDS
    for job in _cleaning_up:
        job.cancel(max(deadline - time.monotonic(), 0))


# A child has none of those jobs' threads.
os.register_at_fork(after_in_child=_cleaning_up.clear)
