"""Moses's lexicalised reordering tables, and the names of their types."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import InputError, shown
from hpbgpu.core.progress import progress
from hpbgpu.exchange.configs import Line
from hpbgpu.exchange.moses_rules import read_log_scores
from hpbgpu.grammar.listing import Columns
from hpbgpu.grammar.pairs import PairIndex
from hpbgpu.grammar.table import RuleTable
from hpbgpu.text.escapes import unescape
from hpbgpu.text.fields import read_fields
from hpbgpu.text.vocabulary import UNKNOWN, Vocabulary

_ORIENTATIONS = {"wbe": "word", "phrase": "phrase", "hier": "hierarchical"}
_DIRECTIONS = {
    "unidirectional": "previous",
    "backward": "previous",
    "forward": "next",
    "bidirectional": "both",
}
_CONDITIONS = {"f": 1, "fe": 2}


class ReorderingType(NamedTuple):
    orientation: str = "word"
    directions: str = "previous"
    sides: int = 2  # how many sides of a pair the table's lines name

    @classmethod
    def parse(cls, name: str, line: Line) -> ReorderingType:
        """From a name such as `hier-msd-bidirectional-fe-allff`, whose words have any order."""
        found, words = cls(), name.split("-")
        for word in words:
            if word in _ORIENTATIONS:
                found = found._replace(orientation=_ORIENTATIONS[word])
            elif word in _DIRECTIONS:
                found = found._replace(directions=_DIRECTIONS[word])
            elif word in _CONDITIONS:
                found = found._replace(sides=_CONDITIONS[word])
        known = {*_ORIENTATIONS, *_DIRECTIONS, *_CONDITIONS, "msd", "allff"}
        if "msd" not in words or not known.issuperset(words):
            raise line.error(
                f"type={shown(name)} can't be imported. Remove the feature, or train a table of a "
                "type such as wbe-msd-bidirectional-fe-allff: only msd, with one score for each "
                "orientation, is run here."
            )
        return found

    @property
    def size(self) -> int:
        return 6 if self.directions == "both" else 3

    @property
    def name(self) -> str:
        kinds: list[dict[str, Any]] = [_ORIENTATIONS, _DIRECTIONS, _CONDITIONS]
        words = {value: word for kind in kinds for word, value in kind.items()}
        return f"{words[self.orientation]}-msd-{words[self.directions]}-{words[self.sides]}-allff"


def read_reordering_table(
    path: Path,
    kind: ReorderingType,
    table: RuleTable,
    vocabularies: Sequence[Vocabulary],
    encoding: str = "utf-8",
) -> Array:
    """(rules, kind.size) float32 natural logs, in table order. A pair with no line has zeros."""
    index = PairIndex(table, kind.sides)
    log_probs, matched = np.zeros((index.size, kind.size), np.float32), False
    names = " ||| ".join(["source", "target"][: kind.sides])
    layout = f"With type={kind.name}, a line is: {names} ||| {kind.size} probabilities."

    for fields in progress(read_fields(path, encoding, keep_marks=True), "reading reordering"):
        columns = Columns(fields)
        wrong = columns.column(kind.sides).lengths != kind.size
        columns.refuse(wrong, f"this line does not fit the config. {layout}")
        scores = read_log_scores(columns, kind.sides, layout).reshape(-1, kind.size)
        phrases = [_read_side(columns, *side) for side in enumerate(vocabularies[: kind.sides])]
        known = (pairs := index.find(phrases)) >= 0
        log_probs[pairs[known]] = scores[known]  # the last of equal lines wins, as in Moses
        matched |= bool(known.any())
    if not matched:
        raise InputError(
            path, None, "has no line for any pair of the phrase table. Name that table's own."
        )
    return log_probs[index.of_rule]


def _known_id(vocabulary: Vocabulary, spelling: str) -> int:
    return vocabulary.ids.get(unescape(spelling), UNKNOWN)


def _read_side(columns: Columns, number: int, vocabulary: Vocabulary) -> Ragged:
    tokens = columns.column(number)
    words = columns.fields.convert(tokens.values, partial(_known_id, vocabulary), np.int32)
    return Ragged(words, tokens.offsets)
