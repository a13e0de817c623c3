"""The wheel: what it needs, the command that it brings, its docstrings and the docs' examples."""

import importlib.metadata
import inspect
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import PATIENCE, ROOT, command, eventually, run_script, running

import keyship


def test_it_needs_no_other_package(users):
    assert not importlib.metadata.requires("keyship")
    assert keyship.__version__ == importlib.metadata.version("keyship")
    output = run_script(
        """
        import sys
        sys.modules.update(dict.fromkeys(["numpy", "pandas", "polars", "pyarrow", "duckdb"]))
        import keyship
        open("a.csv", "w").write("id,at\\n1,2024-05-01T12:00:00Z\\n")
        keyship.build("a.csv", key="id", type={"at": "timestamp(ns,UTC)"}, to="a")
        keyship.build(keyship.open("a").take(["1"]), key="at", to="b")
        print(*keyship.open("b"), keyship.open("users").get_many(range(2))[1]["name"])
        """
    )
    assert output == "2024-05-01 12:00:00+00:00 user 1 in 1\n"


def test_it_brings_the_command_with_its_exit_statuses(users):
    assert '"name":"user 1 in 1"' in command("get users 1").stdout
    lines = ["--version", "get users 100", "get nothing 1", "frobnicate"]
    assert [command(line).returncode for line in lines] == [0, 1, 2, 2]
    module = subprocess.check_output([sys.executable, "-m", "keyship", "--help"], text=True)
    assert "Usage: keyship" in module


def test_ctrl_c_ends_the_command(users):
    arguments = [Path(sys.executable).with_name("keyship"), "sync", "users", "cache", "--watch"]
    with running(arguments, stderr=subprocess.PIPE, text=True) as process:
        eventually(Path("cache/log").exists)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=PATIENCE)[1]


def test_everything_public_has_a_docstring():
    for name in set(keyship.__all__) - {"__version__"}:
        item = getattr(keyship, name)
        members = [each for name, each in vars(item).items() if not name.startswith("_")]
        assert item.__doc__, name
        assert all(member.__doc__ for member in members if inspect.isclass(item)), name


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_python_blocks_of_a_page_run_in_order(page):
    blocks = re.findall(
        r"^```python\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE
    )
    if not blocks:
        pytest.skip(f"{page} has no Python")
    assert not re.search("(s3|gs|az|https?)://", "".join(blocks)), "this reaches out"
    shutil.copytree(ROOT / "configs", "configs")
    # The Iceberg recipe needs a catalog, which the next test gives it.
    run_script("".join(block for block in blocks if "pyiceberg" not in block))


def test_the_iceberg_recipe_reads_only_the_live_rows(monkeypatch, tmp_path):
    monkeypatch.setenv("PYICEBERG_CATALOG__DEFAULT__URI", f"sqlite:///{tmp_path}/catalog.db")
    monkeypatch.setenv("PYICEBERG_CATALOG__DEFAULT__WAREHOUSE", (tmp_path / "lake").as_uri())
    run_script(
        """
        import pyarrow as pa
        from pyiceberg.catalog import load_catalog
        rows = pa.table({"id": [1, 2, 3], "name": ["Ada", "Grace", "Edsger"]})
        load_catalog().create_namespace("shop")
        table = load_catalog().create_table("shop.users", rows.schema)
        table.append(rows)
        table.delete("id = 2")
        table.overwrite(pa.table({"id": [3], "name": ["Barbara"]}), "id = 3")
        """
    )
    page = (ROOT / "docs/python.md").read_text()
    (recipe,) = re.findall(r"```python\n(from pyiceberg.*?)```", page, re.DOTALL)
    assert len(recipe.splitlines()) == 3
    run_script("import keyship\n" + recipe)
    assert keyship.open("tables/lake-users").column("name") == {1: "Ada", 3: "Barbara"}
