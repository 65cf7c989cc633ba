"""What the stack decoder adds to the feature contract.

A candidate is a rule, its predecessor as the first child, and a cell. The rule's words are its
second run, so a feature that joins runs and children serves the chart and the stack alike.
A sentence's first node comes from the OPEN rule, and its goal from CLOSE. A feature must give
all candidates of CLOSE one state, or there would be several goals.

The cell is `path << LABEL_BITS | label`. The path is the arcs that the phrase translates. The
label holds three orientations of two bits each, which the search finds from its own state.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from hpbgpu.core.arrays import Array
from hpbgpu.search.contract import Batch, Feature

if TYPE_CHECKING:
    from hpbgpu.core.transfer import Transfer

# What a feature reads of the label, each more than the one before. Hypotheses that differ in
# it are not recombined, so the search tracks only what some feature asks for.
NO_ORIENTATION, PHRASES, BLOCKS = range(3)
# Where an orientation lies in the label: `cell >> shift & 3` is one of `grammar.blocks`'s.
# ADJACENT compares the phrase with its predecessor, and the sentence's start counts as a
# phrase. BLOCK_BEFORE compares it with the largest block that ends in the predecessor.
# BLOCK_AFTER says what the coverage still allows the block after the predecessor to be.
ADJACENT, BLOCK_BEFORE, BLOCK_AFTER = 0, 2, 4
LABEL_BITS = 6
NO_PATH = 0  # the cell of OPEN and CLOSE


class Paths(NamedTuple):
    """The runs of arcs that some rule translates. Row `NO_PATH` is empty."""

    starts: Array  # (paths,) int32: nodes, numbered through the batch
    ends: Array
    tokens: Array  # (paths, longest) int32, padded with -1
    around: Array  # (paths, 2) int32: a token before the path, and one after it
    scores: Array  # (paths, values) float32: the arcs' scores, summed


@dataclass(kw_only=True)
class StackBatch(Batch):
    """A token is an arc, and `sentences` lists each lattice's arcs between the marks."""

    paths: Paths
    positions: Array  # (tokens,): each arc's place in its line
    word_run: int = 1
    neighbours: Array | None = None  # (tokens, 2): an arc before each, and one after it


class StackGuide(NamedTuple):
    """A forecast of a scorer's weighted score, as the sum of a rule's row and its path's.

    Columns are M, S and D towards the predecessor, and then M, S and D of the next phrase.
    """

    rules: Array | None = None  # (rules, 6) float32
    paths: Array | None = None  # (paths, 6) float32


class StackFeature(Feature):
    """A feature for the stack decoder alone."""

    reads: int = NO_ORIENTATION
    jump_value: float = 0.0  # what each word of distortion adds to its one value
    weighs_arcs: bool = False  # it takes the place of `search.lattice_weight`

    def path_values(self, batch: StackBatch) -> Array | None:
        """(paths, size) float32: what a path earns, whichever rule translates it."""
        return None

    def stack_guide(
        self, batch: StackBatch, weights: Array, transfer: Transfer | None
    ) -> StackGuide | None:
        return None
