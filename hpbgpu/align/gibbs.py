"""One sweep of a collapsed Gibbs sampler over word links (Östling and Tiedemann, 2016).

Each target token has one source word, or none. Tokens are visited word by word, and not sentence
by sentence. So the only lexical counts needed at a time are one word's, which fit a dense row, and
there is no table of word pairs to search.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.hashing import mix
from hpbgpu.core.jit import Number, inline, kernel, summing_kernel

# The models, each of which adds to the one before; then the last sweep.
UNIFORM, LEXICAL, JUMPS, FERTILITY, DECIDING = range(5)
NO_LINK, NO_WORD = -1, 0
FERTILITIES = 8  # a word has fewer links than this
LEXICAL_PRIOR, _NULL_CHANCE = np.float32(0.001), np.float32(0.2)
_ONE = np.float32(1)


class Text(NamedTuple):
    source: Ragged
    # For each target word, its tokens as rows of: the token; the first and the end of its pair's
    # target tokens; the same of its source tokens; a hash of its place and its pair's words.
    tokens: Ragged


class Chains(NamedTuple):
    """The samplers' states. The first axis of each array is the sampler."""

    links: Array  # (…, target tokens) int16: a position in the source sentence, or NO_LINK
    linked: Array  # as the rows of `Text.tokens`: the source word of the link, or NO_WORD
    fertilities: Array  # (…, source tokens) int16
    welcomes: Array  # (…, source tokens): `odds` at each token's fertility
    odds: Array  # (…, source words, FERTILITIES): P(one link more) / P(so many)
    totals: Array  # (…, source words) float64: links, and the prior
    words: Array  # (…, source words, 2): links to the target word in hand, and 1 / `totals`
    jumps: Array  # counts, with the prior. A jump of 0 is in the middle, and their sum is last


@inline
def _count(chains: Chains, chain: Number, word: Number, change: Number) -> None:
    chains.totals[chain, word] += change
    chains.words[chain, word, 0] += change
    chains.words[chain, word, 1] = _ONE / np.float32(chains.totals[chain, word])


@inline
def _fertilise(chains: Chains, chain: Number, token: Number, word: Number, change: int) -> None:
    chains.fertilities[chain, token] += change
    fertility: Number = min(chains.fertilities[chain, token], FERTILITIES - 1)
    chains.welcomes[chain, token] = chains.odds[chain, word, np.uint64(fertility)]


@inline
def _linked_around(links: Array, row: Array) -> tuple[Number, Number]:
    """The nearest links to each side of a token. A sentence's ends are linked to the source's."""
    before, after = row[0] - 1, row[0] + 1
    while before >= row[1] and links[np.uint64(before)] == NO_LINK:
        before -= 1
    while after < row[2] and links[np.uint64(after)] == NO_LINK:
        after += 1
    return (
        np.int64(links[np.uint64(before)]) if before >= row[1] else -1,
        np.int64(links[np.uint64(after)]) if after < row[2] else np.int64(row[4] - row[3]),
    )


@inline
def _masses(
    chains: Chains,
    chain: Number,
    model: int,
    source: Array,
    first: Number,
    around: Number,
    out: Array,
) -> Number:
    """Write the running sum of each source word's chance to `out`, then that with no link's."""
    words, jumps, welcomes = chains.words[chain], chains.jumps[chain], chains.welcomes[chain]
    middle, total = len(jumps) // 2, np.float32(0)
    arriving, leaving = middle - around[0], middle + around[1]
    for place in range(len(source)):
        word = np.uint32(source[place])
        mass = (words[word, 0] + LEXICAL_PRIOR) * words[word, 1] if model != UNIFORM else _ONE
        if model >= JUMPS:
            mass *= jumps[np.uint64(arriving + place)] * jumps[np.uint64(leaving - place)]
        if model == FERTILITY:
            mass *= welcomes[np.uint64(first + place)]
        total += mass
        out[place] = total
    mass = _NULL_CHANCE * (words[NO_WORD, 0] + LEXICAL_PRIOR) * words[NO_WORD, 1]
    if model == UNIFORM:
        mass = _NULL_CHANCE * total
    elif model >= JUMPS:
        mass *= jumps[-1] * jumps[np.uint64(leaving - around[0])]
    else:  # the source words share the rest of the chance
        mass *= np.float32(len(source)) / (_ONE - _NULL_CHANCE)
    out[len(source)] = total = total + mass
    return total


@inline
def _relink(
    chains: Chains, chain: Number, row: Array, word: Number, learn: bool, change: int
) -> None:
    """Count the token's link, which is to `word`, in or out."""
    link = chains.links[chain, np.uint32(row[0])]
    if learn:
        _count(chains, chain, np.uint32(word), np.float32(change))
    if link != NO_LINK:
        _fertilise(chains, chain, np.uint64(row[3] + link), np.uint32(word), change)


