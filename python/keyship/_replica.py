"""A local copy of a table that keeps itself up to date."""

import functools
import sys
from collections.abc import Callable, Iterable
from typing import Any, Self, TypedDict

from keyship import _arguments, _native, _secrets
from keyship._arguments import Location, Settings, Time
from keyship._errors import FixCallError
from keyship._log import logger
from keyship._names import checks_keywords
from keyship._native import Table

Hook = Callable[[Table], object]


class ReplicaStatus(TypedDict):
    """What a `Replica` serves, and how following goes. It is ready for `json.dumps`."""

    version: int
    """The version that is served."""
    age: float
    """The seconds since it was published."""
    newest_seen: int | None
    """The store's newest version at the last look. None if it was never reached."""
    last_contact: float | None
    """When the store last answered, as `time.time()` counts."""
    last_error: str | None
    """Why the last attempt to follow failed. None once one has worked."""
    failures: int
    """How many attempts to follow have failed in this process."""
    bytes_downloaded: int
    """All that was fetched since the start."""


class Replica:
    """Follows a table in a bucket or a folder into `cache_dir`, and swaps versions in under load.

        with keyship.Replica("s3://bucket/users", "/var/cache/users") as replica:
            users = replica.snapshot()  # once for each request

    Making one waits until a version can be served: the newest, or else the last good one in the
    cache. From then on, whatever fails, the last good version keeps serving. Threads may share
    it, it goes on following in a forked child, and it pickles as its options.

    Args:
        table: The table's URL or folder.
        cache_dir: A folder for this table alone. Processes may share it, and then share memory.
        poll_interval: The mean seconds between looks at the store. None looks only on `refresh()`.
        pin: Serve this version, and no newer one until `unpin()`.
        shards: Hold only the shards with these numbers.
        rate_limit: The most bytes a second to download; 0 is no limit.
        resident: False for a table that does not fit in memory.
        hot_keys: The bytes of a cache for the rows that are asked for most.
        tag_lines: False to save a few bytes a key, for slower lookups.
        validate: Called with each version before it is served. It refuses one by raising, or by
            returning False.
        on_swap: Called with each version that has replaced another. An `async def` runs on the
            event loop in which the replica was made.
        settings: Variables such as AWS_REGION, in place of the whole environment.
    """

    __module__ = "keyship"

    @checks_keywords
    def __init__(
        self,
        table: Location,
        cache_dir: Location,
        *,
        poll_interval: Time | None = 10.0,
        pin: int | None = None,
        shards: Iterable[int] | None = None,
        rate_limit: int = 0,
        resident: bool | None = None,
        hot_keys: int = 0,
        tag_lines: bool = True,
        validate: Hook | None = None,
        on_swap: Hook | None = None,
        settings: Settings | None = None,
    ) -> None:
        self._table = _arguments.absolute(_arguments.text("table", table))
        self._cache_dir = _arguments.absolute(_arguments.text("cache_dir", cache_dir))
        self._hooks = {"validate": validate, "on_swap": on_swap}
        self._options: dict[str, Any] = {
            "poll_interval": _interval(poll_interval),
            "pin": _arguments.optional_count("pin", pin),
            "shards": _shard_numbers(shards),
            "rate_limit": _arguments.count("rate_limit", rate_limit),
            "resident": None if resident is None else _arguments.switch("resident", resident),
            "hot_keys": _arguments.count("hot_keys", hot_keys),
            "tag_lines": _arguments.switch("tag_lines", tag_lines),
        }
        pairs = _arguments.settings(settings)
        self._public_settings = _secrets.public_settings(pairs)
        self._native = _native.Replica(
            self._table,
            self._cache_dir,
            self._options | {"settings": pairs},
            None if validate is None else _validator(validate),
            None if on_swap is None else _swap_hook(on_swap),
        )

    def snapshot(self) -> Table:
        """The version that is being served. It never waits, and what it returns never changes.

        Take one for each request: a snapshot that is kept also keeps its version on the disk.
        """
        return self._native.snapshot()

    def refresh(self) -> Table:
        """Looks at the store now, waits for any new version to go live, and returns what is served.

        After an error the old version still serves.
        """
        return self._native.refresh()

    def repair(self) -> Table:
        """As `refresh`, but also checks every local file and fetches the damaged ones."""
        return self._native.repair()

    @checks_keywords
    def pin(self, version: int) -> Table:
        """Moves to `version`, older or newer, and stays there. If that fails, nothing changes."""
        version = _arguments.count("version", version)
        table = self._native.pin(version)
        self._options["pin"] = version
        return table

    def unpin(self) -> Table:
        """Follows the newest version again, and refreshes."""
        self._options["pin"] = None
        return self._native.unpin()

    def status(self) -> ReplicaStatus:
        """What is served and how following goes. It does not wait for a download."""
        return self._native.status()

    def close(self) -> None:
        """Stops following. Snapshots that were taken stay readable."""
        self._native.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        places = (_secrets.public_location(self._table), self._cache_dir)
        return _unpickle, (places, self._options | self._hooks, self._public_settings)

    def __repr__(self) -> str:
        try:
            status = self.status()
            state = f"version {status['version']}"
            state += f", failing: {status['last_error']}" if status["last_error"] else ""
        except FixCallError:
            state = "closed"
        table = _secrets.public_location(self._table)
        return f"<keyship.Replica of {table!r} in {self._cache_dir!r}, {state}>"


