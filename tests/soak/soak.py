"""A soak: every part of keyship on one table in an S3 server, with random kills and outages.

Two layered followers, full builds, rollbacks, compactions and gc write the table. Two servers and
forked Python readers read it. Every answer is checked against the version that gave it. One
follower, one server and two Python readers are never killed, and their memory, descriptors and disk
must end flat. It needs Linux, the package keyship, python/requirements-dev.txt, and MinIO.
"""

import argparse
import contextlib
import json
import os
import queue
import random
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import IO

import model
from bucket import Bucket, free_port

TABLE = "s3://bucket/t"
# The mean seconds between two of each event.
PERIODS = {"change": 0.4, "build": 60, "rollback": 40, "compact": 60, "gc": 15}
PERIODS |= {"kill": 10, "outage": 60}
# How far a figure's last quarter may lie over its second, beside a quarter of that.
SLACK = {"memory": 8 << 20, "descriptors": 16, "disk": 8 << 20, "temporary files": 3}
PATIENCE = 180


class Soak:
    def __init__(self, work: Path, bucket: Bucket, seed: int) -> None:
        self.work, self.bucket, self.draw = work, bucket, random.Random(seed)
        self.history, self.edition, self.files = model.History(), 0, 0
        self.counts: Counter[str] = Counter()
        self.samples: dict[tuple[str, str], list[int]] = defaultdict(list)
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        self.answers: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        # By process: the version of its last answer, and when that came.
        self.seen: dict[int, tuple[int, float]] = {}
        self.environment = bucket.settings | {"HOME": str(work), "TMPDIR": str(work / "tmp")}
        self.environment |= {"KEYSHIP_LEASE_SECONDS": "20"}
        follow = "in --op-column op --follow --layered --interval 200ms --grace 20s --workers 1"
        self.services = {
            f"{it} follower": f"update {TABLE} {follow}" for it in ("steady", "doomed")
        }
        self.clients: dict[str, str] = {"steady python": f"python {TABLE} cache-python"}
        for name in ("steady", "doomed"):
            resp, http = free_port(), free_port()
            self.services[f"{name} server"] = (
                f"serve {TABLE} --cache cache-{name} --interval 500ms --threads 1 "
                f"--redis 127.0.0.1:{resp} --http 127.0.0.1:{http}"
            )
            self.clients[f"{name} server's client"] = f"server {resp} {http}"
        for folder in ("in", "tmp"):
            (work / folder).mkdir()

    def start(self, name: str, line: str) -> subprocess.Popen[bytes]:
        is_reader = name in self.clients
        program = [str(Path(__file__).with_name("readers.py"))] if is_reader else ["-m", "keyship"]
        with (self.work / f"{name}.log").open("ab") as log:
            process = self.running[name] = subprocess.Popen(
                [sys.executable, *program, *line.split()],
                cwd=self.work,
                env=self.environment,
                stdout=subprocess.PIPE if is_reader else log,
                stderr=log,
            )
        if process.stdout:
            threading.Thread(target=self.collect, args=(process.stdout,), daemon=True).start()
        return process

    def collect(self, lines: IO[bytes]) -> None:
        for line in lines:
            self.answers.put(line)

    def stop_all(self) -> None:
        for process in self.running.values():
            process.kill()
            process.wait()

    def happen(self, event: str) -> None:
        if event in self.running:
            return
        if event == "change":
            self.files += 1
            model.write_changes(self.work / "in", self.files)
        elif event == "build":
            self.read_log()
            self.edition += 1
            model.write_build(self.work / "all.csv", self.edition)
            shape = self.draw.choice(["--shards 2", "--shards 3", "--shards 2 --compress"])
            self.start(
                event, f"build all.csv --key id --type id=int64 --to {TABLE} --force {shape}"
            )
        elif event == "gc":
            self.start(event, f"gc {TABLE} --grace 30s")
        elif event == "outage":
            self.bucket.relay.down_until = time.monotonic() + self.draw.uniform(1, 12)
        elif event == "kill":
            doomed = [name for name in self.running if name.startswith("doomed")]
            self.running[self.draw.choice([it for it in doomed if it in self.services])].kill()
        else:
            self.start(event, f"{event} {TABLE}")
        self.counts[f"{event}s"] += 1

    def look_after_processes(self) -> None:
        for name, process in list(self.running.items()):
            if name in PERIODS and self.draw.random() < 0.01:
                process.kill()
            if (status := process.poll()) is None:
                continue
            # An outage or a lost race is exit 2, which only the steady ones have to outlast.
            is_lasting = name.startswith("steady") or name in self.clients
            assert status in (0, 2, -9) and not is_lasting, f"{name} ended with {status}"
            self.counts[f"{name}: {'killed' if status < 0 else f'exit {status}'}"] += 1
            del self.running[name]
            if name in self.services:
                self.start(name, self.services[name])

    def read_log(self) -> None:
        while entry := self.bucket.log_entry(len(self.history.versions) + 1):
            for file in self.history.add(entry, self.edition):
                (self.work / f"in/{file:08}.csv").unlink()

    def check_answers(self) -> None:
        lines = [self.answers.get() for _ in range(self.answers.qsize())]
        self.read_log()
        for way, process, version, keys, values, count in map(json.loads, lines):
            if way == "down":
                is_steady = process == self.running["steady server's client"].pid
                assert not (is_steady and process in self.seen), (
                    "the steady server failed a request"
                )
                continue
            rows = self.history.versions[version]
            assert values == [rows.value(key) for key in keys], (way, version, keys, values)
            assert count is None or count == rows.count(), (way, version, count)
            is_doomed = process == self.running["doomed server's client"].pid
            assert is_doomed or version >= self.seen.get(process, (0, 0))[0], "a version came back"
            self.seen[process] = version, time.monotonic()
            self.counts[f"answers by {way}"] += len(keys)

    def sample(self) -> None:
        processes = {
            name: self.running[f"steady {name}"].pid for name in ("follower", "server", "python")
        }
        children = Path("/proc/{0}/task/{0}/children".format(processes["python"])).read_text()
        processes["forked python"] = int(children.split()[0])
        for name, process in processes.items():
            status = Path(f"/proc/{process}/status").read_text()
            self.samples["memory", name].append(int(status.split("RssAnon:")[1].split()[0]) << 10)
            self.samples["descriptors", name].append(len(os.listdir(f"/proc/{process}/fd")))
        self.samples["disk", "bucket"].append(self.bucket.bytes_beside_the_log())
        for folder in ("cache-python", "cache-steady", "cache-doomed", "tmp"):
            sizes = subprocess.run(["du", "-sb", folder], cwd=self.work, capture_output=True).stdout
            self.samples["disk", folder].append(int(sizes.split()[0]))
        self.samples["temporary files", "all jobs"].append(len(os.listdir(self.work / "tmp")))

    def wait_until(self, what: str, holds: Callable[[], object]) -> None:
        deadline = time.monotonic() + PATIENCE
        while not holds():
            assert time.monotonic() < deadline, f"gave up waiting until {what}"
            time.sleep(0.05)
            self.look_after_processes()
            self.check_answers()

    def have_readers_caught_up(self) -> bool:
        live = [version for version, at in self.seen.values() if time.monotonic() - at < 2]
        return len(live) >= 5 and set(live) == {len(self.history.versions)}

    def run(self, seconds: float) -> None:
        self.happen("build")
        assert self.running.pop("build").wait() == 0, "the first build failed"
        for name, line in (self.services | self.clients).items():
            self.start(name, line)
        self.happen("change")
        self.wait_until(
            "all have started", lambda: self.history.applied and self.have_readers_caught_up()
        )
        now = time.monotonic()
        end, next_sample = now + seconds, now
        # A short run still gets some of every event.
        periods = {event: min(period, seconds / 3) for event, period in PERIODS.items()}
        due = {event: now + self.draw.uniform(0, period) for event, period in periods.items()}
        while (now := time.monotonic()) < end:
            for event in [event for event, at in due.items() if at <= now]:
                self.happen(event)
                due[event] = now + self.draw.uniform(0, 2 * periods[event])
            if now >= next_sample:
                self.sample()
                next_sample = now + 5
            time.sleep(0.05)
            self.look_after_processes()
            self.check_answers()
        self.bucket.relay.down_until = 0
        self.wait_until("the jobs end", lambda: not PERIODS.keys() & self.running.keys())
        self.wait_until("every file is applied", lambda: len(self.history.applied) == self.files)
        self.wait_until("every reader has the newest version", self.have_readers_caught_up)
        assert self.start("verify", f"verify {TABLE}").wait() == 0, "verify found damage"
        for log in self.work.glob("*.log"):
            assert "panicked" not in log.read_text(errors="replace"), log

    def report(self, must_be_flat: bool) -> None:
        print(len(self.history.versions), "versions:", dict(self.history.reasons))
        for what, count in sorted(self.counts.items()):
            print(f"{count:>10,} {what}")
        grown = []
        for (kind, name), samples in sorted(self.samples.items()):
            quarter = max(1, len(samples) // 4)
            early, late = (
                sum(it) // len(it) for it in (samples[: 2 * quarter][-quarter:], samples[-quarter:])
            )
            print(f"{kind} of {name}: {early:,} in the second quarter, {late:,} in the last")
            if late > early * 1.25 + SLACK[kind]:
                grown.append(f"{kind} of {name}")
        assert not (grown and must_be_flat), f"not flat: {grown}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--minutes", type=float, default=20, help="under 10, flatness is only shown"
    )
    parser.add_argument("--minio", type=Path, required=True, help="the program")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    with contextlib.ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="keyship-soak-")))
        soak = Soak(work, Bucket(options.minio, work / "minio", stack), options.seed)
        stack.callback(soak.stop_all)
        try:
            soak.run(options.minutes * 60)
            soak.report(must_be_flat=options.minutes >= 10)
        except BaseException:
            for log in sorted(work.glob("*.log")):
                print(
                    f"--- {log.stem}", *log.read_text(errors="replace").splitlines()[-8:], sep="\n"
                )
            raise


if __name__ == "__main__":
    main()
