"""A comparison as Markdown, with columns lined up so that it reads in a terminal too."""

from __future__ import annotations

import re

from hpbgpu.report import tables
from hpbgpu.report.measures import TITLES
from hpbgpu.report.tables import Json, Table

# What Markdown could take for markup. An underscore inside a word is safe.
_MARKUP = re.compile(r"[\\`*|\[\]&~$#]|<(?! )|(?<![^\W_])_|_(?![^\W_])")


def markdown(comparison: Json) -> str:
    blocks = []
    for test_set in comparison["test_sets"]:
        signatures = (
            f"- {TITLES[key]}: `{signature}`" for key, signature in test_set["signatures"].items()
        )
        blocks += [f"## {_text(tables.heading(test_set))}", tables.summary(test_set)]
        blocks += [*_table(tables.scores(test_set)), "\n".join(signatures)]
        blocks += _table(tables.differences(test_set))
        blocks += _table(tables.significance(test_set, comparison["bootstrap"]["resamples"]))
        for make in (tables.block_models, tables.swapped_blocks):
            blocks += _table(make(test_set))
        for make in (tables.orientations, tables.losses, tables.confusions, tables.tuning):
            blocks += _table(make(test_set))
        blocks += _table(tables.each_run(test_set))
    return "\n\n".join(blocks) + "\n"


def _text(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text))


def _table(table: Table) -> list[str]:
    if not table.rows:
        return []
    left = table.text_columns
    cells = [[*map(_text, row[:left]), *row[left:]] for row in (table.header, *table.rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * (width - 1) + "-:"[n >= left] for n, width in enumerate(widths)])
    lines = (
        " | ".join(f"{cell:{'<>'[n >= left]}{widths[n]}}" for n, cell in enumerate(row))
        for row in cells
    )
    return [f"### {table.title}", "\n".join(f"| {line} |" for line in lines), _text(table.note)]
