"""Building and updating: sources, keywords, streams, progress and notes."""

import json
import logging
import os
import pty
import sqlite3
import subprocess
import sys
import types
import typing
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import command, publish, run_script, script_command, user_rows

import keyship

ID = pa.schema([("id", pa.int64())])


def stream(batches, schema=ID):
    return pa.RecordBatchReader.from_batches(schema, batches)


def test_the_report_is_what_the_command_prints():
    pq.write_table(user_rows(), "users.parquet")
    printed = json.loads(command("build users.parquet --key id --to theirs --json").stdout)
    report = keyship.build(Path("users.parquet"), key="id", to=Path("ours"))
    assert report.keys() == printed.keys()
    assert (report["digest"], report["rows"], report["published"]) == (printed["digest"], 100, True)
    assert not publish(1, to="ours")["published"]


@pytest.mark.parametrize("name", ["build", "update"])
def test_every_flag_is_a_typed_keyword(name):
    lines = command(f"{name} -h").stdout.splitlines()
    flags = {line.split()[0][2:].replace("-", "_") for line in lines if line.startswith("      --")}
    call = getattr(keyship, name)
    typed = typing.get_type_hints(getattr(keyship, f"{name.title()}Options")).keys()
    # The command's --json is what a call always returns.
    assert flags - {"json"} - call.__kwdefaults__.keys() == typed, "edit keyship/_options.py"
    with pytest.raises(keyship.WrongTypeError, match="is missing"):
        call(**dict.fromkeys(flags - {"json", "follow"}))


def test_keywords_take_pythons_own_forms():
    Path("-a.csv").write_text("1;x;1,5;NA\n")
    Path("b.csv").write_text("2;y;2,5;-\n")
    report = keyship.build(
        ["-a.csv", Path("b.csv")],
        columns=["shop, city", "sku", "price", "note"],
        key=("shop, city", "sku"),
        values="price,note",
        type={"shop, city": "int32", "price": "decimal(5,2)"},
        null=["NA", "-"],
        delimiter=";",
        decimal="comma",
        shards=np.int64(3),
        memory=64 << 20,
        compress=np.True_,
        no_patches=False,
        host_timeout=timedelta(seconds=5),
        temp_dir=Path("tmp"),
        index=None,
        to="table",
    )
    assert (len(report["shards"]), report["compressed"]) == (3, True)
    row = keyship.open("table")[2, "y"]
    assert (str(row["price"]), row["note"]) == ("2.50", None)
    publish(1, to="keys", values=[])
    assert keyship.open("keys")[1] == {"id": 1}


def test_a_config_file_gives_options_and_keywords_win():
    Path("a.csv").write_text("id,n\n1,2\n1,3\n")
    Path("a.toml").write_text('input = ["a.csv"]\nkey = "id"\non-duplicate = "first"\nto = "a"\n')
    keyship.build(config="a.toml", on_duplicate="last")
    assert keyship.open("a")["1"]["n"] == "3"
    Path("b.csv").write_text("id,n\n1,4\n")
    Path("b.toml").write_text('table = "a"\nchanges = ["b.csv"]\n')
    keyship.update(config="b.toml")
    assert keyship.open("a")["1"]["n"] == "4"


def test_a_config_file_names_the_format_of_changes_and_none_leaves_its_options():
    keyship.build(pa.table({"id": [1], "n": [2]}), key="id", to="a")
    Path("events.jsonl").write_text('{"op": "c", "before": null, "after": {"id": 3, "n": 4}}\n')
    Path("a.toml").write_text('change_format = "debezium"\nlayered = true\n')
    report = keyship.update("a", "events.jsonl", config="a.toml", changes=None, layered=None)
    assert (report["format"], keyship.open("a")[3]) == (2, {"id": 3, "n": 4})


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"on_duplicates": "last"}, TypeError, "did you mean 'on_duplicate'"),
        ({"progres": True}, TypeError, "did you mean 'progress'"),
        ({"on_duplicate": "frist"}, keyship.FixCallError, "similar value exists: 'first'"),
        ({"shards": 0}, keyship.FixCallError, "shards"),
        ({"memory": "lots"}, keyship.FixCallError, "512MiB"),
        ({"compress": "false"}, TypeError, "True or False"),
        ({"values": ["nme"]}, keyship.Error, 'did you mean "name"'),
    ],
)
def test_a_wrong_keyword_is_answered_with_the_right_one(options, error, words):
    with pytest.raises(error, match=words) as raised:
        publish(1, **options)
    assert isinstance(raised.value, keyship.Error)
    assert not Path("users/log").exists()


def test_errors_say_what_to_do_and_spell_flags_as_keywords():
    with pytest.raises(keyship.FixInputError) as raised:
        keyship.build(pa.table({"id": [1, 1], "n": [1, 2]}), key="id", to="table")
    assert "--on-duplicate is on_duplicate=..." in raised.value.__notes__[0]
    publish(1)
    with pytest.raises(keyship.ReviewError) as raised:
        publish(2, count=3)
    assert raised.value.__notes__ == ["In Python, --force is force=True"]
    assert publish(2, count=3, force=True)["rows"] == 3


