"""The FastAPI example under gunicorn, with --preload and four workers, across 20 swaps."""

import os
import re
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
from conftest import PATIENCE, ROOT, eventually, publish, running

ROWS, WORKERS, LAST = 5000, 4, 21


def mapped_files(process):
    """For each file of the cache that `process` maps: its size in memory, and the share of that
    which is charged to the process, in kB."""
    pattern = r"^\S+ \S+ \S+ \S+ (\d+) +(\S*/cache/.*)\n(?:.*\n)*?Rss: +(\d+) kB\nPss: +(\d+) kB"
    found = re.findall(pattern, Path(f"/proc/{process}/smaps").read_text(), re.MULTILINE)
    return {(inode, path): (int(size), int(share)) for inode, path, size, share in found}


def test_four_workers_serve_twenty_swaps_from_one_copy(web):
    publish(1, count=ROWS)
    settings = {"TABLE": f"{web.url}/users", "CACHE_DIR": "cache", "POLL_SECONDS": "0.1"}
    done = threading.Event()

    def client():
        # A connection for each request, so that every worker gets some.
        limits = httpx.Limits(max_keepalive_connections=0)
        return httpx.Client(base_url=address, timeout=PATIENCE, limits=limits, trust_env=False)

    def load():
        versions = set()
        with client() as http:
            for id in range(10**6):
                if done.is_set():
                    return versions
                id %= ROWS
                answer = http.get(f"/users/{id}").raise_for_status().json()
                assert answer["user"]["name"] == f"user {id} in {answer['version']}"
                answer = http.post("/scores", json=[id, -1]).raise_for_status().json()
                assert answer["scores"] == [(id + answer["version"] / 2) / 2 + id % 7 * 2, 0]
                versions.add(answer["version"])

    def is_served(version, workers):
        status = http.get("/status").json()
        assert status["last_error"] is None
        served[status["process"]] = status["version"]
        return list(served.values()).count(version) >= workers

    with socket.create_server(("127.0.0.1", 0)) as listener, open("log", "w") as log:
        address, served = f"http://127.0.0.1:{listener.getsockname()[1]}", {}
        line = f"service:app --preload --workers {WORKERS} --worker-class asgi --timeout {PATIENCE}"
        arguments = [sys.executable, "-m", "gunicorn", *line.split()]
        arguments += [
            "--pythonpath",
            ROOT / "python/examples",
            "--bind",
            f"fd://{listener.fileno()}",
        ]
        more = {"env": os.environ | settings, "pass_fds": [listener.fileno()], "stderr": log}
        with running(arguments, **more) as master, client() as http, ThreadPoolExecutor() as pool:
            assert http.get("/users/-1").status_code == 404
            loads = [pool.submit(load) for _ in range(3)]
            try:
                for version in range(2, LAST + 1):
                    publish(version, count=ROWS)
                    eventually(lambda version=version: is_served(version, 1))
                eventually(lambda: is_served(LAST, WORKERS))
            finally:
                done.set()
            assert len(set().union(*(each.result() for each in loads))) > 10
            assert len(served) == WORKERS, "a worker was replaced"

            # All map the same files, and none of an older version.
            newest = {shard["id"] for shard in publish(LAST, count=ROWS)["shards"]}

            def shared_maps():
                maps = [mapped_files(process) for process in (master.pid, *served)]
                shards = {Path(path).parent.name for _, path in maps[0] if "/shards/" in path}
                return (
                    all(each.keys() == maps[0].keys() for each in maps)
                    and shards == newest
                    and maps
                )

            maps = eventually(shared_maps)
            one_copy = sum(-(-os.path.getsize(path) // 4096) * 4 for _, path in maps[0])
            size, charged = (
                sum(kb[nth] for each in maps for kb in each.values()) for nth in (0, 1)
            )
            assert charged <= one_copy < size / 2
    assert master.returncode == 0
    assert not re.search("ERROR|Traceback|WARNING", Path("log").read_text())