def _unpickle(
    places: tuple[str, str], options: dict[str, Any], public: _secrets.Pairs | None
) -> Replica:
    return Replica(*places, settings=_secrets.with_own_credentials(public), **options)


def _interval(given: object) -> float:
    seconds = float("inf") if given is None else _arguments.seconds("poll_interval", given)
    if seconds == 0:
        raise FixCallError("poll_interval must be more than 0, or None for no polling")
    return seconds


def _shard_numbers(shards: object) -> list[int] | None:
    if shards is None:
        return None
    if not isinstance(shards, Iterable):
        raise _arguments.wrong_type("shards", "a list or a range of shard numbers", shards)
    return [_arguments.count("a shard's number", shard) for shard in shards]


def _is_async(name: str, hook: Any) -> bool:
    import inspect

    if not callable(hook):
        raise _arguments.wrong_type(name, "a function", hook)
    return inspect.iscoroutinefunction(hook)


def _validator(validate: Hook) -> Callable[[Table], str | None]:
    """Wraps `validate` into what never raises, and returns why it refuses."""
    if _is_async("validate", validate):
        raise FixCallError("validate cannot be an async function, since the replica waits for it")

    def refusal(table: Table) -> str | None:
        try:
            verdict = validate(table)
            return None if verdict is None or verdict else f"the validator returned {verdict!r}"
        except BaseException as error:
            return f"{type(error).__name__}: {error}"

    return refusal


def _swap_hook(on_swap: Hook) -> Callable[[Table], None]:
    """Wraps `on_swap` into what never raises."""
    if _is_async("on_swap", on_swap):
        on_swap = _on_running_loop(on_swap)

    def call(table: Table) -> None:
        try:
            on_swap(table)
        except BaseException:
            logger.exception("on_swap failed for version %d", table.version)

    return call


def _on_running_loop(on_swap: Callable[[Table], Any]) -> Hook:
    try:
        loop = sys.modules["asyncio"].get_running_loop()
    except (KeyError, RuntimeError):
        raise FixCallError(
            "an async on_swap needs a running event loop; make the replica inside one"
        ) from None

    async def logged(table: Table) -> None:
        try:
            await on_swap(table)
        except Exception:
            logger.exception("on_swap failed for version %d", table.version)

    # Not waited for, since the loop itself may be waiting for the replica.
    schedule = functools.partial(sys.modules["asyncio"].run_coroutine_threadsafe, loop=loop)
    return lambda table: schedule(logged(table))
