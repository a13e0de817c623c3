"""An S3 server on loopback, behind a relay that can be cut."""

import contextlib
import socket
import subprocess
import threading
import time
from pathlib import Path

from pyarrow import fs

KEY_ID, SECRET = "soak", "dummy-secret"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


class Relay:
    """Passes bytes on to `port`, except during an outage, when it drops every connection."""

    def __init__(self, port: int) -> None:
        self.down_until = 0.0
        self.listener = socket.create_server(("127.0.0.1", 0), backlog=256)
        self.port = self.listener.getsockname()[1]
        threading.Thread(target=self.accept, args=(port,), daemon=True).start()

    def accept(self, port: int) -> None:
        with contextlib.suppress(OSError):
            while True:
                ends = self.listener.accept()[0], socket.create_connection(("127.0.0.1", port))
                for pair in (ends, ends[::-1]):
                    threading.Thread(target=self.copy, args=pair, daemon=True).start()

    def copy(self, source: socket.socket, sink: socket.socket) -> None:
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while (data := source.recv(1 << 18)) and time.monotonic() > self.down_until:
                sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
        source.close()


class Bucket:
    """MinIO. `settings` lead through the relay; this object's own reads do not."""

    def __init__(self, minio: Path, folder: Path, stack: contextlib.ExitStack) -> None:
        port = free_port()
        server = subprocess.Popen(
            [str(minio), "server", "--address", f"127.0.0.1:{port}", str(folder)],
            env={"HOME": str(folder), "MINIO_UPDATE": "off", "MINIO_BROWSER": "off"}
            | {"MINIO_ROOT_USER": KEY_ID, "MINIO_ROOT_PASSWORD": SECRET},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        stack.callback(server.wait)
        stack.callback(server.kill)
        self.files = fs.S3FileSystem(
            endpoint_override=f"http://127.0.0.1:{port}",
            access_key=KEY_ID,
            secret_key=SECRET,
            region="us-east-1",
            allow_bucket_creation=True,
        )
        for tries_left in reversed(range(100)):
            try:
                self.files.create_dir("bucket")
                break
            except OSError:
                if not tries_left:
                    raise
                time.sleep(0.5)
        self.relay = Relay(port)
        stack.callback(self.relay.listener.close)
        self.settings = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.relay.port}",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": KEY_ID,
            "AWS_SECRET_ACCESS_KEY": SECRET,
        }

    def log_entry(self, version: int) -> bytes | None:
        try:
            with self.files.open_input_stream(f"bucket/t/log/{version:020}.json") as file:
                return bytes(file.read())
        except FileNotFoundError:
            return None

    def bytes_beside_the_log(self) -> int:
        """The log keeps an entry for each version, by design."""
        folders = self.files.get_file_info(fs.FileSelector("bucket/t"))
        below = [it.path for it in folders if not it.is_file and it.base_name != "log"]
        selectors = [fs.FileSelector(it, recursive=True, allow_not_found=True) for it in below]
        return sum(file.size or 0 for it in selectors for file in self.files.get_file_info(it))
