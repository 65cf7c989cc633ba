"""Word links for one corrected pair, with no aligner to train.

An HMM (Vogel et al. 1996) runs in each direction. Its word probabilities come from the model's
own rules, from what earlier corrections linked, and from words that are spelt alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.search.system import System
from hpbgpu.text.tokens import bare
from hpbgpu.text.vocabulary import UNKNOWN

# What each kind of evidence counts for, in links seen.
_RULES, _SPELLING, _ANY_WORD = 2.0, 1.0, 1.0
_WORD_CHANCE, _NULL_CHANCE = 1e-3, 2e-4  # of a word that nothing speaks for; of one with no link
_JUMP_DECAY, _FAR_JUMP = 0.9, 0.01
_LEAST_LIKENESS = 0.6  # of a word's trigrams, that another must hold


class LinkCounts(NamedTuple):
    """Expected numbers of links in the corrections so far."""

    pairs: Array  # (source tokens, target tokens)
    source: Array  # (source tokens,): how often each word was seen
    target: Array


def folded(token: str) -> str:
    return (bare(token) or token).casefold()


def link_posteriors(
    system: System, source: Sequence[str], target: Sequence[str], seen: LinkCounts
) -> Array:
    """(2, source tokens, target tokens): each link's probability, by each direction."""
    forward, backward, best = _rule_lexicon(system, source, target)
    alike = _SPELLING * np.maximum(_likeness(source, target), _likeness(best, target))
    known = system.source.lookup(source), system.target.lookup(target)
    sides = []
    for rules, links, counts, words, spelling in (
        (forward, seen.pairs, seen.source, known[0], alike),
        (backward.T, seen.pairs.T, seen.target, known[1], alike.T),
    ):
        total = counts + _RULES * (words > UNKNOWN) + _ANY_WORD
        evidence = links + _RULES * rules + spelling + _ANY_WORD * _WORD_CHANCE
        sides.append(_posteriors(evidence / total[:, None]))
    return np.stack([sides[0], sides[1].T])


def chosen_links(posteriors: Array) -> Array:
    """(links, 2), in target order. Beside a link that both directions like, one is enough."""
    linked = posteriors.prod(0) > 0.15
    # Two words that both lack a link come first, or one would take its neighbour's partner too.
    is_loose = ~linked.any(1, keepdims=True) & ~linked.any(0, keepdims=True)
    linked |= is_loose & (posteriors.mean(0) > 0.3)
    for _ in range(3):  # a compound has several words on the other side
        padded = np.pad(linked, 1)
        beside = padded[:-2, 1:-1] | padded[2:, 1:-1] | padded[1:-1, :-2] | padded[1:-1, 2:]
        is_loose = ~linked.any(1, keepdims=True) | ~linked.any(0, keepdims=True)
        linked |= beside & is_loose & (posteriors.max(0) > 0.5)
    return np.argwhere(linked.T)[:, ::-1]


def _rule_lexicon(
    system: System, source: Sequence[str], target: Sequence[str]
) -> tuple[Array, Array, list[str]]:
    """p(target | source) and p(source | target) by the rules of one word a side, both
    (source, target); and each source word's likeliest translation."""
    table, sides = system.table, 1 + system.source.lookup(source).astype(np.int64)
    listed = table.rules_of(sides)
    rules, owner = listed.values, listed.owners()
    words = table.targets[rules, 0] - 1
    is_word = (words >= 0) & (words < len(system.target))
    rules, owner, words = rules[is_word], owner[is_word], words[is_word]
    if table.scores.shape[1] == 4:
        chances = np.exp(np.minimum(table.scores[rules][:, [2, 0]], 0))
    else:  # an imported table, whose scores may mean anything
        chances = np.repeat(1 / listed.lengths[owner, None], 2, axis=1)
    lexicon = np.zeros((2, len(source), len(target)))
    rule, place = np.nonzero(words[:, None] == system.target.lookup(target))
    lexicon[:, owner[rule], place] = chances[rule].T
    best, order = np.full(len(source), -1), np.argsort(chances[:, 0])
    best[owner[order]] = words[order]
    return (
        lexicon[0],
        lexicon[1],
        [system.target.words[word] * (word >= 0) for word in best.tolist()],
    )


def _likeness(source: Sequence[str], target: Sequence[str]) -> Array:
    """How much of each source word's spelling each target word holds, or 0 if it is little."""
    numbers: dict[str, int] = {}
    trigrams = [
        [numbers.setdefault(word[at : at + 3], len(numbers)) for at in range(len(word) - 2)]
        for word in map(folded, [*source, *target])
    ]
    has = np.zeros((len(trigrams), len(numbers)), np.float32)
    has[np.repeat(np.arange(len(has)), list(map(len, trigrams))), list(chain(*trigrams))] = 1
    share = has[: len(source)] @ has[len(source) :].T
    share /= np.maximum(has[: len(source)].sum(1, keepdims=True), 2)
    same = np.array(list(map(folded, source)))[:, None] == np.array(list(map(folded, target)))
    return np.maximum(same, 0.3 * share * (share >= _LEAST_LIKENESS))


def _posteriors(emissions: Array) -> Array:
    """Forward-backward over (states, words). A word with no link keeps the jumps near."""
    states, words = emissions.shape
    jumps = np.arange(states) - np.arange(-1, states)[:, None] - 1
    moves = np.exp(-_JUMP_DECAY * np.abs(jumps)) + _FAR_JUMP
    moves /= moves.sum(1, keepdims=True)
    either = emissions + _NULL_CHANCE
    before, after = np.empty((words, states)), np.empty((words, states))
    ahead, behind = moves[0], moves[0, ::-1]
    for word in range(words):
        before[word] = ahead * either[:, word]
        ahead = before[word] / before[word].sum() @ moves[1:]
        after[-1 - word] = behind / behind.sum()
        behind = moves[1:] @ (after[-1 - word] * either[:, -1 - word])
    both = (before * after).T
    return both / both.sum(0) * emissions / either
