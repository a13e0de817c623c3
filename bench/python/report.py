"""Writes the results as Markdown, and puts that between its markers in a page."""

import datetime
import importlib.metadata
import os
import platform
import re
import shutil
import subprocess
from pathlib import Path
from typing import Any

# For each suite: its heading, its unit and how many of it make a second, and the row of reference.
TABLES = {
    "value": ("one value by text key", "ns", 1e9, "keyship"),
    "matrix": ("1,000 keys x 10 `float32` to a matrix, 50 in a row", "µs", 1e6, "keyship"),
    "steady": ("1,000 keys x 10 `float32` to a matrix, 300 in a row", "µs", 1e6, "keyship"),
    "threads": ("`take` of 10,000 keys x 10 `float32`, on", "ns a key", 1e9, "two threads"),
    "build": ("a build from", "ms", 1e3, "its Parquet file"),
}
# The suite, what is compared with what, and the least ratio. A peer counts with its best way.
TARGETS = [
    ("value", "keyship", "py-lmdb", 3.0),
    ("matrix", "keyship", "py-lmdb", 12.0),
    ("matrix", "keyship", "Redis", 20.0),
    ("steady", "keyship", "py-lmdb", 12.0),
    ("steady", "keyship", "Redis", 20.0),
    ("threads", "two threads", "one thread", 1.7),
    ("build", "a pandas frame", "its Parquet file", 1.0),
    ("build", "a polars frame", "its Parquet file", 1.0),
]
OPEN, CLOSE = "<!-- bench:python -->", "<!-- /bench:python -->"


def setting(rows: int) -> str:
    versions = [f"Python {platform.python_version()}"]
    for package in ("lmdb", "rocksdict", "redis", "hiredis"):
        for found in importlib.metadata.distributions(name=package):
            versions.append(f"{package} {found.version}")
    if shutil.which("redis-server"):
        banner = subprocess.check_output(["redis-server", "--version"], text=True)
        versions += [f"redis-server {version}" for version in re.findall(r"v=(\S+)", banner)]
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    machine = f"{os.cpu_count()} cores of {[*processor, platform.machine()][0]}"
    return f"{rows:,} rows, {datetime.date.today()}, {machine}; {', '.join(versions)}."


def targets(results: dict[str, Any]) -> str:
    lines = ["| | against | target | measured | |", "|---|---|--:|--:|---|"]
    for suite, ours, peer, least in TARGETS:
        seconds = results.get(suite, {}).get("seconds", {})
        theirs = [time for name, time in seconds.items() if name.startswith(peer)]
        what = TABLES[suite][0] + ("" if ours == "keyship" else f" {ours}")
        ratio = min(theirs) / seconds[ours] if theirs else None
        verdict = "| not run" if ratio is None else f"{ratio:.2f}x | "
        verdict += "" if ratio is None else "met" if ratio >= least else "**missed**"
        lines.append(f"| {what} | {peer} | {least:g}x | {verdict} |")
    return "\n".join(lines) + "\n"


def markdown(results: dict[str, Any]) -> str:
    lines = list(dict.fromkeys(result["setting"] for result in results.values()))
    for suite, (heading, unit, scale, reference) in TABLES.items():
        if suite in results:
            seconds, rounds = results[suite]["seconds"], results[suite]["rounds"]
            lines += ["", f"| {heading} | {unit}, median of {rounds} | ratio |", "|---|--:|--:|"]
            for name, time in seconds.items():
                lines.append(f"| {name} | {time * scale:,.0f} | {time / seconds[reference]:.2f} |")
    return "\n".join(lines) + "\n"


def place(page: Path, body: str) -> None:
    before, _, rest = page.read_text().partition(OPEN)
    _, closed, after = rest.partition(CLOSE)
    if not closed:
        raise SystemExit(f"{page} lacks {OPEN} and {CLOSE}")
    page.write_text(f"{before}{OPEN}\n\n{body}\n{CLOSE}{after}")
