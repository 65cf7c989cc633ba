"""Lines that are in the other side's language. It is learnt from the corpus, so any two will do.

A naive Bayes classifier over byte trigrams tells the sides apart. Nothing here can tell that a
whole corpus is the wrong way round: that is left to `languages.py`.
"""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.corpus.checks.stretches import spans, stretches
from hpbgpu.corpus.parallel import Parallel
from hpbgpu.corpus.stored_lines import StoredLines
from hpbgpu.text.languages import language_of

_SAMPLE_PAIRS, _FIRST_BYTES = 2000, 120  # what is learnt from; what a line is judged by
_MOST_JUDGED = 200_000  # pairs; of a larger corpus, every so many
_BLOCK = 2000  # pairs
_BUCKET_BITS = 16
_ROUNDS = 6
_LEAST_PAIRS = 20
_SURE = 0.25  # of the usual distance between a line and its translation
_LEAST_DISTANCE = 0.5  # in natural logs a trigram. Varieties of one language are nearer
_SCATTERED_SHARE, _SENTENCE_BYTES = 0.02, 20  # a word or a name alone can pass for either side


class SideModel:
    def __init__(self, train: Parallel[StoredLines]) -> None:
        filled = _filled(train)
        pairs = filled[:: len(filled) // _SAMPLE_PAIRS + 1]
        source, target = (_trigrams(side, pairs) for side in (train.source, train.targets[0]))
        self._weights, self._middle, self._distance = np.zeros(1 << _BUCKET_BITS), 0.0, 0.0
        if len(pairs) < _LEAST_PAIRS:
            return
        # If half of the pairs are swapped, the sides as given look alike. So start from a few
        # neighbours, and turn each pair the way that fits the others.
        ways = (np.arange(len(pairs)) <= len(pairs) // 10).astype(np.float64)
        for _ in range(_ROUNDS):
            self._weights = _log_odds(source, target, ways)
            ways = np.sign(self._scores(source) - self._scores(target))
        if ways.sum() < -0.05 * len(ways):  # most pairs are right, or else the first ones
            self._weights, ways = -self._weights, -ways
        scores = np.sort([self._scores(source), self._scores(target)], axis=0)[:, ways != 0]
        if scores.size:
            low, high = np.median(scores, axis=1)
            self._middle, self._distance = (low + high) / 2, high - low

    def misplaced(
        self, text: Parallel[StoredLines], languages: tuple[str, str]
    ) -> tuple[list[str], Array]:
        """The problems, and flags for the pairs that they cover."""
        filled, covered = _filled(text), np.zeros(len(text.source), np.bool_)
        if _are_equal(text, filled):
            return ["the two sides are the same in all lines. Give the translations."], ~covered
        first, second = (language_of(name) or name for name in languages)
        if self._distance < _LEAST_DISTANCE or first == second or not len(filled):
            return [], covered
        pairs = filled[:: len(filled) // _MOST_JUDGED + 1]
        source, target = (self._leanings(side, pairs) for side in (text.source, text.targets[0]))
        is_swapped = (source < -_SURE) & (target > _SURE)
        sizes = np.minimum(text.source.sizes[pairs], text.targets[0].sizes[pairs])
        scattered = pairs[is_swapped & (sizes >= _SENTENCE_BYTES)].tolist()
        problems, where = [], ""
        if found := stretches(is_swapped, pairs):
            where = spans(text, found)
        elif len(scattered) >= max(_SCATTERED_SHARE * len(pairs), 10):
            share = np.mean(is_swapped)
            where = f"{share:.0%} of the pairs (line {text.lines_of(scattered)})"
        if where:
            covered[pairs[is_swapped]] = True
            remedy = f"Put the {languages[0]} text on the source side."
            problems.append(f"the sides seem swapped in {where}. {remedy}")
        for name, leaning in zip(languages, (-source, target), strict=True):
            if foreign := stretches((leaning > _SURE) & (source * target > 0), pairs):
                found += foreign
                problems.append(
                    f"the {name} side seems to be in the other side's language in "
                    f"{spans(text, foreign)}. Translate or remove those pairs."
                )
        for stretch in found:
            covered[stretch.start : stretch.stop] = True
        return problems, covered

    def _leanings(self, lines: StoredLines, pairs: Array) -> Array:
        """About 1/2 for a usual source line, and -1/2 for a usual target line."""
        blocks = np.array_split(pairs, len(pairs) // _BLOCK + 1)
        scores = np.concatenate([self._scores(_trigrams(lines, block)) for block in blocks])
        return (scores - self._middle) / self._distance

    def _scores(self, trigrams: Ragged) -> Array:
        sums = np.bincount(trigrams.owners(), self._weights[trigrams.values], trigrams.rows)
        return sums / np.maximum(trigrams.lengths, 1)


def _filled(text: Parallel[StoredLines]) -> Array:
    return np.flatnonzero(np.minimum(text.source.sizes, text.targets[0].sizes) >= 3)


def _are_equal(text: Parallel[StoredLines], filled: Array) -> bool:
    sample = filled[:: len(filled) // _SAMPLE_PAIRS + 1].tolist()
    return len(sample) >= _LEAST_PAIRS and all(text.source[n] == text.targets[0][n] for n in sample)


def _trigrams(lines: StoredLines, pairs: Array) -> Ragged:
    starts = lines.first_bytes(pairs, _FIRST_BYTES)
    values, owners = starts.values.astype(np.uint32), starts.owners()
    codes = (values[:-2] << 16 | values[1:-1] << 8 | values[2:])[owners[:-2] == owners[2:]]
    buckets = codes * np.uint32(0x9E3779B1) >> 32 - _BUCKET_BITS
    return Ragged.from_lengths(buckets, starts.lengths - 2)


def _log_odds(source: Ragged, target: Ragged, ways: Array) -> Array:
    """Of each trigram. `ways` is 1 for a pair as it stands, -1 for one to swap and 0 to ignore."""
    trigrams = np.append(source.values, target.values)
    signs = np.append(ways[source.owners()], -ways[target.owners()])
    first, second = (
        np.bincount(trigrams[signs == sign], minlength=1 << _BUCKET_BITS) for sign in (1, -1)
    )
    # Rare trigrams are mostly of names, and would let a pair vote for itself.
    expected = (first.sum() + 1) / (first.sum() + second.sum() + 2)
    return np.log((first / expected + 4) / (second / (1 - expected) + 4))
