"""What the tests share: a folder of their own, a bare environment, and servers on loopback."""

import contextlib
import http.server
import os
import re
import socket
import subprocess
import sys
import textwrap
import threading
import time
import urllib.request
from pathlib import Path

import pyarrow as pa
import pytest

import keyship

ROOT = Path(__file__).resolve().parents[2]
PATIENCE = 120


@pytest.fixture(autouse=True)
def sandbox(tmp_path, monkeypatch):
    """Nothing in the environment can lead a test to another host."""
    for name in list(os.environ):
        if re.match(r"(?i)(AWS|AZURE|GOOGLE|KEYSHIP(?!_TEST))_|\w+_proxy$", name):
            monkeypatch.delenv(name)
    (tmp_path / "tmp").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    monkeypatch.setenv("KEYSHIP_STORE_RETRIES", "0")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.chdir(tmp_path)


def user_rows(edition=1, count=100):
    ids = range(count)
    return pa.table(
        {
            "id": pa.array(ids, pa.int64()),
            "name": [f"user {id} in {edition}" for id in ids],
            "spend": pa.array([id + edition / 2 for id in ids], pa.float32()),
            "visits": pa.array([id % 7 for id in ids], pa.int32()),
        }
    )


def publish(edition, to="users", count=100, **options):
    return keyship.build(user_rows(edition, count), key="id", to=to, **options)


@pytest.fixture
def users():
    publish(1)
    return keyship.open("users")


@pytest.fixture(params=["local", "remote"])
def opened(request):
    """Builds a table and opens it: once from its folder, and once over HTTP."""
    base = request.getfixturevalue("web").url + "/" if request.param == "remote" else ""

    def build_and_open(rows, to="table", **options):
        keyship.build(pa.table(rows), to=to, **options)
        return keyship.open(base + to)

    return build_and_open


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return result


def script_command(script):
    Path("script.py").write_text(textwrap.dedent(script))
    return [sys.executable, "script.py"]


def run_script(script):
    """Runs `script` in an interpreter of its own, which must end well and say nothing amiss."""
    done = subprocess.run(script_command(script), capture_output=True, text=True, timeout=PATIENCE)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def command(line, **more):
    """Runs the `keyship` command that the wheel installed."""
    program = Path(sys.executable).with_name("keyship")
    return subprocess.run([program, *line.split()], capture_output=True, text=True, **more)


@contextlib.contextmanager
def running(arguments, **more):
    with subprocess.Popen(arguments, **more) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(30)
            finally:
                process.kill()


class Files(http.server.BaseHTTPRequestHandler):
    """Serves the test's folder, with ranges."""

    def do_GET(self):
        self.server.is_asked.set()
        self.server.may_answer.wait(PATIENCE)
        path = self.server.root / self.path.partition("?")[0].lstrip("/")
        if self.server.is_down or not path.is_file():
            return self.send_error(503 if self.server.is_down else 404)
        body = path.read_bytes()
        span = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        self.send_response(206 if span else 200)
        if span:
            start, end = int(span[1]), min(int(span[2] or len(body)) + 1, len(body))
            self.send_header("Content-Range", f"bytes {start}-{end - 1}/{len(body)}")
            body = body[start:end]
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


class WebServer(http.server.ThreadingHTTPServer):
    request_queue_size = 256


@pytest.fixture
def web(tmp_path):
    with WebServer(("127.0.0.1", 0), Files) as server:
        server.root, server.is_down = tmp_path, False
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.is_asked, server.may_answer = threading.Event(), threading.Event()
        server.may_answer.set()
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.may_answer.set()
        server.shutdown()


@pytest.fixture
def s3():
    """The settings of an S3 server that has a bucket called "bucket"."""
    program = os.environ.get("KEYSHIP_TEST_MOTO")
    if not program:
        pytest.skip("a bucket needs KEYSHIP_TEST_MOTO")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    endpoint = f"http://127.0.0.1:{port}"

    def make_bucket():
        with contextlib.suppress(OSError):
            request = urllib.request.Request(f"{endpoint}/bucket", method="PUT")
            return urllib.request.urlopen(request).close() or True

    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    server = [Path(program).with_name("python"), ROOT / "tests/serial_moto.py", str(port)]
    with running(server, **quiet):
        eventually(make_bucket)
        yield {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "dummy-key-id",
            "AWS_SECRET_ACCESS_KEY": "dummy-secret",
        }
