"""Where the rules of a finished table occur in its corpus, for models that count more."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import kernel
from hpbgpu.grammar.extract import Extraction
from hpbgpu.grammar.instances import SHAPE_HASH, Description, describe, hash_pairs
from hpbgpu.grammar.lookup import SourceSides, child
from hpbgpu.grammar.table import GAPS, SHAPE, RuleTable


class Occurrences(NamedTuple):
    instances: Array  # (n, 3)
    weights: Array  # fractional counts
    rules: Array  # rows of the table
    usual_links: Array  # bool: it has the rule's most frequent links


class RuleFinder:
    """Finds the table's rule for each instance in the corpus.

    `table` must have been extracted from the same text with the same settings.
    """

    def __init__(self, extraction: Extraction, table: RuleTable) -> None:
        self._extraction, self._table = extraction, table
        layout, links = table.shapes
        self._shape_hashes = np.empty(len(layout), np.int64)
        _hash_shapes(layout, links.values.reshape(-1), links.offsets, self._shape_hashes)

    def occurrences(self, chunk: range) -> Occurrences:
        """The occurrences in one of the extraction's chunks, less those of pruned rules."""
        extraction, table = self._extraction, self._table
        found, weights = extraction.instances(chunk)
        seen = describe(extraction.corpus, found, extraction.limits)
        rules = np.full(len(found), -1)
        _find(SourceSides.of(table), table.targets, table.shapes.layout, seen, rules)
        kept = np.flatnonzero(rules >= 0)
        usual = (
            self._shape_hashes[table.targets[rules[kept], SHAPE]] == seen.hashes[kept, SHAPE_HASH]
        )
        return Occurrences(found.take(kept, axis=0), weights[kept], rules[kept], usual)


@kernel
def _hash_shapes(layout: Array, links: Array, offsets: Array, hashes: Array) -> None:
    for shape in range(len(hashes)):
        shape_links = links[2 * offsets[shape] : 2 * offsets[shape + 1]]
        hashes[shape] = hash_pairs(hash_pairs(1, layout[shape]), shape_links)


@kernel
def _find(
    sides: SourceSides, targets: Array, layout: Array, seen: Description, rules: Array
) -> None:
    for row in range(len(rules)):
        node, word_runs = 1 + seen.symbols[row, 0], seen.runs[row]
        for symbol in seen.symbols[row, 1:]:
            if symbol >= 0:
                node = child(sides, node, symbol)
        for rule in range(sides.first_rule[node], sides.first_rule[node + 1]):
            target = targets[rule]
            same_words = (
                target[0] == word_runs[0]
                and target[1] == word_runs[1]
                and target[2] == word_runs[2]
            )
            if same_words and layout[target[SHAPE], GAPS] == seen.first_gap[row]:
                rules[row] = rule
                break
