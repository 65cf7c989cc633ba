"""What a feature gives the search, and what it gets.

A feature scores in two places. `rule_values` holds what a rule earns wherever it is used.
A scorer gives the rest, for all candidates of one search step in one call, and returns each
candidate's state: all that its later scores can depend on. Candidates of one cell whose
states are equal are recombined.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged

if TYPE_CHECKING:
    from torch import Tensor

    from hpbgpu.core.transfer import Transfer

# The columns of an (n, 4) int32 array of candidates, or of the forest's edges. The children
# are nodes, in target order. Node 0 stands for "no child", and its states are all zero.
RULE, FIRST_CHILD, SECOND_CHILD, CELL = range(4)
# Kinds of rule: from the table, a copied word, and <s>, S X and S </s> of the glue grammar.
TABLE, COPY, OPEN, GLUE, CLOSE = range(5)

# (candidates, the states of all nodes so far) -> (values (n, size) float32,
# states (n, state_size) int32).
CompiledScorer = Callable[[Array, Array], tuple[Array, Array]]
# The same with tensors, followed by those of the feature's plan, if it has one.
TensorScorer = Callable[..., tuple["Tensor", "Tensor"]]
Plan = Callable[[Array], list[Array]]


class Rules(NamedTuple):
    """The rules that one batch can use."""

    kind: Array  # (rules,) int8
    row: Array  # (rules,) int64: in the rule table; for a copy, the token that it copies
    targets: Array  # (rules, 4) int32, as in the table; the shape of other kinds is 0

    def take(self, rules: Array) -> Rules:
        return Rules(*(column.take(rules, axis=0) for column in self))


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
    memo: dict[Any, Any] = field(default_factory=dict)  # for a feature's work on this batch
    word_run: int = 0  # the run that holds the words of a rule with no gap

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
    """A group of `size` values with a weight each. Instances are shared between threads."""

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

    def tensor_plan(self, batch: Batch) -> Plan | None:
        """Index arrays that the host makes from the candidates, so that the device can skip
        work without having to say how much."""
        return None

    def compiled_scorer(self, batch: Batch) -> CompiledScorer:
        """The tensor scorer's twin for the CPU, if `has_twin`."""
        raise NotImplementedError
