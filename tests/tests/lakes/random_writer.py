"""For each line of input, changes a Delta table at random and prints what it then holds."""

import json
import random
import sys

import pyarrow as pa
from deltalake import DeltaTable, QueryBuilder, write_deltalake

seed, path = int(sys.argv[1]), sys.argv[2]
draw = random.Random(seed)
fresh_ids = iter(range(1, 1000))
SCHEMA = pa.schema(
    {
        "id": pa.int64(),
        "region": pa.string(),
        "score": pa.int32(),
        "tags": pa.list_(pa.string()),
    }
)


def rows(ids):
    return pa.Table.from_pylist(
        [
            {
                "id": key,
                "region": draw.choice(["north", "south east", "a/b:c", None]),
                "score": draw.choice([None, *range(9)]),
                "tags": draw.sample(["x", "y", "z"], draw.randrange(3)),
            }
            for key in ids
        ],
        SCHEMA,
    )


def fresh(count):
    return [next(fresh_ids) for _ in range(count)]


def read():
    query = QueryBuilder().register("t", DeltaTable(path))
    return pa.table(query.execute("SELECT * FROM t ORDER BY id").read_all()).to_pylist()


def some():
    ids = [row["id"] for row in read()]
    return draw.sample(ids, len(ids) // 4 + 1)


def among(ids):
    return f"id IN ({', '.join(map(str, ids))})"


def append():
    write_deltalake(path, rows(fresh(12)), mode="append")


def overwrite():
    write_deltalake(path, rows(some() + fresh(20)), mode="overwrite")


def merge():
    source = rows(some() + fresh(5))
    merger = DeltaTable(path).merge(source, "s.id = t.id", source_alias="s", target_alias="t")
    merger = merger.when_matched_delete("s.score = 3").when_matched_update_all()
    merger.when_not_matched_insert_all().execute()


def change_keys():
    DeltaTable(path).update({"id": "id + 1000"}, predicate=among(some()))


def delete():
    DeltaTable(path).delete(among(some()))


def delete_region():
    DeltaTable(path).delete("region = 'north'")


def compact():
    DeltaTable(path).optimize.compact()
    DeltaTable(path).create_checkpoint()


CHANGES = [append, overwrite, merge, merge, change_keys, delete, delete_region, compact]
pending = []
for step, _ in enumerate(sys.stdin):
    if step == 0:
        write_deltalake(
            path,
            rows(fresh(40)),
            partition_by=["region"] if seed % 2 else None,
            configuration={"delta.enableChangeDataFeed": "true"},
        )
    else:
        pending = pending or draw.sample(CHANGES, len(CHANGES))
        pending.pop()()
    print(json.dumps({"version": DeltaTable(path).version(), "rows": read()}), flush=True)