@pytest.mark.parametrize("ids", [[0, 1, 2], [10, 20, 30], [7, 3, 4]])
def test_a_named_index_is_a_column_and_an_unnamed_one_is_not(ids):
    frame = pd.DataFrame({"id": ids, "a": list("xyz"), "b": [1, 2, 3]})
    frames = {
        "named": frame.set_index("id"),
        "kept": frame.set_index("id", drop=False),
        "levels": frame.set_index(["id", "a"]),
        "half": frame.set_index("id", append=True),
        "unnamed": frame.iloc[[2, 0, 1]],
    }
    for name, each in frames.items():
        keyship.build(each, key="id", to=name)
        assert keyship.open(name).get_many(ids) == frame.to_dict("records"), name


def test_an_indexed_frame_has_the_digest_of_its_parquet_file():
    frame = pd.DataFrame({"id": [7, 3, 4], "a": list("xyz")}).set_index("id")
    frame.to_parquet("rows.parquet")
    built = [keyship.build(rows, key="id", to="table") for rows in (frame, "rows.parquet")]
    assert [report["published"] for report in built] == [True, False]


@pytest.mark.parametrize("into", [pa.table, pl.DataFrame, lambda rows: rows.to_pandas()])
def test_an_empty_frame_meets_the_gate_and_can_be_forced(into):
    empty = into(user_rows()[:0])
    with pytest.raises(keyship.ReviewError):
        keyship.build(empty, key="id", to="table")
    keyship.build(empty, key="id", to="table", force=True)
    table = keyship.open("table")
    assert (len(table), list(table), table.get(1), pa.table(table).num_rows) == (0, [], None, 0)


@pytest.mark.parametrize(
    "source",
    [
        pd.DataFrame(),
        pl.DataFrame(),
        pd.DataFrame({"id": [1, "a"]}),
        pd.DataFrame({"id": [2**70]}),
        pd.DataFrame({"id": pd.Series(["\ud800"], dtype=object)}),
        pd.DataFrame([[1, 2]], columns=["id", "id"]),
        pa.table([[1], [2]], names=["id", "id"]),
        pa.table({"id": [1, None]}),
        pa.table({"id": [1.5]}),
        pa.table({"id": pa.array([b"\xff"]).view(pa.string())}),
        pl.DataFrame({"id": pl.Series([1], dtype=pl.Int128)}),
        pl.Series("id", [1]),
        {"id": [1]},
        [{"id": 1}],
        [],
    ],
    ids=lambda source: type(source).__name__,
)
def test_what_makes_no_table_is_refused(source):
    with pytest.raises(keyship.Error):
        keyship.build(source, key="id", to="table")
    assert not Path("table/log").exists()


def test_a_stream_that_raises_publishes_nothing(users):
    def batches():
        yield from user_rows(2).to_batches()
        raise ConnectionError("the warehouse hung up")

    with pytest.raises(keyship.FixInputError, match="the warehouse hung up"):
        keyship.build(stream(batches(), user_rows().schema), key="id", to="users")
    with pytest.raises(keyship.FixInputError, match="the warehouse hung up"):
        keyship.update("users", stream(batches(), user_rows().schema))
    assert len(keyship.versions("users")) == 1


def test_a_batch_that_breaks_its_streams_schema_is_refused():
    wider = pa.record_batch({"id": [1], "more": [2]})
    for batch in (pa.record_batch({"id": ["a"]}), pa.record_batch({"id": [1.5]}), wider):
        with pytest.raises(keyship.FixInputError, match="stream declares"):
            keyship.build(stream([batch]), key="id", to="table")
    wrapped = types.SimpleNamespace(__arrow_c_stream__=stream([wider]).__arrow_c_stream__)
    with pytest.raises(keyship.FixInputError, match="stream declares"):
        keyship.build(wrapped, key="id", to="table")


def test_a_generator_runs_on_the_callers_thread():
    cursor = sqlite3.connect(":memory:").execute("VALUES (1), (2), (3)")
    batches = (pa.record_batch({"id": row}) for row in cursor)
    assert keyship.build(stream(batches), key="id", to="table")["rows"] == 3


def test_a_stream_far_larger_than_memory_stays_within_it():
    grown = run_script(
        """
        import re, numpy as np, pyarrow as pa, keyship

        def peak():
            return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) >> 10

        def batch(nth):
            blobs = pa.py_buffer(np.full(256 * 4096, nth % 256, "u1"))
            blobs = pa.FixedSizeBinaryArray.from_buffers(pa.binary(4096), 256, [None, blobs])
            return pa.record_batch({"id": np.arange(256) + 256 * nth, "blob": blobs})

        keyship.build(batch(0), key="id", to="small")
        before = peak()
        rows = pa.RecordBatchReader.from_batches(batch(0).schema, map(batch, range(512)))
        assert keyship.build(rows, key="id", to="table", memory="128MiB")["rows"] == 256 * 512
        print(peak() - before)
        assert keyship.open("table")[256 * 300]["blob"] == bytes([44]) * 4096
        """
    )
    assert int(grown) <= 128


