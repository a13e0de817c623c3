"""The soak's readers. Each writes what it was told, and by which version, to standard output.

readers.py python TABLE CACHE         a replica, and children that it forks and kills
readers.py server REDIS_PORT HTTP_PORT   clients of a server, which may be down
"""

import http.client
import json
import os
import random
import re
import signal
import sys
import time
from typing import Any

import pyarrow as pa
import redis
from model import some_keys

import keyship

PAUSE = 0.1


def tell(way: str, version: int, keys: list[int], values: list[Any], rows: int | None) -> None:
    # One short write, so that those of several processes do not mix.
    os.write(1, json.dumps([way, os.getpid(), version, keys, values, rows]).encode() + b"\n")


def read_replica(replica: keyship.Replica, draw: random.Random) -> None:
    table, keys = replica.snapshot(), some_keys(draw, 50)
    way = draw.choice(["get", "get_many", "take"])
    if way == "take":
        values = pa.table(table.take(keys, ["v"]))["v"].to_pylist()
    else:
        rows: list[Any] = table.get_many(keys) if way == "get_many" else list(map(table.get, keys))
        values = [row and row["v"] for row in rows]
    tell(way, table.version, keys, values, len(table))


def fork_reader(replica: keyship.Replica) -> int:
    parent = os.getpid()
    if child := os.fork():
        return child
    draw = random.Random()
    while os.getppid() == parent:
        read_replica(replica, draw)
        time.sleep(PAUSE)
    os._exit(0)


def read_in_python(table: str, cache: str, parent: int) -> None:
    replica, draw = (
        keyship.Replica(table, cache, poll_interval=0.5, hot_keys=1 << 20),
        random.Random(),
    )
    steady, doomed = fork_reader(replica), fork_reader(replica)
    while os.getppid() == parent:
        read_replica(replica, draw)
        for child in (steady, doomed):
            assert os.waitpid(child, os.WNOHANG) == (0, 0), "a forked reader has died"
        if draw.random() < 0.01:
            os.kill(doomed, signal.SIGKILL)
            os.waitpid(doomed, 0)
            doomed = fork_reader(replica)
        time.sleep(PAUSE)


def ask_server(client: redis.Redis, http_port: int, keys: list[int]) -> None:
    block = client.pipeline(transaction=True)
    block.info("keyship")
    block.mget([str(key) for key in keys])
    block.dbsize()
    info, values, rows = block.execute()
    # redis-py hands a block's LOADING back as a value. It is an outage, as it is outside a block.
    if isinstance(values, redis.BusyLoadingError):
        raise values
    (version,) = re.findall(r"\bversion\W+(\d+)", str(info))
    tell("redis", int(version), keys, values, rows)

    connection = http.client.HTTPConnection("127.0.0.1", http_port, timeout=60)
    headers = {"Content-Type": "application/json"}
    connection.request("POST", "/v1/tables/default/rows", json.dumps({"keys": keys}), headers)
    reply = connection.getresponse()
    if reply.status != 503:
        assert reply.status == 200, reply.read()
        values = [row and row["v"] for row in json.load(reply)]
        tell("http", int(reply.headers["Keyship-Version"]), keys, values, None)
    connection.close()


def read_from_server(redis_port: int, http_port: int, parent: int) -> None:
    client, draw = redis.Redis("127.0.0.1", redis_port, decode_responses=True), random.Random()
    while os.getppid() == parent:
        try:
            ask_server(client, http_port, some_keys(draw, 50))
        except (redis.ConnectionError, ConnectionError, http.client.IncompleteRead):
            tell("down", 0, [], [], None)
        time.sleep(PAUSE)


if __name__ == "__main__":
    if sys.argv[1] == "python":
        read_in_python(sys.argv[2], sys.argv[3], os.getppid())
    else:
        read_from_server(int(sys.argv[2]), int(sys.argv[3]), os.getppid())
