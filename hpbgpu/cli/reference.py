"""The settings' descriptions, from their dataclasses: for `--help`, and for `docs/reference.md`.

`python -m hpbgpu.cli.reference docs/reference.md` brings that page's tables up to date.
"""

from __future__ import annotations

import dataclasses
import json
import sys
import textwrap
from collections.abc import Iterator
from importlib import import_module
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from hpbgpu.cli.commands import COMMANDS
from hpbgpu.settings.commands import CommonSettings

START = "<!-- Generated from here on: python -m hpbgpu.cli.reference docs/reference.md -->"
_WIDTH = 100


class Description(NamedTuple):
    name: str  # dotted
    default: str  # as it would be typed
    meaning: str
    values: str  # its choices or its range, if it has any


def descriptions(settings: Any, prefix: str = "") -> Iterator[Description]:
    for entry in dataclasses.fields(settings):
        value = getattr(settings, entry.name)
        if dataclasses.is_dataclass(value):
            yield from descriptions(value, f"{prefix}{entry.name}.")
        else:
            default = value if isinstance(value, str) else json.dumps(value)
            meaning = _meaning(type(settings), entry.name)
            yield Description(prefix + entry.name, default, meaning, _values(entry))


def help_text(schema: type) -> str:
    lines = []
    for name, default, meaning, values in descriptions(schema()):
        text = meaning.replace("`", "") + (f" ({values})" if values else "")
        lines += [
            f"  {name}: {default}",
            *textwrap.wrap(text, _WIDTH, initial_indent=" " * 6, subsequent_indent=" " * 6),
        ]
    return "\n".join(lines)


def updated(page: str) -> str:
    """The reference page, with today's tables after its `START` line."""
    seen = list(descriptions(CommonSettings()))
    blocks = ["## Settings of all commands", _table(seen)]
    for command, (module, _) in COMMANDS.items():
        schema = import_module(f"hpbgpu.cli.{module}").SETTINGS
        rows = list(descriptions(schema()))
        # A section that an earlier command has is named, and not listed again.
        repeated = sorted({_section(row) for row in rows if row in seen} - {"", "executor"})
        rows = sorted((row for row in rows if row not in seen), key=lambda row: "." in row.name)
        blocks.append(f"## Settings of `{command}`")
        if repeated:
            blocks.append(
                f"It also takes {', '.join(f'`{name}.*`' for name in repeated)}, as above."
            )
        if command == "train":
            for section, group in groupby(rows, _section):
                blocks += [*[f"### `{section}`"] * bool(section), _table(list(group))]
        else:
            blocks.append(_table(rows))
        seen += [row for row in rows if _section(row)]
    return "\n\n".join([page.partition(START)[0] + START, *blocks]) + "\n"


def _section(row: Description) -> str:
    return row.name.rpartition(".")[0]


def _table(rows: list[Description]) -> str:
    lines = ["| Setting | Default | Values | Meaning |", "|---|---|---|---|"]
    for name, default, meaning, values in rows:
        shown = "" if default == "null" else f"`{default}`"
        lines.append(f"| `{name}` | {shown} | {values} | {meaning} |")
    return "\n".join(lines)


def _meaning(section: type, name: str) -> str:
    entries = (getattr(each, "__dataclass_fields__", {}).get(name) for each in section.__mro__)
    return next(filter(None, (entry and entry.metadata.get("doc") for entry in entries)), "")


def _values(entry: dataclasses.Field[Any]) -> str:
    if "range" not in entry.metadata:
        return ", ".join(entry.metadata.get("choices", ()))
    lowest, highest = entry.metadata["range"]
    return f"≥{lowest}" if highest == float("inf") else f"{lowest}–{highest}"


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(updated(path.read_text("utf-8")), "utf-8")
