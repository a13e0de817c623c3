"""Keeps credentials out of pickles and reprs."""

import os
import re
from typing import TypeAlias

from keyship._arguments import is_url

Pairs: TypeAlias = list[tuple[str, str]]

# The settings that say where a store is and how to speak to it. Any other may be a secret.
PUBLIC_SETTING = re.compile(
    r"KEYSHIP_(STORE_\w+|INSTANCE_METADATA)"
    r"|\w*(REGION|ENDPOINT(_URL(_S3|_STS)?)?|BASE_URL|ALLOW_HTTP|SKIP_SIGNATURE|STYLE_REQUEST"
    r"|ACCOUNT_NAME|USE_EMULATOR|PROFILE)"
)


def public_location(location: str) -> str:
    """`location` without a password or a query, which may be a signature."""
    if not is_url(location):
        return location
    return re.sub(r"(?<=://)[^/@]*:[^/]*@", "", location, count=1).partition("?")[0]


def public_settings(settings: Pairs | None) -> Pairs | None:
    if settings is None:
        return None
    public = ((name, value) for name, value in settings if PUBLIC_SETTING.fullmatch(name.upper()))
    return [(name, public_location(value)) for name, value in public]


def with_own_credentials(public: Pairs | None) -> dict[str, str] | None:
    """The settings of an unpickled object: those that travelled, over this process's own."""
    if public is None:
        return None
    own = {name: value for name, value in os.environ.items() if (name + value).isprintable()}
    return own | dict(public)
