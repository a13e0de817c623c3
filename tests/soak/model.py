"""What each version must hold, worked out from the log and the inputs alone."""

import json
import random
from array import array
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

ROWS = 50_000
# Changes fall on these keys, of which a quarter are not in a build.
CHANGED = range(ROWS - 3000, ROWS + 1000)
AS_BUILT, DELETED = 0, -1


def built_value(edition: int, key: int) -> str:
    return f"key {key} of build {edition}"


def changed_value(file: int, key: int) -> str:
    return f"key {key} of change {file}"


def changes_in(file: int) -> list[tuple[int, bool]]:
    """The keys of change file number `file`, from 1, each with whether it is deleted."""
    draw = random.Random(file)
    return [(key, draw.random() < 0.3) for key in draw.sample(CHANGED, 40)]


def write_build(path: Path, edition: int) -> None:
    path.write_text("id,v\n" + "".join(f"{k},{built_value(edition, k)}\n" for k in range(ROWS)))


def write_changes(inbox: Path, file: int) -> None:
    rows = (
        f"{'d' if gone else 'u'},{k},{changed_value(file, k)}\n" for k, gone in changes_in(file)
    )
    draft = inbox / ".draft"
    draft.write_text("op,id,v\n" + "".join(rows))
    draft.rename(inbox / f"{file:08}.csv")


def some_keys(draw: random.Random, count: int) -> list[int]:
    return [draw.choice(CHANGED if draw.random() < 0.8 else range(ROWS)) for _ in range(count)]


@dataclass(frozen=True)
class Rows:
    """One version."""

    edition: int
    # For each key of CHANGED: AS_BUILT, DELETED, or the file that set it last.
    states: "array[int]"

    def value(self, key: int) -> str | None:
        state = self.states[key - CHANGED.start] if key in CHANGED else AS_BUILT
        if state == AS_BUILT:
            return built_value(self.edition, key) if key < ROWS else None
        return None if state == DELETED else changed_value(state, key)

    def count(self) -> int:
        return CHANGED.start + sum(self.value(key) is not None for key in CHANGED)


class History:
    """Every version so far."""

    def __init__(self) -> None:
        self.versions: dict[int, Rows] = {}
        self.applied: set[int] = set()
        self.reasons: Counter[str] = Counter()

    def add(self, entry_file: bytes, edition: int) -> list[int]:
        """Takes the next log entry, and returns the files that it applied. Builds run one at a
        time, so if it is one, it is of `edition`."""
        entry = json.loads(entry_file)["entry"]
        version, reason = entry["version"], entry["reason"]
        files = [int(Path(each.split("\t")[0]).stem) for each in entry.get("applied", [])]
        if reason == "build":
            rows = Rows(edition, array("i", [AS_BUILT] * len(CHANGED)))
        elif isinstance(reason, dict):
            rows, reason = self.versions[reason["rollback"]], "rollback"
        else:
            before = self.versions[version - 1]
            rows = Rows(before.edition, array("i", before.states))
        for file in files:
            assert file not in self.applied, f"version {version} applied file {file} again"
            self.applied.add(file)
            for key, gone in changes_in(file):
                rows.states[key - CHANGED.start] = DELETED if gone else file
        self.versions[version] = rows
        self.reasons["compaction" if reason == "update" and not files else reason] += 1
        return files
