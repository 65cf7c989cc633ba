"""Finding the transliterations among linked word pairs, as Durrani et al. (2014) do.

A pair is either one word in two scripts, written by edits that each take a letter of one side or
of both, or two words whose letters have nothing to do with each other. EM learns the edits and
tells the two kinds apart (Sajjad et al. 2012).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.jit import kernel
from hpbgpu.text.morphology.letters import code_points

_ROUNDS = 25
_LEAST_POSTERIOR = 0.99
# Edits can also mimic unrelated words, such as two of like syllables. So a pair must gain this many
# natural logs a letter, and more than all but this share of pairs drawn at random.
_LEAST_GAIN, _FALSE_SHARE = 0.4, 0.003
_DISCOUNT = 0.5  # of an edit's count, so that a rare letter can't vouch for its own pair

Spelling = list[tuple[str, str]]  # each source letter, with the target letters that it became


def mine(pairs: Sequence[tuple[str, str]]) -> dict[int, Spelling]:
    """By their numbers, the pairs that are transliterations. A target word keeps its likeliest."""
    sides, shares, alone = [], [], []
    for words in zip(*pairs, strict=True):
        text = code_points(words)
        _, letters, counts = np.unique(text.values, return_inverse=True, return_counts=True)
        chances = counts / (len(letters) + len(pairs))
        alone.append(
            np.exp(np.bincount(text.owners(), np.log(chances)[letters])) * (1 - chances.sum())
        )
        sides.append(Ragged(letters + 1, text.offsets))
        shares.append(np.append(0.1, counts / len(letters)))
    source, target = sides

    # edits[s, t] writes t for s, where 0 is no letter. edits[0, 0] ends the pair.
    guess = np.outer(*shares)
    edits, share = guess / guess.sum(), 0.5
    edits[0, 0] = 0.1
    scratch = np.empty((2, source.lengths.max() + 2, target.lengths.max() + 2))

    def expected(partners: Array) -> tuple[Array, Array, Array]:
        """With these target words: the edits' counts, and each pair's posterior and gain."""
        counts, odds, prior = np.zeros_like(edits), np.empty(len(pairs)), share / (1 - share)
        written = target.take(partners)
        _expect(
            source, written, edits, alone[0] * alone[1][partners] / prior, counts, odds, scratch
        )
        gains = np.log(np.maximum(odds / prior, 1e-300)) / (source.lengths + written.lengths)
        return counts, odds / (1 + odds), gains

    for _ in range(_ROUNDS):
        counts, posteriors, gains = expected(np.arange(len(pairs)))
        edits = np.maximum(counts - _DISCOUNT, 0) + guess
        edits /= edits.sum()
        share = float(np.clip(posteriors.mean(), 1e-3, 0.999))
    by_chance = expected(np.random.default_rng(0).permutation(len(pairs)))[2]
    least = max(_LEAST_GAIN, np.quantile(by_chance, 1 - _FALSE_SHARE))
    found = np.flatnonzero((posteriors > _LEAST_POSTERIOR) & (gains > least))
    likeliest = {pairs[pair][1]: pair for pair in found[np.argsort(gains[found])].tolist()}
    found = np.array(sorted(likeliest.values()), np.int64)
    source, target = source.take(found), target.take(found)
    ends = Ragged(np.empty_like(source.values), source.offsets)
    _align(source, target, edits, ends, scratch[0])
    spellings = {}
    for row, pair in enumerate(found.tolist()):
        (word, written), cuts = pairs[pair], [0, *ends.row(row).tolist()]
        spellings[pair] = [(sign, written[cuts[n] : cuts[n + 1]]) for n, sign in enumerate(word)]
    return spellings


@kernel
def _expect(
    source: Ragged,
    target: Ragged,
    edits: Array,
    apart: Array,
    counts: Array,
    ratios: Array,
    scratch: Array,
) -> None:
    """Forward-backward. `apart` is each pair's chance as unrelated words, times the prior odds of
    that; `ratios` gets its odds of being a transliteration."""
    ahead, behind = scratch[0], scratch[1]
    for pair in range(len(apart)):
        word = source.values[source.offsets[pair] : source.offsets[pair + 1]]
        written = target.values[target.offsets[pair] : target.offsets[pair + 1]]
        for i in range(len(word) + 1):
            for j in range(len(written) + 1):
                ahead[i, j], behind[i, j] = i + j == 0, 0
                if i:
                    ahead[i, j] += ahead[i - 1, j] * edits[word[i - 1], 0]
                if j:
                    ahead[i, j] += ahead[i, j - 1] * edits[0, written[j - 1]]
                if i and j:
                    ahead[i, j] += ahead[i - 1, j - 1] * edits[word[i - 1], written[j - 1]]
        together = ahead[len(word), len(written)] * edits[0, 0]
        ratios[pair], total = together / apart[pair], together + apart[pair]
        counts[0, 0] += together / total
        behind[len(word), len(written)] = edits[0, 0] / total
        for i in range(len(word), -1, -1):
            for j in range(len(written), -1, -1):
                for reads, writes in ((1, 0), (0, 1), (1, 1)):
                    if i >= reads and j >= writes:
                        edit = word[i - 1] * reads, written[j - 1] * writes
                        rest = edits[edit] * behind[i, j]
                        behind[i - reads, j - writes] += rest
                        counts[edit] += ahead[i - reads, j - writes] * rest


@kernel
def _align(source: Ragged, target: Ragged, edits: Array, ends: Ragged, best: Array) -> None:
    """Viterbi. For each source letter, `ends` gets how many target letters stand before the next
    one's. So a letter that is only written goes with the source letter before it."""
    for pair in range(len(source.offsets) - 1):
        word = source.values[source.offsets[pair] : source.offsets[pair + 1]]
        written = target.values[target.offsets[pair] : target.offsets[pair + 1]]
        for i in range(len(word) + 1):
            for j in range(len(written) + 1):
                best[i, j] = i + j == 0
                for reads, writes in ((1, 0), (0, 1), (1, 1)):
                    if i >= reads and j >= writes:
                        chance = edits[word[i - 1] * reads, written[j - 1] * writes]
                        best[i, j] = max(best[i, j], best[i - reads, j - writes] * chance)
        j = len(written)
        for i in range(len(word), 0, -1):
            ends.values[ends.offsets[pair] + i - 1] = j
            while j and best[i, j] == best[i, j - 1] * edits[0, written[j - 1]]:
                j -= 1
            if j and best[i, j] == best[i - 1, j - 1] * edits[word[i - 1], written[j - 1]]:
                j -= 1
