"""The language model as Tillmann (2004) uses it: it scores only each phrase's first word."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.streaming.trie import first_symbols
from hpbgpu.core.trie import Trie
from hpbgpu.features.ngram.language_model import LanguageModel
from hpbgpu.search.contract import Batch, CompiledScorer, Feature, Plan, TensorScorer

if TYPE_CHECKING:
    from hpbgpu.core.transfer import Transfer


def first_word_fragments(word_runs: Trie, fragments: Array) -> Array:
    """For each run, the fragment of its first word alone."""
    first: Array = fragments[
        np.where(np.arange(word_runs.size) > 0, 1 + first_symbols(word_runs), 0)
    ]
    return first


class FirstWord(Feature):
    """`first` sees each phrase cut to one word, and gives the value. `whole` gives the state."""

    has_twin = True

    def __init__(self, whole: LanguageModel, first: LanguageModel) -> None:
        self.name, self.state_size = whole.name, whole.state_size
        self._whole, self._first = whole, first

    def rule_values(self, batch: Batch) -> Array:
        return self._first.rule_values(batch)

    def tensor_plan(self, batch: Batch, gaps: Array) -> Plan:
        return self._whole.tensor_plan(batch, gaps)

    def tensor_scorer(self, batch: Batch, transfer: Transfer) -> TensorScorer:
        return _paired(
            self._first.tensor_scorer(batch, transfer), self._whole.tensor_scorer(batch, transfer)
        )

    def compiled_scorer(self, batch: Batch) -> CompiledScorer:
        return _paired(self._first.compiled_scorer(batch), self._whole.compiled_scorer(batch))


def _paired(values: Callable[..., Any], states: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: (values(*arguments)[0], states(*arguments)[1])
