"""The orientation model of Xiao et al. (2011) as a feature, whatever estimates it.

Its six values are left M, S, D and right M, S, D: each sums ln P(orientation | gap's words)
over the gaps with that orientation. A hypothesis's state is its first and last target word,
and its cell, which gives the source words.

A block that is glued on is monotone on both sides. Scoring both at once stands in for the
glued prefix, which is far longer than anything seen in training.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import inline, kernel
from hpbgpu.grammar.table import SHAPE
from hpbgpu.reordering.orientation.gaps import Gaps
from hpbgpu.reordering.orientation.instances import AFTER, BEFORE, FIRST, LAST, slot_tokens
from hpbgpu.reordering.orientation.labels import (
    GLUED,
    LABEL_MASK,
    SEES_AFTER,
    SEES_BEFORE,
    UNSCORED,
)
from hpbgpu.search.contract import (
    CELL,
    FIRST_CHILD,
    GLUE,
    RULE,
    SECOND_CHILD,
    TABLE,
    Batch,
    Feature,
    Guide,
    Plan,
    Rules,
    TensorScorer,
)
from hpbgpu.text.vocabulary import BLANK, UNKNOWN

if TYPE_CHECKING:
    import torch

    from hpbgpu.core.transfer import Transfer
    from hpbgpu.reordering.network import OrientationNetwork

# The columns of a state.
FIRST_WORD, LAST_WORD, SPAN = range(3)
# The columns of a rule's row: each run's first and last word, then each gap's label.
LABELS = 6
UNIFORM = float(np.log(1 / 3))


class Sources(NamedTuple):
    """The source side of a batch's spans.

    Row `cell * views + view` is a cell as one kind of gap sees it. There is one view, unless
    context stops at the rule's edge: then there are four, by the label's SEES_* bits.
    """

    words: Array  # (rows, 4) int32
    tokens: Array  # (rows, 4): where those words are
    lengths: Array  # (rows,)
    views: int


class OrientationFeature(Feature):
    """Subclasses supply the probabilities."""

    size = 6
    state_size = 3

    def __init__(self, name: str, gaps: Gaps) -> None:
        self.name, self.gaps = name, gaps
        self.uniform_unknown = gaps.settings.unknown == "uniform"

    def network(self, device: torch.device) -> OrientationNetwork:
        raise NotImplementedError

    def source_log_probs(self, batch: Batch, transfer: Transfer | None) -> Array:
        """ln P with all target words blank, for each row of `sources`: (rows, 6) float32."""
        raise NotImplementedError

    def sources(self, batch: Batch) -> Sources:
        key = Sources, self.gaps.settings.context
        if key not in batch.memo:
            views = 4 if self.gaps.settings.context == "rule" else 1
            tokens = np.repeat(slot_tokens(*batch.spans()), views, axis=0)
            words = batch.sentences.values[tokens]
            if views > 1:
                sees = np.tile(np.arange(views) * SEES_BEFORE, batch.cells)
                words[sees & SEES_BEFORE == 0, BEFORE] = words[sees & SEES_AFTER == 0, AFTER] = (
                    BLANK
                )
            batch.memo[key] = Sources(words, tokens, tokens[:, LAST] - tokens[:, FIRST] + 1, views)
        sources: Sources = batch.memo[key]
        return sources

    def rule_rows(self, batch: Batch) -> Array:
        """(rules, 8) int32."""
        if (self, LABELS) not in batch.memo:
            rows = np.empty((len(batch.rules.kind), LABELS + 2), np.int32)
            glued = GLUED + SEES_BEFORE if self.gaps.settings.glue else UNSCORED
            _rule_rows(*batch.of_table(self.gaps.of), glued, batch.rules, rows)
            batch.memo[self, LABELS] = rows
        return np.asarray(batch.memo[self, LABELS])

    def over(self, batch: Batch, sources: Sources, rule_rows: Array) -> Batch:
        """The batch's sentences, with other spans and rules for this feature to score."""
        memo = {(Sources, self.gaps.settings.context): sources, (self, LABELS): rule_rows}
        return Batch(batch.sentences, batch.spellings, batch.stride, batch.rules, batch.table, memo)

    def guide(self, batch: Batch, weights: Array, transfer: Transfer | None) -> Guide:
        words, *_, views = self.sources(batch)
        log_probs = np.ascontiguousarray(self.source_log_probs(batch, transfer)[views - 1 :: views])
        if self.uniform_unknown:
            log_probs[np.any(words[::views, :BEFORE] == UNKNOWN, axis=1)] = UNIFORM
        scores = np.empty((batch.cells, UNSCORED + 1), np.float32)
        _forecast(log_probs, weights, scores)
        return Guide((self.rule_rows(batch)[:, LABELS:] & LABEL_MASK).astype(np.uint8), scores)

    def tensor_scorer(self, batch: Batch, transfer: Transfer) -> TensorScorer:
        from hpbgpu.reordering.orientation.tensors import make_scorer

        return make_scorer(self, batch, transfer)

    def tensor_plan(self, batch: Batch, gaps: Array) -> Plan:
        """The gaps that are scored."""
        return [self.rule_rows(batch)[:, LABELS:].T & LABEL_MASK != UNSCORED]


