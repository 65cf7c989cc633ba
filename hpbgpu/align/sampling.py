"""`align.method=eflomal` in one direction: learning by sampling, and linking new text."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpbgpu.align import gibbs
from hpbgpu.align.gibbs import FERTILITIES, NO_LINK, NO_WORD, Chains, Text
from hpbgpu.core.arrays import Array, Ragged, check_array, check_offsets, require
from hpbgpu.core.hashing import MULTIPLIER, hash_rows
from hpbgpu.core.progress import progress
from hpbgpu.core.trie import pack
from hpbgpu.text.vocabulary import RESERVED, UNKNOWN

LONGEST_SENTENCE = 1000
_JUMPS = 2 * (LONGEST_SENTENCE + 2)
_JUMP_PRIOR = _FERTILITY_PRIOR = 0.5
_PRIOR_LINKS = 1.0  # that every source word has, to any target word
_NO_MORE = 1e-10  # the odds of a link past the last fertility
_NEW_TEXT_SAMPLERS, _NEW_TEXT_SWEEPS = 8, 3
_NOTHING_LEARNT = Ragged(np.zeros((0, 2), np.int32), np.zeros(1, np.int64))


class Learnt(NamedTuple):
    """What the decided links of a text come to. The arrays are one sampler's of `Chains`."""

    pairs: Ragged  # for each target word, rows of (source word, links)
    totals: Array
    odds: Array
    jumps: Array

    def check(self) -> None:
        check_array("link totals", self.totals, np.float64, (None,), (0, 2**40))
        require(len(self.totals) >= RESERVED, "it has no words")
        check_array("fertilities", self.odds, np.float32, (len(self.totals), FERTILITIES))
        check_array("jumps", self.jumps, np.float32, (_JUMPS + 1,))
        check_array("word pairs", self.pairs.values, np.int32, (None, 2), (0, 2**31))
        require(self.pairs.rows > 0, "it has no word pairs")
        check_offsets("word pairs", self.pairs.offsets, self.pairs.rows, len(self.pairs.values))
        require(self.pairs.values[:, 0].max(initial=0) < len(self.totals), "a word is unknown")


def learn(
    source: Ragged, target: Ragged, samplers: int, seed: int, what: str
) -> tuple[Learnt, Array]:
    """The model, and for each target token its source position or NO_LINK."""
    words, random = int(source.values.max()) + 1, np.random.default_rng(seed)
    totals = np.full(max(words, RESERVED), _PRIOR_LINKS, np.float64)
    totals[NO_WORD] += len(target.values)  # no token has a link at first
    odds, jumps = np.ones((len(totals), FERTILITIES)), np.ones(_JUMPS + 1)
    start = Learnt(_NOTHING_LEARNT, totals, odds, jumps)
    text, chains = (
        _text(source, target, np.arange(source.rows)),
        _chains(start, source, target, samplers),
    )

    sweeps = max(2, min(round(1250 / math.sqrt(source.rows)), 40))
    target_offsets = np.array(target.offsets)  # the kernel is compiled for one kind of array
    for model in progress(_schedule(sweeps), what):
        if model >= gibbs.JUMPS:
            _count_jumps(chains, text.source.offsets, target_offsets)
        if model >= gibbs.FERTILITY:
            _draw_fertilities(chains, source.values, random if model == gibbs.FERTILITY else None)
        _sweep(text, chains, _NOTHING_LEARNT, model, int(random.integers(2**62)))

    pairs, counts = np.unique(pack(text.tokens.owners(), chains.linked[0]), return_counts=True)
    rows = np.column_stack([pairs & 0xFFFFFFFF, counts]).astype(np.int32)
    by_target = Ragged.from_lengths(rows, np.bincount(pairs >> 32))
    return Learnt(by_target, chains.totals[0], chains.odds[0], chains.jumps[0]), chains.links[0]


