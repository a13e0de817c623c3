"""A replica: its options and hooks, and threads, asyncio, fork, spawn and exit."""

import asyncio
import json
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from conftest import eventually, publish, run_script

import keyship


def test_a_replica_follows_and_a_snapshot_stays(users):
    swaps = []
    with keyship.Replica(
        "users", Path("cache"), poll_interval=0.01, on_swap=swaps.append
    ) as replica:
        first = replica.snapshot()
        publish(2)
        eventually(lambda: swaps)
        assert [table.version for table in (first, replica.snapshot(), *swaps)] == [1, 2, 2]
        status = json.loads(json.dumps(replica.status()))
        assert status.keys() == keyship.ReplicaStatus.__annotations__.keys()
        assert (status["version"], status["newest_seen"], status["last_error"]) == (2, 2, None)
        assert repr(replica).endswith("cache', version 2>")
    assert first[0]["name"] == "user 0 in 1"
    assert repr(replica).endswith("closed>")
    with pytest.raises(keyship.FixCallError, match="closed"):
        replica.snapshot()


def test_a_snapshot_has_the_columns_of_its_own_version(users):
    with keyship.Replica("users", "cache", poll_interval=None) as replica:
        assert len(replica.snapshot()[0]) == 4
        publish(2, values=["visits"], force=True)
        assert replica.refresh()[1] == replica.snapshot()[1] == {"id": 1, "visits": 1}


def test_the_options_reach_the_replica():
    publish(1, shards=4)
    publish(2, shards=4)
    options = {"rate_limit": 10**9, "resident": False, "hot_keys": 1 << 20, "tag_lines": False}
    with keyship.Replica("users", "cache", pin=1, shards=range(2), **options) as replica:
        table = replica.refresh()
        held, other = (next(id for id in range(100) if table.shard_of(id) == n) for n in (1, 2))
        assert table[held]["name"].endswith("in 1")
        with pytest.raises(keyship.FixCallError, match="shard"):
            table[other]
        moves = [replica.unpin(), replica.pin(1), replica.repair()]
        assert [table.version for table in moves] == [2, 1, 1]
    with pytest.raises(TypeError, match=r"Replica\(\).*did you mean 'poll_interval'"):
        keyship.Replica("users", "cache", pol_interval=1)


@pytest.mark.parametrize(
    ("refuse", "words"), [(lambda: False, "returned False"), (lambda: 1 / 0, "ZeroDivisionError")]
)
def test_a_validator_keeps_a_version_out(users, refuse, words):
    def validate(table):
        return refuse() if table[0]["name"] == "user 0 in 2" else None

    with keyship.Replica("users", "cache", validate=validate, poll_interval=None) as replica:
        publish(2)
        with pytest.raises(keyship.ReviewError, match=words):
            replica.refresh()
        assert (replica.snapshot().version, words in replica.status()["last_error"]) == (1, True)
        assert replica.status()["failures"] >= 1
        publish(3)
        assert replica.refresh().version == 3


def test_a_hook_that_raises_or_updates_is_logged_and_following_goes_on(users, caplog):
    with keyship.Replica("users", "cache", on_swap=lambda _: replica.refresh()) as replica:
        for version in (2, 3):
            publish(version)
            assert replica.refresh().version == version
    assert "on_swap failed for version 3" in caplog.text
    assert "its own validator or swap hook" in caplog.text


def test_a_failed_start_can_be_tried_again_and_an_outage_is_served_through(web, caplog):
    url = f"{web.url}/users"
    with pytest.raises(keyship.FixCallError):
        keyship.Replica(url, "cache")
    publish(1)
    keyship.Replica(url, "cache").close()
    web.is_down = True
    with keyship.Replica(url, "cache", poll_interval=0.01) as replica:
        assert replica.snapshot()[0]["name"] == "user 0 in 1"
        eventually(lambda: replica.status()["last_error"] and "WARNING" in caplog.text)
        publish(2)
        web.is_down = False
        eventually(lambda: replica.snapshot().version == 2)


def test_threads_see_whole_versions_across_swaps(users):
    done = threading.Event()

    def read():
        while not done.is_set():
            table = replica.snapshot()
            assert table[7]["name"] == f"user 7 in {table.version}"
            assert table.to_numpy(range(100), "spend")[99, 0] == 99 + table.version / 2

    replica = keyship.Replica("users", "cache", poll_interval=0.01, validate=len)
    with replica, ThreadPoolExecutor() as pool:
        readers = [pool.submit(read) for _ in range(3)]
        try:
            for version in range(2, 6):
                publish(version)
                assert replica.refresh().version == version
        finally:
            done.set()
        for reader in readers:
            reader.result()


