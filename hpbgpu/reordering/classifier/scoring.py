"""Asking an orientation feature about given spans, with the scorers that the search uses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.grammar.table import RuleTable
from hpbgpu.model.description import Model
from hpbgpu.reordering.classifier.spans import in_tokens
from hpbgpu.reordering.classifier.storage import vocabularies
from hpbgpu.reordering.orientation.feature import LABELS, UNIFORM, Sources
from hpbgpu.reordering.orientation.gaps import Gaps
from hpbgpu.reordering.orientation.instances import BEFORE, FIRST, LAST, slot_tokens
from hpbgpu.reordering.orientation.labels import UNSCORED
from hpbgpu.reordering.orientation.recipe import CLASSIFIERS, Stored
from hpbgpu.search.contract import FIRST_CHILD, RULE, Batch, Rules
from hpbgpu.settings.features import OrientationSettings
from hpbgpu.text.vocabulary import BLANK, UNKNOWN, with_marks

if TYPE_CHECKING:
    from hpbgpu.core.transfer import Transfer

_AT_ONCE = 30_000  # tokens and spans together
_NO_RULES = Rules(
    np.zeros(0, np.int8), np.zeros(0, np.int64), np.zeros((0, 4), np.int32), np.zeros(0, np.int32)
)


class SpanScorer:
    """`model` is a classifier's, from `storage.py`. On a CPU only `custom` needs PyTorch."""

    def __init__(self, model: Model, device: str) -> None:
        self._processor, self._vocabularies = model.processor(), vocabularies(model)
        self._processor.prepare()
        [spec], (source, target) = model.features, self._vocabularies
        stored = Stored(model.parts, (len(source), len(target)), model.plugins, check=True)
        gaps = Gaps(OrientationSettings(**model.parts["gaps"].meta))
        self._feature = CLASSIFIERS[spec.kind].classifier(stored, spec, gaps)
        self._transfer: Transfer | None = None
        if device != "cpu" or not self._feature.has_twin:
            from hpbgpu.core import transfer

            self._transfer = transfer.Transfer(device)

    def probabilities(self, sides: Sequence[list[list[str]]], spans: Array) -> Array:
        """(spans, 2, 3), for what `checked_spans` gave."""
        found = np.empty((len(spans), 6), np.float32)
        if not len(spans):
            return found.reshape(0, 2, 3)
        used, sentences = np.unique(spans[:, 0], return_inverse=True)

        def read(side: int) -> tuple[Ragged, Array]:
            """The sentences that have spans, between their marks, and the spans' slots in them."""
            rows = np.column_stack([sentences, spans[:, 1 + 2 * side : 3 + 2 * side]])
            words = [sides[side][number] for number in used]
            tokens, bounds = in_tokens(self._processor, side, words, rows)
            return with_marks(self._vocabularies[side].encode(tokens)), slot_tokens(*bounds.T) + 1

        source, slots = read(0)
        target_words = np.full((len(spans), 4), BLANK, np.int32)
        if len(sides) > 1:
            target, target_slots = read(1)
            target_words = target.values[target_slots + target.offsets[sentences, None]]
        for batch in _batches(sentences, source.lengths):
            chosen, numbers = np.unique(sentences[batch], return_inverse=True)
            text = source.take(chosen)
            tokens = slots[batch] + text.offsets[numbers, None]
            found[batch] = self._log_probs(text, tokens, target_words[batch])
        return np.exp(found, out=found).reshape(-1, 2, 3)

    def _log_probs(self, text: Ragged, tokens: Array, target: Array) -> Array:
        """(spans, 6). `tokens` has the spans' four slots in `text`, and `target` their words."""
        feature, source = self._feature, text.values[tokens]
        sources = Sources(source, tokens, tokens[:, LAST] - tokens[:, FIRST] + 1, views=1)
        rules, candidates, states = _as_candidates(target)
        batch = feature.over(Batch(text, [], 0, _NO_RULES, RuleTable.empty(0, 0)), sources, rules)
        if self._transfer is not None:
            from hpbgpu.reordering.orientation.tensors import span_log_probs

            with self._transfer.batch():
                log_probs = span_log_probs(feature, batch, self._transfer, target)
        elif np.all(target == BLANK):
            log_probs = feature.source_log_probs(batch, None)
        else:
            values = feature.compiled_scorer(batch)(candidates, states)[0]
            log_probs = values.reshape(-1, 3, 6).sum(1)
        if feature.uniform_unknown:
            boundary = np.hstack([source[:, :BEFORE], target[:, :BEFORE]])
            log_probs[np.any(boundary == UNKNOWN, axis=1)] = UNIFORM
        return log_probs


def _as_candidates(target: Array) -> tuple[Array, Array, Array]:
    """Rule rows, candidates and states, for spans with these four target words.

    A scorer gives only the orientations that a gap has. So each span fills the one gap of three
    rules, which hold its context words, and are M, S and D on both sides.
    """
    count = len(target)
    rules = np.zeros((count, 3, LABELS + 2), np.int32)
    rules[:, :, 1:3] = target[:, None, BEFORE:]  # the first run's last word, the second's first
    rules[:, :, LABELS], rules[:, :, LABELS + 1] = (3 + 1) * np.arange(3), UNSCORED
    candidates = np.zeros((3 * count, 4), np.int32)
    candidates[:, RULE] = np.arange(3 * count)
    candidates[:, FIRST_CHILD] = 1 + candidates[:, RULE] // 3
    states = np.zeros((1 + count, 3), np.int32)
    states[1:] = np.column_stack([target[:, :BEFORE], np.arange(count)])
    return rules.reshape(3 * count, -1), candidates, states


def _batches(sentences: Array, lengths: Array) -> list[Array]:
    """The spans of each batch. Its sentences have like lengths, so there is little padding."""
    order = np.lexsort((sentences, lengths[sentences]))
    length = lengths[sentences[order]]
    work = np.cumsum(1 + length * (np.diff(sentences[order], prepend=-1) != 0))
    cuts = (np.diff(work // _AT_ONCE) > 0) | (np.diff(np.frexp(length)[1]) > 0)
    return np.split(order, np.flatnonzero(cuts) + 1)
