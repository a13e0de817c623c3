"""Ctrl-C ends whatever waits. Each wait here is endless, so ending at all is the proof."""

import signal
import subprocess
from pathlib import Path

import pytest
from conftest import PATIENCE, eventually, publish, running, script_command

import keyship

STREAM = "pa.RecordBatchReader.from_batches(pa.schema([('id', pa.int64())]), {})"


def interrupt(setup, call, is_waiting):
    script = (
        "import itertools, pathlib, signal, time, pyarrow as pa, keyship\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"{setup}\ntry:\n    {call}\nexcept KeyboardInterrupt:\n    print('interrupted')\n"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with running(script_command(script), **pipes) as process:
        eventually(lambda: is_waiting() or process.poll() is not None)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=PATIENCE / 2) == ("interrupted\n", "")
        assert process.returncode == 0


@pytest.mark.parametrize("pause", ["pass", "time.sleep(600)"], ids=["busy", "stalled"])
@pytest.mark.parametrize("call", ["build({}, key='id', to='users')", "update('users', {})"])
def test_a_job_on_an_endless_stream_ends_with_nothing_published(pause, call):
    publish(1, values=[])
    setup = (
        "def batches():\n"
        "    for id in itertools.count():\n"
        "        yield pa.record_batch({'id': [id]})\n"
        f"        if id > 10: pathlib.Path('started').touch(); {pause}\n"
    )
    interrupt(setup, "keyship." + call.format(STREAM.format("batches()")), Path("started").exists)
    assert len(keyship.versions("users")) == 1
    assert list(Path("tmp").iterdir()) == []


@pytest.mark.parametrize(
    "call",
    [
        "keyship.open(url)",
        "keyship.Replica(url, 'cache')",
        "keyship.verify(url)",
        "keyship.diff(url, 1, 1)",
        "keyship.build(url + '/rows.parquet', key='id', to='table')",
    ],
)
def test_a_call_on_a_store_that_never_answers_ends(web, call, monkeypatch):
    monkeypatch.setenv("KEYSHIP_STORE_TIMEOUT_SECONDS", "600")
    web.may_answer.clear()
    interrupt(f"url = '{web.url}/users'", call, web.is_asked.is_set)
    assert not Path("table/log").exists()
