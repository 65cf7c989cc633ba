"""`reordering=relfreq`: relative frequencies, given the four boundary words."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, check_array
from hpbgpu.core.hashing import check_perfect_table, mix, slot_of
from hpbgpu.core.jit import inline, kernel
from hpbgpu.reordering.orientation.feature import OrientationFeature, Work, read_candidate
from hpbgpu.reordering.orientation.gaps import Gaps
from hpbgpu.reordering.orientation.instances import FIRST, LAST
from hpbgpu.reordering.orientation.labels import UNSCORED
from hpbgpu.search.contract import Batch, CompiledScorer
from hpbgpu.text.vocabulary import BLANK

if TYPE_CHECKING:
    import torch

    from hpbgpu.core.transfer import Transfer
    from hpbgpu.reordering.network import OrientationNetwork

SMOOTHING = 0.1


class Frequencies(NamedTuple):
    """Also holds each source boundary with blank target words, for the guide."""

    pilots: Array
    slots: Array  # a hash of the four words, and a row of `log_probs`
    log_probs: Array  # (rows, 6) float32; row 0, for what was never seen, is uniform

    def look_up(self, source: Array, target: Array) -> Array:
        rows = np.empty(len(source), np.int64)
        _rows(self, _keys(source, target), rows)
        return self.log_probs.take(rows, axis=0)

    def check(self) -> None:
        check_perfect_table(self.pilots, self.slots)
        check_array("frequencies", self.log_probs, np.float32, (None, 6))
        check_array("frequency rows", self.slots[:, 1], np.int64, (None,), (0, len(self.log_probs)))


class RelativeFrequency(OrientationFeature):
    has_twin = True

    def __init__(self, name: str, gaps: Gaps, table: Frequencies) -> None:
        super().__init__(name, gaps)
        self._table = table

    def network(self, device: torch.device) -> OrientationNetwork:
        from hpbgpu.reordering.orientation.relfreq_network import FrequencyNetwork

        return FrequencyNetwork(self._table).to(device)

    def source_log_probs(self, batch: Batch, transfer: Transfer | None) -> Array:
        words = self.sources(batch).words
        return self._table.look_up(words, np.full_like(words, BLANK))

    def compiled_scorer(self, batch: Batch) -> CompiledScorer:
        def score(candidates: Array, states: Array) -> tuple[Array, Array]:
            work = Work.start(self, batch, candidates, states)
            _score(work, self._table)
            return work.values, work.latest

        return score


@inline
def _key(source: Array, first: Any, last: Any) -> Any:
    return mix(
        mix(1, (np.int64(source[FIRST]) << 32) + source[LAST]), (np.int64(first) << 32) + last
    )


@inline
def _row(table: Frequencies, key: Any) -> Any:
    slot = table.slots[slot_of(table.pilots, len(table.slots), key)]
    return slot[1] if slot[0] == key else 0


def _keys(source: Array, target: Array) -> Array:
    keys = np.empty(len(source), np.int64)
    _write_keys(source, target, keys)
    return keys


@kernel
def _write_keys(source: Array, target: Array, keys: Array) -> None:
    for row in range(len(keys)):
        keys[row] = _key(source[row], target[row, FIRST], target[row, LAST])


@kernel
def _rows(table: Frequencies, keys: Array, rows: Array) -> None:
    for number in range(len(keys)):
        rows[number] = _row(table, keys[number])


@kernel
def _score(work: Work, table: Frequencies) -> None:
    for number in range(len(work.candidates)):
        values = work.values[number]
        values[:] = 0
        for gap in read_candidate(work, number):
            if gap[0] != UNSCORED:
                log_probs = table.log_probs[
                    _row(table, _key(work.source_words[gap[1]], gap[2], gap[3]))
                ]
                for column in (gap[0] // 3, 3 + gap[0] % 3):
                    values[column] += log_probs[column]
