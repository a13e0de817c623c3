"""A program written against a release keeps working. Add to this file; never change what is here.

A call may gain keywords, but keeps those below, in their order and with their defaults.
"""

import functools
import inspect
import typing
from collections.abc import Mapping

import pytest

import keyship

SIGNATURES = {
    "compact": "table, *, progress=None",
    "build": "source=None, *, config=None, progress=None",
    "update": "table=None, source=None, *, follow=False, on_version=None, "
    "config=None, progress=None",
    "open": "table, *, version=None, hot_keys=0, resident=True, tag_lines=True, settings=None",
    "info": "table, version=None, *, settings=None",
    "versions": "table, *, all=False, settings=None",
    "diff": "table, before, after, *, settings=None",
    "verify": "table, *, settings=None",
    "rollback": "table, version=None, *, hold=False, settings=None",
    "release": "table, *, settings=None",
    "gc": "table, *, keep=None, grace=None, dry_run=False, settings=None",
    "Table.get": "key, default=None",
    "Table.get_many": "keys",
    "Table.get_by": "column, value",
    "Table.follow": "key, column",
    "Table.column": "name",
    "Table.take": "keys, columns=None",
    "Table.to_numpy": "keys, columns=None, *, dtype=None, fill=None",
    "Table.scan": "columns=None",
    "Table.shard_of": "key",
    "Table.warm": "",
    "Table.reopen": "",
    "Table.__arrow_c_stream__": "requested_schema=None",
    "Table.__arrow_c_schema__": "",
    "ArrowStream.__arrow_c_stream__": "requested_schema=None",
    "ArrowStream.__arrow_c_schema__": "",
    "Column.get": "key, default=None",
    "Column.get_many": "keys",
    "Replica": "table, cache_dir, *, poll_interval=10.0, pin=None, shards=None, rate_limit=0, "
    "resident=None, hot_keys=0, tag_lines=True, validate=None, on_swap=None, settings=None",
    "Replica.pin": "version",
    **{
        f"Replica.{name}": ""
        for name in ["snapshot", "refresh", "repair", "unpin", "status", "close"]
    },
}
ATTRIBUTES = {
    "Table": "version digest created location schema key is_list row_count shard_count "
    "keys values items",
    "Column": "name keys values items",
    "ArrowStream": "__len__",
    "Replica": "__enter__ __exit__",
    "Interval": "months days nanoseconds",
}
JOB_KEYWORDS = (
    "format delimiter quote encoding no_header columns skip_lines trim type infer_types decimal "
    "date_order null workers memory temp_dir force repair no_patches hosts host_index "
    "connect_timeout host_timeout escape source_version bare_files "
)
FIELDS = {
    "BuildOptions": JOB_KEYWORDS
    + "key to values on_duplicate shards index routing keyless also_by link "
    + "compress compress_level",
    "UpdateOptions": JOB_KEYWORDS
    + "op_column changes sequence allow_late ignore_extra_columns layered interval grace",
    "RunOptions": "workers memory temp_dir force repair no_patches hosts host_index "
    "connect_timeout host_timeout",
    "ReplicaStatus": "version age newest_seen last_contact last_error failures bytes_downloaded",
}
BASES = {
    "Error": [Exception],
    "RetryError": [keyship.Error],
    "FixCallError": [keyship.Error, ValueError],
    "WrongTypeError": [keyship.FixCallError, TypeError],
    "NotFoundError": [keyship.FixCallError, KeyError],
    "FixInputError": [keyship.Error],
    "FetchAgainError": [keyship.Error],
    "UpgradeError": [keyship.Error],
    "ReviewError": [keyship.Error],
    "Remote": [keyship.Table],
    "Table": [Mapping],
    "Column": [Mapping],
    "Interval": [tuple],
}


def parameters(call):
    found = inspect.signature(call).parameters.values()
    return [
        (p.name, p.kind, p.default) for p in found if p.name != "self" and p.kind != p.VAR_KEYWORD
    ]


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_call_keeps_its_parameters(name):
    promised = parameters(eval(f"lambda {SIGNATURES[name]}: None"))
    actual = parameters(functools.reduce(getattr, name.split("."), keyship))
    assert [each for each in actual if each in promised] == promised
    for _, kind, default in (each for each in actual if each not in promised):
        assert kind == inspect.Parameter.KEYWORD_ONLY and default is not inspect.Parameter.empty


def test_classes_keep_their_attributes_fields_and_bases():
    for name, attributes in ATTRIBUTES.items():
        assert set(attributes.split()) <= set(dir(getattr(keyship, name)))
    for name, fields in FIELDS.items():
        assert set(fields.split()) <= typing.get_type_hints(getattr(keyship, name)).keys()
    for name, bases in BASES.items():
        assert all(issubclass(getattr(keyship, name), base) for base in bases)


def test_every_public_name_is_promised():
    promised = {name.split(".")[0] for name in (*SIGNATURES, *ATTRIBUTES, *FIELDS, *BASES)}
    assert promised | {"__version__"} == set(keyship.__all__)


def test_every_public_attribute_field_and_keyword_is_promised():
    for name in ("ArrowStream", "Column", "Replica", "Table"):
        public = {each for each in dir(getattr(keyship, name)) if not each.startswith("_")}
        calls = {each.partition(".")[2] for each in SIGNATURES if each.startswith(f"{name}.")}
        assert public <= calls | set(ATTRIBUTES[name].split())
    for name, fields in FIELDS.items():
        assert typing.get_type_hints(getattr(keyship, name)).keys() <= set(fields.split())
    for name, signature in SIGNATURES.items():
        actual = parameters(functools.reduce(getattr, name.split("."), keyship))
        assert len(actual) == len(parameters(eval(f"lambda {signature}: None"))), name
