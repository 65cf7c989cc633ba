"""`reordering=maxent`: each of eight word slots has a table of logits, and they are summed.

A sum can't change its mind about one word when another is missing, so blanks get tables of
their own. Unknown target context is looked up by the boundary word next to it. A span with
no target words at all, as the guide sees it, uses a second set of source tables.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hpbgpu.core.arrays import Array, check_array
from hpbgpu.core.jit import inline, kernel
from hpbgpu.reordering.orientation.feature import (
    OrientationFeature,
    Work,
    is_uniform,
    read_candidate,
)
from hpbgpu.reordering.orientation.gaps import Gaps
from hpbgpu.reordering.orientation.labels import UNSCORED
from hpbgpu.search.contract import Batch, CompiledScorer
from hpbgpu.text.vocabulary import BLANK

if TYPE_CHECKING:
    import torch

    from hpbgpu.core.transfer import Transfer
    from hpbgpu.reordering.network import OrientationNetwork

SOURCE_TABLES, TARGET_TABLES = 8, 6
LARGEST_LOGIT = 4.0  # for one slot; the odds of eight, multiplied, then stay within float32


class Maxent(OrientationFeature):
    """`arrays` holds `source` and `target`, both (tables, words, 6)."""

    has_twin = True

    def __init__(self, name: str, gaps: Gaps, arrays: dict[str, Array]) -> None:
        super().__init__(name, gaps)
        self._arrays = arrays
        # The twin multiplies odds against monotone, which saves an exponential for each gap.
        self._source_odds, self._target_odds = map(_odds, (arrays["source"], arrays["target"]))

    @staticmethod
    def check(arrays: dict[str, Array], words: tuple[int, int]) -> None:
        check_array("source logits", arrays["source"], np.float32, (SOURCE_TABLES, words[0], 6))
        check_array("target logits", arrays["target"], np.float32, (TARGET_TABLES, words[1], 6))

    def network(self, device: torch.device) -> OrientationNetwork:
        from hpbgpu.neural.weights import load_arrays
        from hpbgpu.reordering.orientation.maxent_network import MaxentNetwork

        sizes = self._source_odds.shape[1], self._target_odds.shape[1]
        return load_arrays(MaxentNetwork(*sizes), self._arrays).to(device)

    def _span_odds(self, batch: Batch, first_table: int) -> Array:
        words = self.sources(batch).words
        odds = np.empty((len(words), 4), np.float32)
        _multiply(self._source_odds[first_table:], words, odds)
        return odds

    def source_log_probs(self, batch: Batch, transfer: Transfer | None) -> Array:
        odds = self._span_odds(batch, 4)
        probabilities = np.empty((len(odds), 6), np.float32)
        _normalise(odds, self._target_odds[[0, 1, 4, 5], BLANK].prod(0), probabilities)
        return np.log(probabilities, out=probabilities)

    def compiled_scorer(self, batch: Batch) -> CompiledScorer:
        span_odds = self._span_odds(batch, 0)

        def score(candidates: Array, states: Array) -> tuple[Array, Array]:
            work = Work.start(self, batch, candidates, states)
            _probabilities(work, span_odds, self._target_odds)
            return np.log(work.values, out=work.values), work.latest

        return score


def _odds(logits: Array) -> Array:
    """(tables, words, 4): left S and D, then right S and D, each against M."""
    return np.ascontiguousarray(np.exp(logits[..., [1, 2, 4, 5]] - logits[..., [0, 0, 3, 3]]))


@kernel
def _multiply(tables: Array, words: Array, odds: Array) -> None:
    for row in range(len(words)):
        own = (
            tables[0, words[row, 0]],
            tables[1, words[row, 1]],
            tables[2, words[row, 2]],
            tables[3, words[row, 3]],
        )
        for lane in range(4):
            odds[row, lane] = own[0][lane] * own[1][lane] * own[2][lane] * own[3][lane]


@kernel
def _normalise(odds: Array, factor: Array, probabilities: Array) -> None:
    for row in range(len(odds)):
        for side in range(2):
            swap, far = (
                odds[row, 2 * side] * factor[2 * side],
                odds[row, 2 * side + 1] * factor[2 * side + 1],
            )
            share = np.float32(1) / (np.float32(1) + swap + far)
            out = probabilities[row, 3 * side :]
            out[0], out[1], out[2] = share, swap * share, far * share


@inline
def _factors(span_odds: Array, tables: Array, gap: tuple[Any, ...]) -> tuple[Array, ...]:
    _, row, first, last, before, after = gap
    return (
        span_odds[row],
        tables[0, first],
        tables[1, last],
        tables[np.uint32(2 if before else 4), before if before else first],
        tables[np.uint32(3 if after else 5), after if after else last],
    )


@inline
def _lane(factors: tuple[Array, ...], lane: int) -> Any:
    inside = factors[0][lane] * factors[1][lane] * factors[2][lane]
    return inside * (factors[3][lane] * factors[4][lane])


@kernel
def _probabilities(work: Work, span_odds: Array, tables: Array) -> None:
    """Writes the product of each value's probabilities; NumPy takes logs faster than we can."""
    one = np.float32(1)
    for number in range(len(work.candidates)):
        values = work.values[number]
        for column in range(6):
            values[column] = one
        for gap in read_candidate(work, number):
            if gap[0] == UNSCORED:
                continue
            uniform, factors = is_uniform(work, gap), _factors(span_odds, tables, gap)
            for side, orientation in enumerate((gap[0] // np.uint32(3), gap[0] % np.uint32(3))):
                swap = one if uniform else _lane(factors, 2 * side)
                far = one if uniform else _lane(factors, 2 * side + 1)
                own = far if orientation == 2 else swap if orientation == 1 else one
                place = np.uint32(3 * side + orientation)
                values[place] = max(values[place] * own / (one + swap + far), np.float32(1e-37))
