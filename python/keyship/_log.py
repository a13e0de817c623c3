"""Where notes and warnings go: the logger "keyship"."""

import logging
import time

# Every retry warns, so a warning is not repeated for this long.
QUIET_SECONDS = 60

logger = logging.getLogger("keyship")
_shown: dict[str, float] = {}


def forward(message: str) -> None:
    """Logs a warning of the Rust library's."""
    now = time.monotonic()
    for old, shown_at in _shown.copy().items():
        if now - shown_at > QUIET_SECONDS:
            _shown.pop(old, None)
    if _shown.setdefault(message, now) == now:
        logger.warning("%s", message)
