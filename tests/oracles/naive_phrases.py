"""Phrase-based translation by brute force. It imports nothing from the package.

A derivation is a tuple of `Phrase`s in target order, which together cover one path of a lattice.
"""

import math
from collections import Counter
from functools import cache
from itertools import pairwise, permutations, product
from typing import NamedTuple

from tests.oracles import naive
from tests.oracles.naive_features import Gap


class Arc(NamedTuple):
    start: int
    end: int
    word: str
    scores: tuple = ()
    position: int = 0


class Phrase(NamedTuple):
    rule: naive.Rule
    arcs: tuple
    children: tuple = ()  # so that the features of trees can read it

    @property
    def words(self):
        return self.rule.target

    @property
    def span(self):
        return range(self.arcs[0].start, self.arcs[-1].end)


def arcs_of(sentence):
    return tuple(Arc(i, i + 1, word, (), i) for i, word in enumerate(sentence))


@cache
def paths(arcs, start, end):
    if start == end:
        return [()]
    leaving = (arc for arc in arcs if arc.start == start)
    return [(arc, *rest) for arc in leaving for rest in paths(arcs, arc.end, end)]


def distance(arcs, one, other):
    return min(map(len, paths(arcs, min(one, other), max(one, other))))


def jumps(arcs, derivation):
    ends = [0, *(phrase.span.stop for phrase in derivation)]
    return [distance(arcs, end, p.span.start) for end, p in zip(ends, derivation, strict=False)]


def within_limit(arcs, derivation, limit):
    """Unless a phrase fills the first gap, the jumps to it and back to that gap are limited."""
    for number, (phrase, jump) in enumerate(zip(derivation, jumps(arcs, derivation), strict=True)):
        first = min(later.span.start for later in derivation[number:])
        if (
            phrase.span.start != first
            and max(jump, distance(arcs, first, phrase.span.stop)) > limit
        ):
            return False
    return True


def derivations(rules, arcs, limit=math.inf, contiguous=False, most=math.inf):
    def options(path):
        steps = {b.position - a.position for a, b in pairwise(path)}
        words = tuple(arc.word for arc in path)
        found = [
            rule for rule in rules if rule.source == words and (steps <= {1} or not contiguous)
        ]
        return [
            Phrase(rule, path) for rule in found or [naive.copy_rule(*words[:1])][: len(path) == 1]
        ]

    def cuts(path):
        if not path:
            yield ()
        for size in range(1, len(path) + 1):
            yield from ((path[:size], *rest) for rest in cuts(path[size:]))

    found = []
    for path in paths(arcs, 0, max((arc.end for arc in arcs), default=0)):
        for phrases in (each for cut in cuts(path) for each in product(*map(options, cut))):
            found += [order for order in permutations(phrases) if within_limit(arcs, order, limit)]
            if len(found) > most:
                raise naive.TooMany
    return found


def touching(earlier, later):
    return "M" if later.start == earlier.stop else "S" if later.stop == earlier.start else "D"


def orientations(derivation, hierarchical):
    """Each phrase's orientation as it sees it, and as its predecessor does."""
    previous, blocks = range(-1, 0), [range(-1, 0)]
    for number, phrase in enumerate(derivation):
        span = block = phrase.span
        before = after = touching(previous, span)
        if hierarchical:  # Galley and Manning (2008)
            before = touching(blocks[-1], span)
            while blocks and touching(blocks[-1], block) != "D":
                top = blocks.pop()
                block = range(min(top.start, block.start), max(top.stop, block.stop))
            blocks.append(block)
            # The neighbour on that side is still to come.
            side = {touching(previous, later.span) for later in derivation[number:]}
            after = "M" if span.start > previous.start else "S"
            after = after if after in side else "D"
        yield before, after
        previous = span


def by_orientation(derivation, hierarchical, log_probs):
    """`log_probs(number, side)` gives the six values of a phrase, for scoring that side."""
    sums = [0.0] * 6
    for number, labels in enumerate(orientations(derivation, hierarchical)):
        for side, label in enumerate(labels[: 1 + bool(number)]):
            column = 3 * side + naive.ORIENTATIONS.index(label)
            sums[column] += log_probs(number - side, side)[column]
    return sums


def msd_counts(corpus, kind, longest):
    """Moses's counts: (source, target, column) -> count."""
    counts = Counter()
    for pair in corpus:
        links = pair.links | {(-1, -1), (len(pair.source), len(pair.target))}
        sizes = {"word": 0, "phrase": longest, "hierarchical": math.inf}[kind]
        neighbours = naive.blocks(pair, (sizes, sizes))
        for source, target in naive.blocks(pair, (longest, longest)):
            words = pair.source[source.start : source.stop], pair.target[target.start : target.stop]
            for side, beside in enumerate((target.start - 1, target.stop)):
                corners = (source.start - 1, beside) in links, (source.stop, beside) in links
                ending = [other for other, written in neighbours if written[-1] == beside]
                left = corners == (True, False) or any(o.stop == source.start for o in ending)
                right = corners == (False, True) or any(o.start == source.stop for o in ending)
                tests = (right, left, True) if side else (left, right, True)
                counts[*words, 3 * side + tests.index(True)] += 1
    return counts


def msd(corpus, kind, longest, columns):
    counts = msd_counts(corpus, kind, longest)

    def row(rule):
        seen = [[counts[*rule[:2], 3 * side + o] + 0.5 for o in range(3)] for side in range(2)]
        return [math.log(n / sum(counts)) * bool(rule.scores) for counts in seen for n in counts]

    def values(arcs, derivation):
        rows = [row(phrase.rule) for phrase in derivation]
        return by_orientation(derivation, kind == "hierarchical", lambda n, _: rows[n])[columns]

    return values


def classifier(estimate):
    """For sentences. `estimate` gives a `Gap`'s six ln P."""

    def values(arcs, derivation):
        sentence = tuple(arc.word for arc in arcs)

        def log_probs(number, side):
            phrase = derivation[number]
            before = (naive.BEGIN, *naive.translation(derivation[:number]))[-1]
            around = (None, derivation[number + 1].words[0]) if side else (before, None)
            source = naive.slots((naive.BEGIN, *sentence, naive.END), naive.shifted(phrase.span))
            target = phrase.words[0], phrase.words[-1], *around
            return estimate(Gap(source, target, sentence, phrase.span))

        return by_orientation(derivation, True, log_probs)

    return values


def distortion(arcs, derivation):
    return [-sum(jumps(arcs, derivation))]


def arc_scores(size):
    def values(arcs, derivation):
        used = [arc.scores for phrase in derivation for arc in phrase.arcs if arc.scores]
        return [sum(scores[column] for scores in used) for column in range(size)]

    return values
