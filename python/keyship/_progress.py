"""Shows a running job's progress on one line, in a terminal or a notebook."""

import sys
import time
from typing import TextIO

BAR_CELLS = 24
# Notebooks send every write to the browser, so the line is not drawn more often than this.
REDRAW_SECONDS = 0.1


class ProgressLine:
    """Draws if `wanted`; if that is None, only where somebody is watching."""

    def __init__(self, wanted: bool | None) -> None:
        self._out = _output(wanted)
        self._started = time.monotonic()
        self._drawn_at = self._started - REDRAW_SECONDS
        self._width = 0

    def draw(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        if now - self._drawn_at < REDRAW_SECONDS:
            return
        self._drawn_at = now
        amount = f"{done / 1e6:,.1f} MB"
        if total:
            full = BAR_CELLS * min(done, total) // total
            amount = f"[{'#' * full:-<{BAR_CELLS}}] {amount} of {max(done, total) / 1e6:,.1f}"
        line = f"{stage:8} {amount} {now - self._started:.0f} s"
        self._write(f"\r{line:{self._width}}")
        self._width = len(line)

    def clear(self) -> None:
        if self._width:
            self._write(f"\r{'':{self._width}}\r")
            self._width = 0

    def _write(self, text: str) -> None:
        if self._out is None:
            return
        try:
            self._out.write(text)
            self._out.flush()
        except (OSError, ValueError):
            # A closed terminal is no reason to give up a build.
            self._out = None


def _output(wanted: bool | None) -> TextIO | None:
    if wanted is False:
        return None
    # A notebook would show standard error as a warning.
    if type(sys.stdout).__module__.startswith("ipykernel"):
        return sys.stdout
    try:
        return sys.stderr if wanted or sys.stderr.isatty() else None
    except (AttributeError, ValueError):
        return None
