"""`reordering=huck` (Huck et al., 2013), with its compiled scorer.

A gap's orientation comes from its rule, and the probability from the rule that fills it.
A gap in a corner of its rule *waits*: it has the corner's orientation if its rule turns out
to have that one, and is discontinuous otherwise.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hpbgpu.core.arrays import Array, check_array
from hpbgpu.core.jit import kernel
from hpbgpu.grammar.blocks import DISCONTINUOUS
from hpbgpu.reordering.lexicalised.tables import (
    RESOLUTION,
    Inputs,
    LexicalisedFeature,
    RuleOrientations,
)
from hpbgpu.search.contract import FIRST_CHILD, RULE, Batch, CompiledScorer, TensorScorer

if TYPE_CHECKING:
    from hpbgpu.core.transfer import Transfer

# A shape's geometry at `2 * gap + side`: an orientation, plus WAITS if it waits; or UNSCORED.
WAITS, UNSCORED = 3, 5
# A side's state: the top rule's distribution; 1 + the orientation that the rules below it
# wait for, or 0; and their summed ln P of that, and of D, in units of RESOLUTION.
TOP_RULE, AWAITED, IF_MET, IF_NOT = range(4)


class Huck(LexicalisedFeature):
    """`guesses` is (2 sides, UNSCORED + 1, 3): charged in advance for a gap with each code."""

    state_size = 8

    def __init__(self, name: str, table: RuleOrientations, guesses: Array) -> None:
        super().__init__(name, table)
        self.guesses = guesses

    def check(self) -> None:
        check_array("gap codes", self.table.geometry, np.int8, (None, None), (0, UNSCORED + 1))
        check_array("gap guesses", self.guesses, np.float32, (2, UNSCORED + 1, 3))

    def tensor_scorer(self, batch: Batch, transfer: Transfer) -> TensorScorer:
        from hpbgpu.reordering.lexicalised.tensors import huck_scorer

        return huck_scorer(self, batch, transfer)

    def compiled_scorer(self, batch: Batch) -> CompiledScorer:
        tables = self.inputs(batch), self.table.log_probs, self.guesses

        def score(candidates: Array, states: Array) -> tuple[Array, Array]:
            out = (
                np.zeros((len(candidates), 6), np.float32),
                np.zeros((len(candidates), 8), np.int32),
            )
            _score(*tables, candidates, states, *out)
            return out

        return score


@kernel
def _score(
    inputs: Inputs,
    log_probs: Array,
    guesses: Array,
    candidates: Array,
    states: Array,
    values: Array,
    latest: Array,
) -> None:
    for number in range(len(candidates)):
        rule = np.uint32(candidates[number, RULE])
        for side in range(2):
            side_values, state = values[number, 3 * side :], latest[number, 4 * side :]
            state[TOP_RULE] = inputs.ids[rule, 0, side]
            for gap in range(2):
                code = np.uint8(inputs.geometry[rule, 2 * gap + side])
                if code == UNSCORED:
                    continue
                child = states[np.uint32(candidates[number, FIRST_CHILD + gap]), 4 * side :]
                found, filler = code % WAITS, np.uint32(child[TOP_RULE])
                for column in range(3):
                    side_values[column] += (
                        inputs.settle[filler, found, column] - guesses[side, code, column]
                    )
                met = child[AWAITED] == 1 + found
                if child[AWAITED] and not met:  # they were charged as if it would be
                    side_values[child[AWAITED] - 1] -= child[IF_MET] * RESOLUTION
                    side_values[DISCONTINUOUS] += child[IF_NOT] * RESOLUTION
                if code >= WAITS:
                    state[AWAITED] = 1 + found
                    state[IF_MET] = met * child[IF_MET] + log_probs[filler, found] / RESOLUTION
                    state[IF_NOT] = (
                        met * child[IF_NOT] + log_probs[filler, DISCONTINUOUS] / RESOLUTION
                    )
