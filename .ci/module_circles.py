"""Fails if the top-level modules of any crate import each other in a circle.

Usage: module_circles.py [CRATE_FOLDER...]. Comments and test modules do not count, and a name that
the crate's root exports again counts for the module that it comes from.
"""

import graphlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path

COMMENT_OR_TEXT = re.compile(
    r"""//.*|r(#*)"(?s:.*?)"\1|"(?:[^"\\]|\\(?s:.))*"|'(?:[^'\\]|\\.)'""",
)
TEST_MODULE = re.compile(r"#\[cfg\(test\)\]\s*mod \w+ \{.*?^\}", re.DOTALL | re.MULTILINE)


def code_of(file: Path) -> str:
    return TEST_MODULE.sub("", COMMENT_OR_TEXT.sub("", file.read_text()))


def first_names(path: str) -> Iterator[str]:
    """The names that `path` starts with: one, or one for each branch of a `{...}`."""
    depth, is_at_start = 0, True
    for token in re.finditer(r"\w+|[{},]", path):
        if token[0] in "{},":
            depth += (token[0] == "{") - (token[0] == "}")
            is_at_start = depth == 1 and token[0] != "}"
        elif is_at_start:
            is_at_start = False
            yield token[0]
        if depth == 0:
            return


def imports(source: Path) -> dict[str, dict[str, Path]]:
    """For each top-level module, those that it uses, each with a file that does so."""
    root = code_of(source / "lib.rs")
    homes = {name: name for name in re.findall(r"\bmod (\w+);", root)}
    for home, names in re.findall(r"^(?:pub\S* )?use (?:crate::)?(\w+)::([^;]+);", root, re.M):
        if homes.get(home) == home:
            homes = dict.fromkeys(re.findall(r"(\w+)\s*(?:[,}]|$)", names), home) | homes
    graph: dict[str, dict[str, Path]] = {}
    for file in sorted(source.rglob("*.rs")):
        parts = [part for part in file.relative_to(source).with_suffix("").parts if part != "mod"]
        if parts[0] not in homes or {"tests", "testing"} & set(parts):
            continue
        code = code_of(file)
        for found in re.finditer(rf"\bcrate::|(?<![\w:])(?:super::){{{len(parts)}}}", code):
            for name in first_names(code[found.end() :]):
                if homes.get(name, parts[0]) != parts[0]:
                    graph.setdefault(parts[0], {}).setdefault(homes[name], file)
    return graph


def main() -> int:
    repository = Path(__file__).resolve().parent.parent
    named = [Path(folder) / "src" for folder in sys.argv[1:]]
    status = 0
    for source in named or sorted(root.parent for root in repository.glob("*/src/lib.rs")):
        graph = imports(source)
        try:
            graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as error:
            circle = error.args[1]
            print(f"{source}: these modules import each other in a circle:")
            for at, used in enumerate(circle[:-1]):
                print(f"  {circle[at + 1]} uses {used}, as in {graph[circle[at + 1]][used]}")
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