def infer(learnt: Learnt, source: Ragged, target: Ragged) -> Array:
    """As `learn`'s links, for new text. A pair's links don't depend on the other pairs."""
    source = source._replace(
        values=np.where(source.values < len(learnt.totals), source.values, UNKNOWN)
    )
    text = _text(source, target, hash_rows(*source) + 3 * hash_rows(*target))
    chains = _chains(learnt, source, target, _NEW_TEXT_SAMPLERS)
    for number, model in enumerate(_schedule(_NEW_TEXT_SWEEPS)):
        _sweep(text, chains, learnt.pairs, model, number << 32)
    links: Array = chains.links[0]
    return links


def _schedule(sweeps: int) -> list[int]:
    """Each sweep's model. Eflomal has twice as many of the last, but two samplers gain more."""
    lengths = 1, sweeps, sweeps, 2 * sweeps, 1
    return [model for model, length in enumerate(lengths) for _ in range(length)]


def _text(source: Ragged, target: Ragged, pair_hashes: Array) -> Text:
    tokens = np.argsort(target.values, kind="stable")
    pair, rows = target.owners()[tokens], np.empty((len(tokens), 6), np.int32)
    rows[:, 0], rows[:, 1], rows[:, 2] = tokens, target.offsets[pair], target.offsets[pair + 1]
    rows[:, 3], rows[:, 4] = source.offsets[pair], source.offsets[pair + 1]
    rows[:, 5] = (pair_hashes[pair] * LONGEST_SENTENCE + tokens - rows[:, 1]) * MULTIPLIER >> 32
    words = Ragged(np.array(source.values, np.int32), np.array(source.offsets))
    return Text(words, Ragged.from_lengths(rows, np.bincount(target.values)))


def _chains(learnt: Learnt, source: Ragged, target: Ragged, samplers: int) -> Chains:
    def copies(values: Array, kind: type = np.float32) -> Array:
        return np.repeat(values.astype(kind)[None], samplers, axis=0)

    return Chains(
        np.full((samplers, len(target.values)), NO_LINK, np.int16),
        np.full((samplers, len(target.values)), NO_WORD, np.int32),
        np.zeros((samplers, len(source.values)), np.int16),
        copies(learnt.odds[source.values, 0]),
        copies(learnt.odds),
        copies(learnt.totals, np.float64),
        copies(np.column_stack([np.zeros(len(learnt.totals)), 1 / learnt.totals])),
        copies(learnt.jumps),
    )


def _sweep(text: Text, chains: Chains, pairs: Ragged, model: int, seed: int) -> None:
    scratch = np.empty((2, LONGEST_SENTENCE + 1), np.float32)
    gibbs.sweep(text, chains, pairs, model, seed, scratch)


def _count_jumps(chains: Chains, source_offsets: Array, target_offsets: Array) -> None:
    for links, jumps in zip(chains.links, chains.jumps, strict=True):
        counts = np.full(len(jumps), _JUMP_PRIOR)
        gibbs.count_jumps(links, source_offsets, target_offsets, counts)
        jumps[:-1], jumps[-1] = counts[:-1], counts[:-1].sum()


def _draw_fertilities(chains: Chains, source: Array, random: np.random.Generator | None) -> None:
    """Each word's distribution from its Dirichlet posterior; with no `random`, that one's mean."""
    rows = source.astype(np.int64) * FERTILITIES
    for fertilities, welcomes, odds in zip(
        chains.fertilities, chains.welcomes, chains.odds, strict=True
    ):
        cells = rows + np.minimum(fertilities, FERTILITIES - 1)
        counts = np.bincount(cells, minlength=odds.size).reshape(odds.shape) + _FERTILITY_PRIOR
        chances = (
            np.maximum(random.standard_gamma(counts, dtype=np.float32), _NO_MORE)
            if random
            else counts
        )
        odds[:, :-1], odds[:, -1] = chances[:, 1:] / chances[:, :-1], _NO_MORE
        odds.take(cells, out=welcomes, mode="clip")
