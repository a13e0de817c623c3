"""docs/tutorial.md, line by line, against an S3 server."""

import contextlib
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from conftest import PATIENCE, ROOT, running


def with_free_ports(page):
    with contextlib.ExitStack() as held:
        for port in ("8000", "6379"):
            free = held.enter_context(socket.create_server(("127.0.0.1", 0)))
            page = re.sub(rf"\b{port}\b", str(free.getsockname()[1]), page)
    return page


def run(line, expected, environment):
    """A read is repeated until it shows what the page says, as a swap takes a moment."""
    deadline = time.monotonic() + PATIENCE
    while True:
        done = subprocess.run(["bash", "-c", line], env=environment, capture_output=True, text=True)
        if done.returncode == 0 and expected in done.stdout:
            return
        is_read = line.startswith(("curl", "redis-cli"))
        assert is_read and time.monotonic() < deadline, (line, done.stdout, done.stderr)
        time.sleep(0.1)


def test_the_tutorial_prints_what_it_says(s3):
    if not (redis := os.environ.get("KEYSHIP_TEST_REDIS")):
        pytest.skip("redis-cli needs KEYSHIP_TEST_REDIS")
    page = with_free_ports((ROOT / "docs/tutorial.md").read_text())
    page = page.replace(" uvicorn --", " python -m uvicorn --")
    shutil.copytree(ROOT / "python/examples", "python/examples")
    path = os.pathsep.join([str(Path(sys.executable).parent), redis, os.environ["PATH"]])
    environment, checked = os.environ | s3 | {"PATH": path}, 0
    with contextlib.ExitStack() as background:
        for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
            if language == "python":
                Path(block.split()[1]).write_text(block)
                continue
            for line, _, expected in (line.partition("   # ") for line in block.splitlines()):
                if line.startswith("export "):
                    environment.update([line.removeprefix("export ").split("=")])
                elif line.endswith("&"):
                    arguments = ["bash", "-c", f"exec env {line[:-1]}"]
                    background.enter_context(running(arguments, env=environment))
                else:
                    run(line, expected, environment)
                    checked += bool(expected)
    assert checked == page.count("   # ") > 10
