"""Prints what redis-py gets from the server on a loopback port: PORT TOKEN 2|3|cluster."""

import sys
from pathlib import Path

import redis

port, token, mode = sys.argv[1:]
settings = {"host": "127.0.0.1", "port": int(port), "password": token, "decode_responses": True}

if mode == "cluster":
    cluster = redis.RedisCluster(**settings)
    assert cluster.get("names:FRA") == "Frankfurt"
    assert cluster.mget_nonatomic("names:FRA", "nowhere", "names:東京") == [
        "Frankfurt",
        None,
        "Tōkyō",
    ]
    assert cluster.pipeline().hget("users:1", "age").llen("tags:7").execute() == ["36", 5]
    assert sorted(cluster.scan_iter("tags:*")) == ["tags:7", "tags:8"]
    print("cluster ok")
    sys.exit()

client = redis.Redis(protocol=int(mode), **settings)
for line in Path(__file__).with_name("commands.txt").read_text("utf-8").splitlines():
    try:
        print(line, repr(client.execute_command(*line.split())))
    except redis.ResponseError as error:
        print(line, type(error).__name__, error)
for transaction in (True, False):
    pipeline = client.pipeline(transaction=transaction)
    print(pipeline.get("names:a b/c:d").hgetall("users:2").lrange("tags:7", 0, 1).execute())
print(sorted(client.scan_iter(count=2)), client.info("keyspace")["db0"]["keys"])
