"""Links that owe nothing to word order, for learning word order from.

An aligner that favours the diagonal links a doubtful word to whatever stands opposite, which
hides reordering. Its links still say which words translate each other across the corpus.
"""

from __future__ import annotations

import numpy as np

from hpbgpu.align.links import Bitext, sorted_links
from hpbgpu.core.arrays import Array, Ragged, ranges
from hpbgpu.core.trie import pack

_WEAKEST = 0.02  # Dice coefficient
_BLOCK_WORD_PAIRS = 2_000_000


def relinked(bitext: Bitext, pairs: Array) -> Bitext:
    """These pairs, with a link wherever two words are each other's likeliest translation."""
    words = bitext.source.values, bitext.target.values
    ends = (side[tokens] for side, tokens in zip(words, bitext.link_tokens(), strict=True))
    keys, counts = np.unique(pack(*ends), return_counts=True)
    seen = np.bincount(words[0])[keys >> 32] + np.bincount(words[1])[keys & 0xFFFFFFFF]
    dice = 2 * (counts - 1) / seen  # a link seen once is no evidence for itself
    sizes = bitext.source.lengths[pairs] * bitext.target.lengths[pairs]
    cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // _BLOCK_WORD_PAIRS)) + 1
    blocks = [_mutual(bitext.take(block), keys, dice) for block in np.split(pairs, cuts)]
    return bitext.take(pairs)._replace(links=Ragged.concatenate(blocks))


def _mutual(bitext: Bitext, keys: Array, dice: Array) -> Ragged:
    source, target, _ = bitext
    owners = source.owners()
    sources = np.repeat(np.arange(len(owners)), target.lengths[owners])
    targets = ranges(target.offsets[owners], target.lengths[owners])
    wanted = pack(source.values[sources], target.values[targets])
    slots = np.searchsorted(keys[:-1], wanted)
    scores = np.where(keys[slots] == wanted, dice[slots], 0)
    kept = scores >= _WEAKEST
    for tokens, side in ((sources, source), (targets, target)):
        best = np.zeros(len(side.values))
        np.maximum.at(best, tokens, scores)
        kept &= scores == best[tokens]
    pair = owners[sources[kept]]
    places = sources[kept] - source.offsets[pair], targets[kept] - target.offsets[pair]
    return sorted_links(pair, np.column_stack(places), source.rows)
