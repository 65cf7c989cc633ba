"""Finding a language's prefixes, stems and suffixes in its list of words.

A word is any number of prefixes, one stem, and any number of suffixes, each drawn from the
unigram distribution of its role. EM counts each distinct word once, and leaves a word's own counts
out when it scores that word. So a piece is worth only what other words say for it, and no size of
lexicon has to be set. A stem that no other word has is spelt letter by letter.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of
from hpbgpu.core.hashing import group, mix
from hpbgpu.core.jit import kernel
from hpbgpu.text.morphology.letters import code_points

PREFIX, STEM, SUFFIX = range(3)
LONGEST_AFFIX, SHORTEST_STEM = 6, 3  # letters
_ROUNDS = 20
_MOST_SPANS = 4_000_000  # of all words together; each takes about 60 bytes
_NEW_STEMS = 0.2  # the share of words whose stem is expected to be new
_CONTEXT_GAIN = 1.3  # a letter is about so much likelier, given those before it
_STEM_DISCOUNT = 0.75  # of a count. With none, a stem often keeps an affix that a few words share
_NEW_AFFIXES = 0.05  # the same for affixes, in the first round only
_AFFIX_DISCOUNT, _AFFIX_SHARE = 3.0, 0.001  # an affix needs more words than this, and this share


class Lexicon(NamedTuple):
    """For each piece, in how many distinct words it is expected."""

    prefixes: dict[str, float]
    stems: dict[str, float]
    suffixes: dict[str, float]


class _Spans(NamedTuple):
    """Every stretch of letters of every word: by word, then by start, then by end."""

    lengths: Array  # (words,)
    offsets: Array  # (words + 1,)
    pieces: Array  # (spans,): equal for spans that are spelt alike
    spelling: Array  # (spans,): the chance of its letters, drawn one by one


def learn_lexicon(words: Sequence[str]) -> Lexicon:
    """The commonest words come first, as a very long list is cut short."""
    lengths = np.array(list(map(len, words)))
    offsets = offsets_of(lengths * (lengths + 1) // 2)
    offsets = offsets[offsets <= _MOST_SPANS]
    words, lengths = words[: len(offsets) - 1], lengths[: len(offsets) - 1]
    text, total = code_points(words), int(offsets[-1])
    chances = np.bincount(text.values) / (len(text.values) + len(words))
    hashes, spelling = np.empty(total, np.int64), np.empty(total)
    bounds = np.empty((total, 2), np.int32)
    _list_spans(text, chances * _CONTEXT_GAIN, hashes, spelling, bounds)
    pieces, firsts = group(hashes)
    spans = _Spans(lengths, offsets, pieces, spelling * (1 - chances.sum()))

    # At first each word is its own stem, so the first affixes are what makes one word of another.
    posteriors, counts = np.zeros((total, 3), np.float32), np.zeros((len(firsts), 3))
    wholes = offsets[:-1] + lengths - 1
    posteriors[wholes, STEM] = counts[pieces[wholes], STEM] = 1
    size, stems = int(lengths.max()) + 1, np.empty(len(words), np.int64)
    scratch = np.empty((size, size, 3)), np.empty((4, size))
    discount = max(_AFFIX_DISCOUNT, _AFFIX_SHARE * len(words))
    for done in range(_ROUNDS):
        new = len(words) * np.array([_NEW_AFFIXES * (not done), _NEW_STEMS])[[0, 1, 0]]
        totals = counts.sum(0) + new + len(words) * np.array([1, 0, 1])
        before, counts = counts - [discount, _STEM_DISCOUNT, discount], np.zeros_like(counts)
        _expect(spans, before, new, totals, posteriors, counts, stems, *scratch)

    letters = "".join(words)

    def spelt(some: Array) -> list[str]:
        return [letters[start:end] for start, end in bounds[some].tolist()]

    def affixes(role: int) -> dict[str, float]:
        kept = np.flatnonzero(counts[:, role] > discount + 1)
        return dict(zip(spelt(firsts[kept]), counts[kept, role].round(1).tolist(), strict=True))

    return Lexicon(affixes(PREFIX), dict(Counter(spelt(stems))), affixes(SUFFIX))


@kernel
def _list_spans(
    text: Ragged, chances: Array, hashes: Array, spelling: Array, bounds: Array
) -> None:
    span = 0
    for word in range(len(text.offsets) - 1):
        for start in range(text.offsets[word], text.offsets[word + 1]):
            key, chance = -1, 1.0
            for last in range(start, text.offsets[word + 1]):
                key, chance = mix(key, text.values[last]), chance * chances[text.values[last]]
                hashes[span], spelling[span] = key, chance
                bounds[span, 0], bounds[span, 1] = start, last + 1
                span += 1


@kernel
def _expect(
    spans: _Spans,
    before: Array,
    new: Array,
    totals: Array,
    posteriors: Array,
    counts: Array,
    stems: Array,
    chance: Array,
    sums: Array,
) -> None:
    """One round of forward-backward. It renews `posteriors` (spans, roles), adds them to `counts`
    (pieces, roles), and puts each word's likeliest stem in `stems`."""
    # Up to a place: prefixes alone, or with the stem too. From there on: the rest of the word.
    prefixes, with_stem, from_stem, suffixes = sums[0], sums[1], sums[2], sums[3]
    for word in range(len(spans.lengths)):
        length, span = spans.lengths[word], spans.offsets[word]
        for place in range(length + 1):
            prefixes[place], suffixes[place] = place == 0, place == length
            with_stem[place] = from_stem[place] = 0
        for start in range(length):
            for end in range(start + 1, length + 1):
                for role in range(3):
                    others = max(before[spans.pieces[span], role] - posteriors[span, role], 0)
                    fits = end - start <= LONGEST_AFFIX
                    if role == STEM:
                        fits = end - start >= min(SHORTEST_STEM, length)
                    amount = others + new[role] * spans.spelling[span]
                    chance[start, end, role] = fits * amount / totals[role]
                prefixes[end] += prefixes[start] * chance[start, end, PREFIX]
                with_stem[end] += prefixes[start] * chance[start, end, STEM]
                with_stem[end] += with_stem[start] * chance[start, end, SUFFIX]
                span += 1
        whole, best = with_stem[length], -1.0
        for start in range(length - 1, -1, -1):
            for end in range(length, start, -1):
                span -= 1
                as_prefix = chance[start, end, PREFIX] * from_stem[end]
                as_stem = chance[start, end, STEM] * suffixes[end]
                as_suffix = chance[start, end, SUFFIX] * suffixes[end]
                from_stem[start] += as_prefix + as_stem
                suffixes[start] += as_suffix
                posteriors[span, PREFIX] = prefixes[start] * as_prefix / whole
                posteriors[span, STEM] = prefixes[start] * as_stem / whole
                posteriors[span, SUFFIX] = with_stem[start] * as_suffix / whole
                for role in range(3):
                    counts[spans.pieces[span], role] += posteriors[span, role]
                if posteriors[span, STEM] > best:
                    best, stems[word] = posteriors[span, STEM], span
