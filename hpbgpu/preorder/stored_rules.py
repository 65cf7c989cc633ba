"""Rules of either kind, from a user's file into a model's part and out again."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpbgpu.core.arrays import check_array, require
from hpbgpu.core.errors import InputError
from hpbgpu.core.parts import Part
from hpbgpu.preorder.chunk import rule_file as chunk_file
from hpbgpu.preorder.tree import rule_file as tree_file
from hpbgpu.text.lines import read_lines

_SHIPPED = Path(__file__).with_name("tree") / "shipped"


def read_rules(kind: str, name: str, encoding: str) -> list[str]:
    """The checked lines of a rules file, or of the shipped set of that name."""
    shipped = {path.stem: path for path in _SHIPPED.glob("*.rules")} if kind == "tree" else {}
    path = Path(name).expanduser()
    if name in shipped and not path.is_file():
        path, encoding = shipped[name], "utf-8"
    elif shipped and not path.exists():
        sets = ", ".join(sorted(shipped))
        raise InputError(
            path, None, f"there is no such file. Check the path, or name a set: {sets}."
        )
    lines = read_lines(path, encoding)
    if not (tree_file if kind == "tree" else chunk_file).parse_rules(lines, str(path)):
        raise InputError(path, None, "has no rule. Write one a line; docs/syntax.md says how.")
    return lines


def rules_part(kind: str, lines: Sequence[str]) -> Part:
    """Rules are stored as their file, so what a user reads is what the model does."""
    text = np.frombuffer("".join(line + "\n" for line in lines).encode(), np.uint8)
    return Part.of({"kind": kind}, rules=text.copy())


def rule_lines(part: Part) -> list[str]:
    require("rules" in part.arrays, "it has no rules")
    check_array("the text of the rules", part.arrays["rules"], np.uint8, (None,))
    return part.arrays["rules"].tobytes().decode().split("\n")[:-1]