@inline
def _link(
    chains: Chains, chain: Number, number: Number, row: Array, source: Array, place: Number
) -> Number:
    """Give the token this place in the source, or none if it is past the end. Returns the word."""
    is_linked = place < len(source)
    chains.links[chain, np.uint32(row[0])] = place if is_linked else NO_LINK
    chains.linked[chain, number] = word = source[np.uint64(place)] if is_linked else NO_WORD
    return word


@inline
def _mass_at(masses: Array, place: Number) -> Number:
    return masses[place] - masses[place - 1] if place else masses[place]


@inline
def _draw(
    text: Text, chains: Chains, number: Number, model: int, seed: int, learn: bool, masses: Array
) -> None:
    row = text.tokens.values[number]
    source = text.source.values[row[3] : row[4]]
    for chain in range(len(chains.links)):
        around = _linked_around(chains.links[chain], row)
        _relink(chains, chain, row, chains.linked[chain, number], learn, -1)
        total = _masses(chains, chain, model, source, row[3], around, masses)
        draw = np.float32(mix(mix(seed + chain, row[5]), 0) >> 40 & 0xFFFFFF)
        below, place = total * draw * np.float32(2.0**-24), 0
        while place < len(source) and masses[np.uint64(place)] <= below:
            place += 1
        _relink(chains, chain, row, _link(chains, chain, number, row, source, place), learn, 1)


@inline
def _decide(
    text: Text, chains: Chains, number: Number, learn: bool, masses: Array, votes: Array
) -> None:
    row, best = text.tokens.values[number], 0
    source = text.source.values[row[3] : row[4]]
    votes[: len(source) + 1] = 0
    for chain in range(len(chains.links)):
        around = _linked_around(chains.links[chain], row)
        _relink(chains, chain, row, chains.linked[chain, number], learn, -1)
        total = _masses(chains, chain, FERTILITY, source, row[3], around, masses)
        for place in range(len(source) + 1):
            votes[place] += _mass_at(masses, place) / total
    for place in range(len(source) + 1):
        best = place if votes[place] > votes[best] else best
    for chain in range(len(chains.links)):
        word = _link(chains, chain, number, row, source, best)
        _relink(chains, chain, row, word, learn, 1)


@kernel
def count_jumps(links: Array, source_offsets: Array, target_offsets: Array, jumps: Array) -> None:
    """Add the jumps that each token's draw weighs: to its link and from it, or over the token.

    That counts a jump over unlinked tokens more often than others. With plain counts, the samplers
    settle on jumps of +1 where the languages' orders differ.
    """
    middle = len(jumps) // 2
    for pair in range(len(source_offsets) - 1):
        end, before, linked = target_offsets[pair + 1], -1, target_offsets[pair] - 1
        for token in range(target_offsets[pair], end + 1):
            link = links[token] if token < end else source_offsets[pair + 1] - source_offsets[pair]
            if link != NO_LINK:
                jumps[middle + link - before] += token - linked - 1 + (before >= 0) + (token < end)
                before, linked = link, token


@summing_kernel
def sweep(
    text: Text, chains: Chains, learnt: Ragged, model: int, seed: int, scratch: Array
) -> None:
    """Draw each link again; or, for DECIDING, give all samplers the one that they like best.

    `learnt` has, for each target word, rows of (source word, links). If it has no rows, the
    counts are those of this text. `scratch` is (2, longest sentence + 1) float32.
    """
    offsets, learn = text.tokens.offsets, len(learnt.offsets) == 1
    for target in range(len(offsets) - 1):
        if offsets[target] == offsets[target + 1]:
            continue
        _fill_row(offsets, chains, learnt, target, _ONE)
        for number in range(np.uint64(offsets[target]), np.uint64(offsets[target + 1])):
            if model == DECIDING:
                _decide(text, chains, number, learn, scratch[0], scratch[1])
            else:
                _draw(text, chains, number, model, seed, learn, scratch[0])
        _fill_row(offsets, chains, learnt, target, np.float32(0))


@inline
def _fill_row(offsets: Array, chains: Chains, learnt: Ragged, target: Number, keep: Number) -> None:
    """Count one target word's links into `chains.words`; with a `keep` of 0, clear them again."""
    for chain in range(len(chains.links)):
        counts = chains.words[chain]
        if len(learnt.offsets) == 1:
            for word in chains.linked[chain, offsets[target] : offsets[target + 1]]:
                counts[np.uint32(word), 0] = counts[np.uint32(word), 0] + _ONE if keep else 0
        elif target + 1 < len(learnt.offsets):
            for pair in learnt.values[learnt.offsets[target] : learnt.offsets[target + 1]]:
                counts[pair[0], 0] = pair[1] * keep