@kernel
def _rule_rows(labels: Array, run_ends: Array, glued: int, rules: Rules, rows: Array) -> None:
    for rule in range(len(rows)):
        row, target = rows[rule], rules.targets[rule]
        for run in range(3):
            row[2 * run], row[2 * run + 1] = run_ends[target[run], 0], run_ends[target[run], 1]
        row[LABELS], row[LABELS + 1] = UNSCORED, glued if rules.kind[rule] == GLUE else UNSCORED
        if rules.kind[rule] == TABLE:
            row[LABELS], row[LABELS + 1] = labels[target[SHAPE], 0], labels[target[SHAPE], 1]


@kernel
def _forecast(log_probs: Array, weights: Array, scores: Array) -> None:
    for cell in range(len(scores)):
        for left in range(3):
            for right in range(3):
                scores[cell, 3 * left + right] = (
                    weights[left] * log_probs[cell, left]
                    + weights[3 + right] * log_probs[cell, 3 + right]
                )
        scores[cell, UNSCORED] = 0


class Work(NamedTuple):
    """What every compiled orientation scorer reads and writes in one call."""

    rules: Array  # from `rule_rows`
    views: int
    uniform_unknown: bool
    source_words: Array
    candidates: Array
    states: Array
    latest: Array  # (candidates, 3): the new states
    values: Array  # (candidates, 6)

    @classmethod
    def start(
        cls, feature: OrientationFeature, batch: Batch, candidates: Array, states: Array
    ) -> Work:
        words, *_, views = feature.sources(batch)
        latest, values = (
            np.empty((len(candidates), 3), np.int32),
            np.empty((len(candidates), 6), np.float32),
        )
        return cls(
            feature.rule_rows(batch),
            views,
            feature.uniform_unknown,
            words,
            candidates,
            states,
            latest,
            values,
        )


@inline
def _either(word: Any, other: Any) -> Any:
    return word if word != BLANK else other


@inline
def read_candidate(work: Work, number: int) -> tuple[Any, Any]:
    """Write a candidate's state, and describe each of its gaps.

    A gap is (label, row of `Sources`, first, last, before, after); the last four are target words.
    """
    candidate = work.candidates[number]
    rule = work.rules[np.uint32(candidate[RULE])]
    one = work.states[np.uint32(candidate[FIRST_CHILD])]
    two = work.states[np.uint32(candidate[SECOND_CHILD])]
    before_two = _either(rule[3], _either(one[LAST_WORD], rule[1]))
    after_one = _either(rule[2], _either(two[FIRST_WORD], rule[4]))
    state = work.latest[number]
    state[FIRST_WORD] = _either(rule[0], _either(one[FIRST_WORD], after_one))
    state[LAST_WORD] = _either(rule[5], _either(two[LAST_WORD], before_two))
    state[SPAN] = candidate[CELL]
    return _gap(work, rule[LABELS], one, rule[1], after_one), _gap(
        work, rule[LABELS + 1], two, before_two, rule[4]
    )


@inline
def _gap(work: Work, label: Any, child: Array, before: Any, after: Any) -> tuple[Any, ...]:
    row = child[SPAN] * work.views + (label // SEES_BEFORE & work.views - 1)
    words = (
        np.uint32(child[FIRST_WORD]),
        np.uint32(child[LAST_WORD]),
        np.uint32(before),
        np.uint32(after),
    )
    return (np.uint32(label & LABEL_MASK), np.uint32(row), words[0], words[1], words[2], words[3])


@inline
def is_uniform(work: Work, gap: tuple[Any, ...]) -> bool:
    """The paper gives a gap with an unknown boundary word equal probabilities."""
    if not work.uniform_unknown:
        return False
    source = work.source_words[gap[1]]
    return UNKNOWN in (source[0], source[1], np.int32(gap[2]), np.int32(gap[3]))
