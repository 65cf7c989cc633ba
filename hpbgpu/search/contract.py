"""What a feature gives the search, and what it gets.

A feature scores in two places. `rule_values` holds what a rule earns wherever it is used.
A scorer gives the rest, for all candidates of one search step in one call, and returns each
candidate's state: all that its later scores can depend on. Candidates of one cell whose
states are equal are recombined.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.hashing import group
from hpbgpu.core.jit import kernel
from hpbgpu.grammar.table import SHAPE, RuleTable

if TYPE_CHECKING:
    from torch import Tensor

    from hpbgpu.core.transfer import Transfer
    from hpbgpu.search.offers import Offers

# The columns of an (n, 4) int32 array of candidates, or of the forest's edges. The children
# are nodes, in target order. Node 0 stands for "no child", and its states are all zero.
RULE, FIRST_CHILD, SECOND_CHILD, CELL = range(4)
# Kinds of rule: from the table, a copied word, and <s>, S X and S </s> of the glue grammar.
TABLE, COPY, OPEN, GLUE, CLOSE = range(5)

# (candidates, the states of all nodes so far) -> (values (n, size) float32,
# states (n, state_size) int32).
CompiledScorer = Callable[[Array, Array], tuple[Array, Array]]
# The same with tensors, followed by a list for each entry of the feature's plan.
TensorScorer = Callable[..., tuple["Tensor", "Tensor"]]
Plan = Sequence[Array]
Derived = TypeVar("Derived")


class Rules(NamedTuple):
    """The rules that one batch can use."""

    kind: Array  # (rules,) int8
    row: Array  # (rules,) int64: in the rule table; for a copy, the token that it copies
    targets: Array  # (rules, 4) int32, as in the table; the shape of other kinds is 0
    # (rules,) int32: a row of `Batch.offers`, or -1. Such a copy has its first word in `targets`.
    offer: Array

    @classmethod
    def empty(cls, count: int) -> Rules:
        kind, row = np.empty(count, np.int8), np.empty(count, np.int64)
        return cls(kind, row, np.empty((count, 4), np.int32), np.empty(count, np.int32))

    def take(self, rules: Array) -> Rules:
        taken = Rules.empty(len(rules))
        _take(self, np.ascontiguousarray(rules, np.int64), taken)
        return taken


@kernel
def _take(rules: Rules, chosen: Array, taken: Rules) -> None:
    for place in range(len(chosen)):
        rule = np.uint64(chosen[place])
        taken.kind[place], taken.row[place] = rules.kind[rule], rules.row[rule]
        taken.offer[place] = rules.offer[rule]
        for column in range(4):
            taken.targets[place, column] = rules.targets[rule, column]


@dataclass
class Batch:
    """Sentences decoded together.

    Cell `token * stride + width` holds the translations of `width` words from `token` on.
    Width 0 is the glue cell: the sentence from its start mark through that token.
    """

    sentences: Ragged  # word ids, between BEGIN and END
    spellings: list[str]  # one a token; empty for the marks
    stride: int
    rules: Rules
    table: RuleTable  # the model's, or one that was made for this batch
    memo: dict[Any, Any] = field(default_factory=dict)  # for a feature's work on this batch
    word_run: int = 0  # the run that holds the words of a rule with no gap
    offers: Offers | None = None

    def of_table(self, derive: Callable[[RuleTable], Derived]) -> Derived:
        """What `derive` gives for the table, worked out once for the batch."""
        if derive not in self.memo:
            self.memo[derive] = derive(self.table)
        derived: Derived = self.memo[derive]
        return derived

    def offered(self) -> tuple[Array, Array]:
        """The rules that are offers, and their rows of `offers`."""
        rules = np.flatnonzero(self.rules.offer >= 0)
        return rules, self.rules.offer[rules]

    def run_lengths(self, levels: Array, rules: Array, runs: Array | int) -> Array:
        """How many words these rules have in these runs. `levels` are those of the runs' trie."""
        lengths = np.searchsorted(levels, self.rules.targets[rules, runs], side="right") - 1
        if self.offers is None:
            return lengths
        offer = self.rules.offer[rules]
        return lengths * np.where(offer >= 0, self.offers.words.lengths[offer], 1)

    def shape_groups(self) -> tuple[Array, Array]:
        """The table's rules by shape: each rule's group, and each group's first rule. The other
        kinds of rule share group 0, since the first rule is one of the glue grammar's."""
        if "shapes" not in self.memo:
            shapes = self.rules.targets[:, SHAPE].astype(np.int64)
            self.memo["shapes"] = group(np.where(self.rules.kind == TABLE, shapes, -1))
        groups: tuple[Array, Array] = self.memo["shapes"]
        return groups

    @property
    def cells(self) -> int:
        return len(self.spellings) * self.stride

    def spans(self) -> tuple[Array, Array]:
        """Each cell's first token and the token after it, kept between the marks."""
        start, width = np.divmod(np.arange(self.cells), self.stride)
        last = len(self.spellings) - 1
        return np.clip(start, 1, last), np.minimum(start + np.maximum(width, 1), last)


class Guide(NamedTuple):
    """A forecast of a scorer's weighted score, by which candidates are picked.

    A gap of class `c` that is filled from `cell` is expected to add `scores[cell, c]`.
    """

    classes: Array  # (rules, 2) uint8, in target order
    scores: Array  # (cells, classes) float32


class Feature:
    """A group of `size` values with a weight each. Instances are shared between threads.

    It reads rules from `Batch.table`, as most models make a table for each batch.
    """

    name: str
    size: int = 1
    state_size: int = 0  # 0 for a feature with no scorer
    has_twin: bool = False
    predicts_words: bool = False  # its scorer weighs every target word in its context

    def rule_values(self, batch: Batch) -> Array | None:
        """What each rule of the batch earns wherever it is used: (rules, size) float32."""
        return None

    def guide(self, batch: Batch, weights: Array, transfer: Transfer | None) -> Guide | None:
        return None

    def tensor_scorer(self, batch: Batch, transfer: Transfer) -> TensorScorer:
        """The scorer for this batch, in PyTorch.

        It must not read a tensor's values on the host, nor let them decide a shape.
        """
        raise NotImplementedError

    def tensor_plan(self, batch: Batch, gaps: Array) -> Plan:
        """The work that each rule needs, so that the scorer can skip the rest in fixed shapes.

        Each entry is (slots, rules) counts. The scorer gets it as a list that has the number
        `slot * len(candidates) + candidate` so many times, in order. `gaps` is (2, rules) bool:
        whether the rule has a first child, and a second.
        """
        return ()

    def compiled_scorer(self, batch: Batch) -> CompiledScorer:
        """The tensor scorer's twin for the CPU, if `has_twin`."""
        raise NotImplementedError
