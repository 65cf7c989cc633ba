"""Lines that have no translation of their own: blank references, and Scripture's `<range>`.

In Bible corpora each line is a verse. A verse that a translation lacks is blank, and one that it
has merged with the verse before is the line `<range>`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.errors import InputError
from hpbgpu.core.progress import log
from hpbgpu.corpus.parallel import Parallel, ParallelText
from hpbgpu.corpus.stored_lines import StoredLines

RANGE = "<range>"
JOINED = f"{RANGE}, whose text joins the line above"
UNJOINED = f"{RANGE} in it or below it, which links or trees keep from being joined"


def join_ranges(
    text: Parallel[StoredLines], may_join: bool = True
) -> tuple[Parallel[StoredLines], dict[str, Array]]:
    """Also flags the pairs that can no longer be used, by reason. Each keeps its line."""
    sides = [text.source, *text.targets]
    marked = sorted({pair for side in sides for pair in side.find(RANGE)})
    if not marked:
        return text, {}
    groups, unusable = _groups(marked), np.zeros(len(text.source), np.bool_)
    if not may_join:
        unusable[[pair for group in groups for pair in group]] = True
        return text, {UNJOINED: unusable}
    unusable[marked] = True
    source, *targets = (side.replaced(_joined(side, groups)) for side in sides)
    return replace(text, source=source, targets=targets), {JOINED: unusable}


def _groups(marked: Sequence[int]) -> list[range]:
    """Each run of marked lines, with the line above it."""
    runs = np.split(np.asarray(marked), np.flatnonzero(np.diff(marked) > 1) + 1)
    return [range(max(run[0] - 1, 0), run[-1] + 1) for run in runs]


def _joined(lines: Sequence[str], groups: list[range]) -> dict[int, str]:
    """The new text of each line of the groups."""
    changes: dict[int, str] = {}
    for group in groups:
        texts = [lines[pair].strip() for pair in group]
        changes |= dict.fromkeys(group, "")
        if texts[0] != RANGE:  # or else its text lies before the file's start
            changes[group.start] = " ".join(text for text in texts if text and text != RANGE)
    return changes


def without_blanks(dev: ParallelText) -> ParallelText:
    """For tuning, which would learn from a blank reference to write less."""
    dev = replace(dev, targets=_filled_in(dev.targets))
    filled = [all(map(str.strip, pair)) for pair in zip(dev.source, dev.targets[0], strict=True)]
    if all(filled):
        return dev
    if not any(filled):
        raise InputError(dev.name, None, "has no pair with two sides. Give another data.dev.")
    blank = [pair for pair, is_filled in enumerate(filled) if not is_filled]
    log.warning(
        "%s: left %d of %d pairs with a blank side out of tuning (line %s).",
        *(dev.name, len(blank), len(filled), dev.lines_of(blank)),
    )
    return dev.select(np.flatnonzero(filled).tolist())


def scorable(
    outputs: Sequence[str], references: Sequence[Sequence[str]]
) -> tuple[list[str], list[list[str]]]:
    """Without the lines that have no reference. Those of a range are joined first."""
    sides = [list(outputs), *map(list, references)]
    marked = {n for side in sides for n, line in enumerate(side) if line.strip() == RANGE}
    groups = _groups(sorted(marked)) if marked else []
    for side in sides:
        for pair, line in _joined(side, groups).items():
            side[pair] = line
    filled = _filled_in(sides[1:])
    kept = [pair for pair, line in enumerate(filled[0]) if line.strip()]
    return [sides[0][pair] for pair in kept], [[side[pair] for pair in kept] for side in filled]


def _filled_in(references: Sequence[Sequence[str]]) -> list[list[str]]:
    """Where one of several references is blank, another counts twice, which changes no score."""
    spare = [next(filter(str.strip, lines), "") for lines in zip(*references, strict=True)]
    return [
        [line if line.strip() else other for line, other in zip(side, spare, strict=True)]
        for side in references
    ]
