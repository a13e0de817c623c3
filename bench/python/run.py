"""The Python package beside py-lmdb, rocksdict, sqlite3, a dict and Redis.

It needs the package from a release build, python/requirements-dev.txt, and for Redis `hiredis`
and `redis-server`. At the full size it rewrites its part of docs/python.md.
"""

import argparse
import json
from pathlib import Path

import peers
import report
from suites import SUITES, Bench

ROOT = Path(__file__).resolve().parents[2]
FULL_ROWS = 10_000_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    every_peer = [*peers.STORES, "dict"]
    parser.add_argument("--rows", type=int, default=FULL_ROWS, help="at least 1,000")
    parser.add_argument("--rounds", type=int, default=9, help="the rounds behind each median")
    parser.add_argument("--suites", nargs="*", choices=list(SUITES), default=list(SUITES))
    parser.add_argument("--peers", nargs="*", choices=every_peer, default=every_peer)
    parser.add_argument("--work", type=Path, default=ROOT / "target/bench-python")
    parser.add_argument("--prepare", action="store_true", help="only fill the stores in --work")
    parser.add_argument("--no-docs", action="store_true", help="only print, and save nothing")
    arguments = parser.parse_args()
    if "Redis" not in every_peer:
        print("skipped: Redis needs redis-server on the PATH")

    work = arguments.work / str(arguments.rows)
    bench = Bench(arguments.rows, arguments.rounds, work, arguments.peers)
    bench.prepare()
    if arguments.prepare:
        return
    saved = work / "results.json"
    is_kept = not arguments.no_docs and bench.rows >= FULL_ROWS and bench.peer_names == every_peer
    results = json.loads(saved.read_text()) if is_kept and saved.exists() else {}
    for name in arguments.suites:
        setting = report.setting(bench.rows)
        results[name] = {"seconds": SUITES[name](bench), "rounds": bench.rounds, "setting": setting}
    print(report.markdown(results), report.targets(results), sep="\n")
    if is_kept:
        saved.write_text(json.dumps(results))
        report.place(ROOT / "docs/python.md", report.markdown(results))


if __name__ == "__main__":
    main()