def test_an_update_from_a_frame_equals_a_build_of_the_result(users):
    changes = pl.DataFrame(user_rows(2, 101)[99:]).with_columns(op=pl.Series(["delete", "upsert"]))
    report = keyship.update("users", changes, op_column="op")
    result = pa.concat_tables([user_rows(1)[:99], user_rows(2, 101)[100:]])
    assert report["digest"] == keyship.build(result, key="id", to="whole")["digest"]
    assert keyship.update(table="users", changes=user_rows(3, 1))["version"] == 3
    assert (99 in users, 99 in keyship.open("users")) == (True, False)


def test_following_publishes_each_file_until_the_callback_raises(users):
    Path("inbox").mkdir()
    pq.write_table(user_rows(2, 1), "inbox/1.parquet")

    def on_version(report):
        if report["version"] == 3:
            raise StopAsyncIteration
        pq.write_table(user_rows(3, 1), "next.parquet")
        os.rename("next.parquet", "inbox/2.parquet")

    with pytest.raises(StopAsyncIteration):
        keyship.update("users", "inbox", follow=True, interval=0.02, on_version=on_version)
    assert keyship.open("users")[0]["name"] == "user 0 in 3"
    with pytest.raises(keyship.FixCallError, match="follow=True"):
        keyship.update("users", "inbox", interval=1)


def test_notes_go_to_logging_and_nothing_is_printed(caplog, capfd):
    Path("a.csv").write_bytes("id;city\n1;Köln\n".encode("cp1252"))
    with caplog.at_level(logging.INFO, "keyship"):
        keyship.build("a.csv", key="id", to="table")
    assert "1252" in caplog.text
    assert capfd.readouterr() == ("", "")


SLOW_BUILD = """
    import time, pyarrow as pa, keyship

    def batches():
        for id in range(4):
            time.sleep(0.1)
            yield pa.record_batch({"id": [id]})

    rows = pa.RecordBatchReader.from_batches(pa.schema([("id", pa.int64())]), batches())
    keyship.build(rows, key="id", to="table")
"""


def test_progress_shows_in_a_terminal_and_is_wiped():
    ours, theirs = pty.openpty()
    subprocess.run(script_command(SLOW_BUILD), stderr=theirs, check=True)
    os.set_blocking(ours, False)
    shown = os.read(ours, 1 << 16).decode()
    os.close(ours)
    os.close(theirs)
    assert " MB" in shown
    assert shown.endswith(" \r")


def test_progress_shows_in_a_notebook():
    manager = pytest.importorskip("jupyter_client.manager")
    kernel, client = manager.start_new_kernel(startup_timeout=120, cwd=os.getcwd())
    try:
        messages = []
        code = Path(script_command(SLOW_BUILD)[1]).read_text() + "import sys; print(sys.prefix)"
        client.execute_interactive(code, output_hook=messages.append, timeout=120)
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
    shown = "".join(m["content"]["text"] for m in messages if m["content"].get("name") == "stdout")
    assert " MB" in shown
    assert sys.prefix in shown


def test_a_bucket_is_built_into_and_read_from(s3, monkeypatch):
    for name, value in s3.items():
        monkeypatch.setenv(name, value)
    publish(1, to="s3://bucket/users")
    keyship.update("s3://bucket/users", user_rows(2, 1))
    assert keyship.open("s3://bucket/users")[0]["name"] == "user 0 in 2"
    assert keyship.info("s3://bucket/users")["version"] == 2


def test_a_url_is_a_source(web):
    pq.write_table(user_rows(), "users.parquet")
    assert keyship.build(f"{web.url}/users.parquet", key="id", to="table")["rows"] == 100


def test_the_highest_level_of_compression_and_half_floats_in_lists_are_keywords():
    vectors = np.random.default_rng(1).normal(size=(2000, 4)).astype("f4")
    names = [f"customers/northern-region/{nth % 50}/{nth}" for nth in range(2000)]
    source = pa.table(
        {"name": names, "vector": pa.FixedSizeListArray.from_arrays(vectors.ravel(), 4)}
    )
    report = keyship.build(
        source, key="name", to="small", compress_level="max", type={"vector": "list<float16>"}
    )
    assert report["compress_level"] == "max"
    table = keyship.open("small")
    assert table[names[7]] == {"name": names[7], "vector": vectors[7].astype("f2").tolist()}
    assert np.array_equal(table.to_numpy(names, columns=["vector"]), vectors.astype("f2"))
