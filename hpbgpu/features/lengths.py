"""The extra `lengths`: the output's length as the scores count it.

BLEU cuts raw text into tokens of its own, and chrF counts characters. With only a word penalty,
a tuner could not have the right length in one of these units without a wrong one in the others.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, check_array
from hpbgpu.core.jit import kernel
from hpbgpu.core.parts import Part
from hpbgpu.core.streaming.workspace import occurrences
from hpbgpu.core.trie import Trie
from hpbgpu.grammar.table import SHAPE
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.loader import Loader
from hpbgpu.search.contract import TABLE, Batch, Feature, Rules
from hpbgpu.stages.recipe import Recipe
from hpbgpu.text.processing import TextProcessor
from hpbgpu.text.vocabulary import RESERVED, Vocabulary

if TYPE_CHECKING:
    from hpbgpu.stages.run import Run

# What a token and a character count for, so that useful weights are of the others' size.
_UNITS = np.array([4.0, 1.5])


class Lengths(Feature):
    """Sums each target word's `sizes` over the table's rules."""

    size = len(_UNITS)

    def __init__(self, name: str, sizes: Array) -> None:
        self.name, self._sizes = name, sizes

    def rule_values(self, batch: Batch) -> Array:
        values = np.zeros((len(batch.rules.kind), self.size), np.float32)
        _sum_sizes(batch.table.runs, self._sizes, batch.rules, values)
        return values


@kernel
def _sum_sizes(runs: Trie, sizes: Array, rules: Rules, values: Array) -> None:
    for rule in range(len(values)):
        for run in range(SHAPE if rules.kind[rule] == TABLE else 0):
            node = rules.targets[rule, run]
            while node:
                for column in range(values.shape[1]):
                    values[rule, column] += sizes[runs.symbol[node], column]
                node = runs.parent[node]


def word_sizes(text: TextProcessor, words: Vocabulary, counts: Array) -> Array:
    """(words, 2) float32: the scored tokens and the characters that each adds to a line.

    Their means over the corpus are taken off, which leaves the word penalty its meaning.
    """
    from hpbgpu.tune.spelling import Speller, characters, scored_tokens

    ids, plain = np.arange(RESERVED, len(words)), np.full(len(words) - RESERVED, len(words))
    lines = Ragged(np.column_stack([plain, ids, plain]).ravel(), 3 * np.arange(len(ids) + 1))
    written = Speller(text, words.words).written(lines, copies=["x"])
    tokens = scored_tokens(written, text.bleu_tokenizer).lengths
    sizes = np.column_stack([tokens, characters(written)])
    centred = _UNITS * (sizes - np.average(sizes, axis=0, weights=counts[RESERVED:]))
    return np.pad(centred, [(RESERVED, 0), (0, 0)]).astype(np.float32)


class LengthsRecipe(Recipe):
    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        text, words = run.data.processor, run.data.target_words

        def build(_: Path) -> Part:
            counts = occurrences(run.bitext.target.values, run.space, len(words))
            return Part.of(sizes=word_sizes(text, words, counts))

        inputs = [run.aligned, text.part(), _UNITS.tolist()]
        model.parts["lengths"] = run.stages.run("lengths", inputs, build)
        return [FeatureSpec("lengths", "Lengths", [0.0] * Lengths.size)]

    def load(self, loader: Loader, spec: FeatureSpec) -> Feature:
        sizes = loader.parts["lengths"].arrays["sizes"]
        check_array("word sizes", sizes, np.float32, (len(loader.target), Lengths.size))
        return Lengths(spec.name, sizes)


LENGTHS = LengthsRecipe()