def test_the_event_loop_runs_while_a_refresh_waits_and_gets_an_async_hook(users, web):
    async def main():
        swaps = asyncio.Queue()
        with keyship.Replica(
            f"{web.url}/users", "cache", poll_interval=None, on_swap=swaps.put
        ) as replica:
            await asyncio.to_thread(publish, 2)
            web.may_answer.clear()
            web.is_asked.clear()
            refresh = asyncio.create_task(asyncio.to_thread(replica.refresh))
            await asyncio.to_thread(web.is_asked.wait)
            assert replica.snapshot().version == replica.status()["version"] == 1
            web.may_answer.set()
            assert (await refresh).version == (await swaps.get()).version == 2

    asyncio.run(main())


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_a_child_process_reads_builds_and_follows(users, web, method):
    output = run_script(
        f"""
        import multiprocessing, pathlib, time, warnings, keyship

        def note(table):
            pathlib.Path(f"swapped in {{multiprocessing.current_process().name}}").touch()

        def child(replica, table, remote):
            assert table[1] == remote[1] == replica.snapshot()[1]
            pathlib.Path("c.csv").write_text("id,name,spend,visits\\n1,new,0,0\\n")
            keyship.update("users", "c.csv")
            while not pathlib.Path("swapped in child").exists():
                time.sleep(0.01)
            print(replica.snapshot()[1]["name"], table[1]["name"], remote[1]["name"])

        if __name__ == "__main__":
            warnings.simplefilter("ignore", DeprecationWarning)
            url = "{web.url}/users"
            replica = keyship.Replica(url, "cache", poll_interval=0.01, on_swap=note)
            shared = (replica, keyship.open("users"), keyship.open(url))
            assert shared[2][2]
            context = multiprocessing.get_context("{method}")
            process = context.Process(target=child, args=shared, name="child", daemon=True)
            process.start()
            process.join(100)
            print(process.exitcode, replica.refresh().version)
        """
    )
    assert output == "new user 1 in 1 user 1 in 1\n0 2\n"


def test_a_pickle_has_the_settings_and_no_credentials(s3, monkeypatch):
    with monkeypatch.context() as patch:
        for name, value in s3.items():
            patch.setenv(name, value)
        publish(1, to="s3://bucket/users")
        publish(2, to="s3://bucket/users")
    with keyship.Replica("s3://bucket/users", "cache", settings=s3) as replica:
        replica.pin(1)
        pickled = pickle.dumps(
            [replica, replica.snapshot(), keyship.open("s3://bucket/users", settings=s3)]
        )
    assert b"dummy" not in pickled
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, s3[name])
    again, snapshot, remote = pickle.loads(pickled)
    with again:
        assert (again.refresh().version, snapshot.version, remote[0]["spend"]) == (1, 1, 1.0)


def test_a_signed_url_is_kept_out_of_reprs_and_pickles(users, web):
    url = f"{web.url}/users?signature=hush"
    with keyship.Replica(url, "cache") as replica:
        for each in (replica, keyship.open(url)):
            assert "hush" not in repr(each) + str(pickle.dumps(each))


@pytest.mark.parametrize("hook", ["time.sleep(600)", "[time.sleep(0.001) for _ in range(10**6)]"])
def test_the_interpreter_exits_while_a_hook_runs(users, hook):
    run_script(
        f"""
        import threading, time, keyship

        class SlowToGo:
            def __del__(self, sleep=time.sleep):
                sleep(0.2)

        def on_swap(table):
            is_running.set()
            {hook}

        is_running = threading.Event()
        # The hook's thread wakes while the interpreter closes.
        time.slow_to_go = SlowToGo()
        replica = keyship.Replica("users", "cache", poll_interval=0.01, on_swap=on_swap)
        open("c.csv", "w").write("id,name,spend,visits\\n1,new,0,0\\n")
        keyship.update("users", "c.csv")
        is_running.wait()
        """
    )


def test_the_interpreter_exits_while_the_store_keeps_a_poll_waiting(users, web, monkeypatch):
    monkeypatch.setenv("KEYSHIP_STORE_TIMEOUT_SECONDS", "600")

    def stall_once_it_serves():
        eventually(Path("serving").exists)
        web.may_answer.clear()
        web.is_asked.clear()
        web.is_asked.wait(100)
        Path("stalled").touch()

    threading.Thread(target=stall_once_it_serves).start()
    run_script(
        f"""
        import pathlib, time, keyship
        replica = keyship.Replica("{web.url}/users", "cache", poll_interval=0.01)
        pathlib.Path("serving").touch()
        while not pathlib.Path("stalled").exists():
            time.sleep(0.01)
        """
    )
