"""Opens one version of a table, and opens it again from a pickle."""

from typing import Any

from keyship import _arguments, _native, _secrets
from keyship._arguments import Location, Settings
from keyship._errors import FetchAgainError, FixCallError
from keyship._names import checks_keywords
from keyship._native import Table


@checks_keywords
def open(
    table: Location,
    *,
    version: int | None = None,
    hot_keys: int = 0,
    resident: bool = True,
    tag_lines: bool = True,
    settings: Settings | None = None,
) -> Table:
    """Opens one version of a table as a read-only mapping. A URL gives a `Remote`.

    Args:
        table: The table's folder or URL.
        version: The version to read, if not the newest.
        hot_keys: The bytes of a cache for the rows that are asked for most.
        resident: False for a local table that does not fit in memory, so that a lookup reads
            only its own page.
        tag_lines: False to keep `warm()` from spending a few bytes a key on quicker lookups.
        settings: For a URL, variables such as AWS_REGION, in place of the whole environment.
    """
    location = _arguments.text("table", table)
    version = _arguments.optional_count("version", version)
    hot_keys = _arguments.count("hot_keys", hot_keys)
    resident = _arguments.switch("resident", resident)
    tag_lines = _arguments.switch("tag_lines", tag_lines)
    pairs = _arguments.settings(settings)
    options = {"hot_keys": hot_keys, "resident": resident, "tag_lines": tag_lines}
    if _arguments.is_url(location):
        origin = (_secrets.public_location(location), options, _secrets.public_settings(pairs))
        return _native.open_remote(location, version, hot_keys, pairs, origin)
    origin = (_arguments.absolute(location), options, None)
    return _native.open_local(location, version, hot_keys, resident, tag_lines, origin)


def unpickle(
    origin: tuple[str, dict[str, Any], _secrets.Pairs | None], version: int, digest: str
) -> Table:
    """Version numbers start again when a table is made anew, so the digest must match too."""
    location, options, public = origin
    gone = f"{location}: the pickled version {version} is no longer there; open the table again"
    settings = _secrets.with_own_credentials(public)
    try:
        table = open(location, version=version, settings=settings, **options)
    except FixCallError as error:
        raise FetchAgainError(f"{gone} ({error})") from error
    if table.digest != digest:
        raise FetchAgainError(f"{gone} (that version now has other rows)")
    return table
