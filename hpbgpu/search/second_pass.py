"""Ranking a batch's n-best lists again, with more features and a second set of weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.search.protocols import Proposer, Rescorer
from hpbgpu.search.translations import Translations
from hpbgpu.text.lattice import Source

if TYPE_CHECKING:
    from hpbgpu.core.transfer import Transfer


class SecondPass(NamedTuple):
    """A translation's values are the search's, any proposer's, and one from each rescorer."""

    size: int  # of the lists
    rescorers: Sequence[Rescorer]
    weights: Array  # for all the values
    proposer: Proposer | None = None

    @property
    def uses_tensors(self) -> bool:
        return self.proposer is not None or any(each.uses_tensors for each in self.rescorers)

    def rerank(
        self, sources: Sequence[Source], found: Translations, size: int, transfer: Transfer | None
    ) -> Translations:
        """The `size` best of each sentence's list."""
        values = found.values
        assert values is not None
        for rescorer in self.rescorers:
            values = np.column_stack([values, rescorer.values(sources, found, values, transfer)])
        totals = np.einsum("tf,f->t", values, self.weights) + found.unlisted

        order = np.lexsort((-totals, found.sentences))
        rank = np.arange(len(order)) - np.searchsorted(found.sentences, found.sentences)
        return replace(found, totals=totals, values=values).take(order[rank < size])
