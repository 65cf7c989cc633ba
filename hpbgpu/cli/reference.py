"""The settings' descriptions, from their dataclasses: for `--help`, and for `docs/reference.md`.

`python -m hpbgpu.cli.reference docs/reference.md` brings that page's tables up to date.
"""

from __future__ import annotations

import dataclasses
import json
import sys
import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from hpbgpu.cli.commands import COMMANDS
from hpbgpu.settings.commands import CommonSettings

START = "<!-- Generated from here on: python -m hpbgpu.cli.reference docs/reference.md -->"
OVERRIDE = "overrides the model's `{}`"  # such settings share one sentence on the page
_NETWORKS = "Each column is a section, as in `joint.epochs=2`, and holds its defaults."
_WIDTH = 100


class Description(NamedTuple):
    name: str  # dotted
    default: str  # as it would be typed
    meaning: str
    values: str  # its choices or its range, if it has any
    choices: Sequence[str]

    @property
    def section(self) -> str:
        return self.name.rpartition(".")[0]

    @property
    def key(self) -> str:
        return self.name.rpartition(".")[2]


def descriptions(settings: Any, prefix: str = "") -> Iterator[Description]:
    for entry in dataclasses.fields(settings):
        value = getattr(settings, entry.name)
        if dataclasses.is_dataclass(value):
            yield from descriptions(value, f"{prefix}{entry.name}.")
        else:
            default = value if isinstance(value, str) else json.dumps(value)
            meaning = _meaning(type(settings), entry.name)
            choices = entry.metadata.get("choices", ())
            yield Description(prefix + entry.name, default, meaning, _values(entry), choices)


def help_text(schema: type) -> str:
    lines = []
    for name, default, meaning, values, _ in descriptions(schema()):
        text = meaning.replace("`", "") + (f" ({values})" if values else "")
        lines += [
            f"  {name}: {default}",
            *(" " * 6 + line for line in textwrap.wrap(text, _WIDTH - 6, break_on_hyphens=False)),
        ]
    return "\n".join(lines)


def updated(page: str) -> str:
    """The reference page, with today's tables after its `START` line."""
    seen = list(descriptions(CommonSettings()))
    blocks = ["## Settings of all commands", _table(seen)]
    for command, (module, _) in COMMANDS.items():
        rows = list(descriptions(import_module(f"hpbgpu.cli.{module}").SETTINGS()))
        # A section that an earlier command has is named, and not listed again.
        repeated = sorted({row.section for row in rows if row in seen} - {"", "executor"})
        rows = sorted((row for row in rows if row not in seen), key=lambda row: row.section)
        seen += [row for row in rows if row.section]
        blocks.append(f"## Settings of `{command}`")
        if repeated:
            blocks.append(f"It also takes {', '.join(f'`{name}.*`' for name in repeated)}.")
        if overrides := [row for row in rows if row.meaning == OVERRIDE.format(row.name)]:
            blocks.append(f"`{overrides[0].section}.*` overrides the model's own values.")
        shared = _shared_by_networks(rows)
        blocks.append(_table([row for row in rows if row not in shared + overrides]))
        if shared:
            blocks += ["### Networks", _NETWORKS, _network_table(shared)]
    return "\n\n".join([page.partition(START)[0] + START, *blocks]) + "\n"


def _shared_by_networks(rows: list[Description]) -> list[Description]:
    """The settings that mean the same in several networks' sections."""
    networks = {row.section for row in rows if row.key == "epochs"}
    rows = [row for row in rows if row.section in networks]
    uses = Counter((row.key, row.meaning) for row in rows)
    return [row for row in rows if uses[row.key, row.meaning] > 1]


def _table(rows: list[Description]) -> str:
    cells = [[f"`{row.name}`", _default(row), row.meaning] for row in rows]
    return _markdown(["Setting", "Default", "Meaning"], cells)


def _default(row: Description) -> str:
    """With those other choices that the meaning does not name."""
    others = [
        f"`{choice}`"
        for choice in row.choices
        if choice != row.default and f"`{choice}`" not in row.meaning
    ]
    shown = "" if row.default == "null" else f"`{row.default}`"
    return f"{shown} (or {', '.join(others)})" if others else shown


def _network_table(rows: list[Description]) -> str:
    """A row for each setting, and a column of defaults for each network."""
    sections = list(dict.fromkeys(row.section for row in rows))
    defaults = defaultdict[tuple[str, str], dict[str, str]](dict)
    for row in rows:
        defaults[row.key, row.meaning][row.section] = row.default
    cells = [
        [f"`{key}`", *(values.get(section, "") for section in sections), meaning]
        for (key, meaning), values in defaults.items()
    ]
    return _markdown(["Setting", *(f"`{section}.`" for section in sections), "Meaning"], cells)


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    first, *rest = (f"| {' | '.join(cells)} |" for cells in [header, *rows])
    return "\n".join([first, "|---" * len(header) + "|", *rest])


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
