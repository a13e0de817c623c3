"""`info`, `versions`, `diff`, `verify`, `rollback` and `gc`, beside their commands."""

import json
from datetime import timedelta

import pyarrow as pa
import pytest
from conftest import command, publish, user_rows

import keyship


def test_reports_are_what_the_commands_print(users):
    keyship.update("users", user_rows(2, 101)[99:])
    for line, report in {
        "info users": keyship.info("users"),
        "info users --version 1": keyship.info("users", version=1),
        "versions users": keyship.versions("users"),
        "verify users": keyship.verify("users"),
        "gc users --keep 1 --grace 0s --dry-run": keyship.gc(
            "users", keep=1, grace=0, dry_run=True
        ),
    }.items():
        assert report == json.loads(command(f"{line} --json").stdout), line
    printed = [json.loads(line) for line in command("diff users 1 2").stdout.splitlines()]
    assert list(keyship.diff("users", 1, 2)) == printed
    assert sorted(change["after"]["id"] for change in printed) == [99, 100]
    assert list(keyship.diff("users", 2, 2)) == []
    with pytest.raises(keyship.FixCallError):
        keyship.diff("users", 1, 9)


def test_a_held_rollback_refuses_builds_until_it_is_released(users):
    publish(2)
    assert keyship.rollback("users", hold=True)["rows_of"] == 1
    assert keyship.open("users") == users
    with pytest.raises(keyship.ReviewError):
        publish(3)
    assert keyship.release("users")["published"]
    assert keyship.rollback("users", 2)["version"] == 5


def test_gc_spares_a_version_while_it_is_open_or_in_grace():
    publish(1)
    table = keyship.open("users")
    publish(2)
    assert keyship.gc("users", keep=1, grace=timedelta(0))["versions_in_use"] == [1]
    del table
    assert keyship.gc("users", keep=1, grace="1h")["versions_in_grace"] == [1]
    assert keyship.gc("users", keep=1, grace=0)["versions_collected"] == [1]
    assert [len(keyship.versions("users", all=all)) for all in (False, True)] == [1, 2]


def test_a_layered_update_reads_as_a_plain_one_and_compacts_to_its_digest(users):
    changes = user_rows(2, 103)[98:]
    plain = keyship.update("users", changes)
    expected = dict(keyship.open("users"))
    keyship.rollback("users")
    report = keyship.update("users", changes, layered=True)
    assert (report["format"], report["overlay"]["rows"]) == (2, 5)
    layered = keyship.open("users")
    assert dict(layered) == expected and len(layered) == 103
    assert layered.get_many([0, 99, 102, 103]) == [expected.get(key) for key in (0, 99, 102, 103)]
    folded = keyship.compact("users", workers=1)
    assert (folded["digest"], folded["overlay"]) == (plain["digest"], None)
    assert not keyship.compact("users")["published"]


def test_every_call_reads_through_an_overlay(opened):
    ids = list(range(1000))
    base = opened({"id": ids, "n": ids}, key="id", also_by="n")
    changes = {"op": ["upsert", "upsert", "delete"], "id": [1000, 1, 2], "n": [7, -1, None]}
    assert keyship.update("table", pa.table(changes), op_column="op", layered=True)["overlay"]
    expected = {id: id for id in ids if id != 2} | {1000: 7, 1: -1}
    with keyship.Replica("table", "cache", poll_interval=None) as replica:
        for table in (base.reopen(), replica.snapshot()):
            assert (table[1000]["n"], table[1]["n"], 2 in table, len(table)) == (7, -1, False, 1000)
            assert dict(table.column("n").items()) == expected
            assert table.column("n").get_many([1000, 1, 2, 3]) == [7, -1, None, 3]
            assert pa.table(table.take([1000, 1, 2, 3]))["n"].to_pylist() == [7, -1, None, 3]
            assert table.to_numpy([1000, 1, 2, 3], fill=0).tolist() == [[7], [-1], [0], [3]]
            assert sorted(pa.table(table.scan())["n"].to_pylist()) == sorted(expected.values())
            found = [sorted(row["id"] for row in table.get_by("n", n)) for n in (7, -1, 1, 2)]
            assert found == [[7, 1000], [1], [], []]
