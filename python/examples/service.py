"""A FastAPI service that answers from a replica, with every worker sharing one copy of the table.

    export TABLE=s3://bucket/tables/users CACHE_DIR=/var/cache/users
    gunicorn service:app --preload --workers 4 --worker-class asgi

The table has an integer key, a text column `name`, and the numbers `spend` and `visits`.
"""

import os
from typing import Any

from fastapi import FastAPI, HTTPException

import keyship


def has_what_we_serve(table: keyship.Table) -> bool:
    return {"name", "spend", "visits"} <= table.schema.keys()


# Made on import, so that with --preload the table is fetched once, before the workers fork.
replica = keyship.Replica(
    os.environ["TABLE"],
    os.environ["CACHE_DIR"],
    poll_interval=float(os.environ.get("POLL_SECONDS", "10")),
    validate=has_what_we_serve,
)
app = FastAPI()


# A lookup waits for nothing, so it can run on the event loop.
@app.get("/users/{user_id}")
async def user(user_id: int) -> dict[str, Any]:
    users = replica.snapshot()
    row = users.get(user_id)
    if row is None:
        raise HTTPException(404, f"there is no user {user_id}")
    return {"version": users.version, "user": row}


@app.post("/scores")
async def scores(user_ids: list[int]) -> dict[str, Any]:
    users = replica.snapshot()
    features = users.to_numpy(user_ids, ["spend", "visits"], dtype="float64", fill=0)
    return {"version": users.version, "scores": (features @ [0.5, 2.0]).tolist()}


@app.get("/status")
async def status() -> dict[str, Any]:
    return {"process": os.getpid(), **replica.status()}
