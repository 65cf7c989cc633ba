"""Learning the order of heads and dependents from parsed, aligned text."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import (
    Array,
    Ragged,
    check_array,
    check_offsets,
    offsets_of,
    ranges,
    require,
)
from hpbgpu.core.hashing import hash_rows
from hpbgpu.core.streaming.workspace import IN_MEMORY, Workspace
from hpbgpu.grammar.lexicon import lexical_sums
from hpbgpu.parser.segmentations import WORD, WORD_TAG, Segmentations
from hpbgpu.parser.trees import TAGS, Trees
from hpbgpu.preorder.order.units import KINDS, Units
from hpbgpu.settings.preorder import OrderSettings

# By the head's tag; whether none, one or both of two parts are past the head; and their kinds.
PAIRS = len(TAGS), 3, KINDS, KINDS

_LONGEST_EXAMPLE = 12  # parts; longer configurations hardly ever come again
_PRIOR_PAIRS = 2.0  # a coarser estimate counts as this many pairs


class OrderModel(NamedTuple):
    configurations: Array  # (examples,) int64, ascending; the heaviest order of each comes first
    weights: Array  # (examples,) float32: an average example weighs 1
    orders: Ragged  # uint8: the parts, numbered from the left, as they are translated
    swaps: Array  # PAIRS float32: the factored model's ln odds that two parts change places

    def check(self) -> None:
        keys, orders = self.configurations, self.orders
        check_array("configurations", keys, np.int64, (None,))
        require(np.all(keys[1:] >= keys[:-1]), "the configurations are out of order")
        check_array("the examples' weights", self.weights, np.float32, keys.shape, (0, 2**62))
        check_array("orders", orders.values, np.uint8, (None,))
        check_offsets("the orders' offsets", orders.offsets, len(keys), len(orders.values))
        require(orders.lengths.sum() == len(orders.values), "the orders' offsets miss some")
        places = orders.offsets[orders.owners()] + orders.values
        valid = np.all(orders.values < orders.lengths[orders.owners()])
        require(valid and np.all(np.bincount(places) == 1), "an order is not a permutation")
        check_array("swaps", self.swaps, np.float32, PAIRS, (-100, 100))


def candidates(settings: OrderSettings) -> int:
    """How many orders the examples and the factored model each propose."""
    return 2 * max(settings.orders, 4)


def learn_orders(
    trees: Trees,
    corpus: Bitext,
    pairs: Array,
    settings: OrderSettings,
    workspace: Workspace = IN_MEMORY,
) -> OrderModel:
    """Estimate the order model from some of the corpus's `pairs`.

    `trees` are projective, and over those pairs' source sides.
    """
    bitext, sums = corpus.take(pairs), lexical_sums(corpus, workspace)[0]
    chosen = ranges(corpus.source.offsets[pairs], trees.lengths)
    lexical, tokens, linked = sums[chosen + 1] - sums[chosen], len(chosen), bitext.link_tokens()[0]
    amounts = (np.bincount(linked, values, tokens) for values in (bitext.links.values[:, 1], None))
    running = np.column_stack([offsets_of(amount.astype(np.int64)) for amount in amounts])
    units = Units.of(Segmentations.of(trees), running, settings.verb_complexes)
    parts = units.rows.parts

    # The joint lexical probability of a row's words, as a geometric mean, so that rows of all
    # lengths compare. Rows with under two linked parts show no order.
    owners = parts.owners()
    weights = np.exp(np.bincount(owners, lexical[parts.values[:, WORD]]) / parts.lengths)
    weights *= np.bincount(owners, units.sums[:, 1] > 0) > 1
    weights /= weights[weights > 0].mean() if weights.any() else 1
    places = _target_places(units)
    examples = _examples(units, places, weights, settings)
    return OrderModel(*examples, _swap_odds(units, places, weights))


def _target_places(units: Units) -> Array:
    """The mean of each part's links. A part with none stays with the next, or else the last."""
    parts, (totals, links) = units.rows.parts, units.sums.T
    indices = np.arange(len(links))
    following = np.minimum.accumulate(np.where(links > 0, indices, len(indices))[::-1])[::-1]
    preceding = np.maximum.accumulate(np.where(links > 0, indices, 0))
    nearest = np.where(following < parts.offsets[parts.owners() + 1], following, preceding)
    return (totals / links.clip(1))[nearest]


def _examples(
    units: Units, places: Array, weights: Array, settings: OrderSettings
) -> tuple[Array, Array, Ragged]:
    parts = units.rows.parts
    order = np.lexsort((places, parts.owners())) - parts.offsets[parts.owners()]
    rows = np.flatnonzero((weights > 0) & (parts.lengths <= _LONGEST_EXAMPLE))
    orders = Ragged(order.astype(np.uint8), parts.offsets).take(rows)
    keys = units.configurations(settings.configuration)[rows]
    # Doubled, so that a configuration can't cancel an order that is spelled like it.
    _, firsts, kinds = np.unique(keys + 2 * hash_rows(*orders), True, True)
    keys, totals = keys[firsts], np.bincount(kinds, weights[rows])
    ranked = np.lexsort((-totals, keys))
    ranks = np.arange(len(ranked)) - np.searchsorted(keys[ranked], keys[ranked])
    kept = ranked[ranks < candidates(settings)]
    return keys[kept], totals[kept].astype(np.float32), orders.take(firsts[kept])


def _swap_odds(units: Units, places: Array, weights: Array) -> Array:
    parts, kinds, heads = units.rows.parts, units.kinds(), units.heads()
    owners, counts = parts.owners(), np.zeros((*PAIRS, 2))
    left, gap = np.flatnonzero(weights[owners] > 0), 1
    while len(left := left[left + gap < parts.offsets[owners[left] + 1]]):
        right, head = left + gap, heads[owners[left]]
        side = (left > head).astype(np.int64) + (right > head)
        swapped = (places[left] > places[right]).astype(np.int64)
        pair = parts.values[head, WORD_TAG], side, kinds[left], kinds[right], swapped
        np.add.at(
            counts.reshape(-1), np.ravel_multi_index(pair, counts.shape), weights[owners[left]]
        )
        gap += 1
    chance = np.full(2, 0.5)
    for pooled in ((0, 1, 2, 3), (0,), ()):  # all pairs, these kinds under any head, these alone
        seen = counts.sum(pooled, keepdims=True) + _PRIOR_PAIRS * chance
        chance = seen / seen.sum(-1, keepdims=True)
    return np.log(chance[..., 1] / chance[..., 0]).astype(np.float32)
