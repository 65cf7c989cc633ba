"""The oracle's `rule`, `path` and `huck` models: their counts, and their values for a derivation.

A derivation is first laid out as an aligned sentence pair. Its orientations are then read
from that pair, as in training, with no states and nothing waiting.
"""

import math
from collections import Counter, defaultdict
from functools import cache
from itertools import groupby, pairwise

from tests.oracles import naive


def place(trees, start=0):
    """Each subtree, and for each of its target symbols, the span that it writes."""
    for tree in trees:
        written, end = [], start
        for symbol in tree.rule.target:
            children = [tree.children[symbol]] if isinstance(symbol, int) else []
            yield from place(children, end)
            written.append(range(end, end + (len(children[0].words) if children else 1)))
            end = written[-1].stop
        yield tree, written
        start = end


def source_position(tree, symbol):
    """Where the source symbol with this index begins in the sentence."""
    earlier = tree.rule.source[:symbol]
    return tree.span.start + sum(
        len(tree.children[each].span) if isinstance(each, int) else 1 for each in earlier
    )


def as_pair(sentence, derivation):
    links = {
        (source_position(tree, i), written[j].start)
        for tree, written in place(derivation)
        for i, j in tree.rule.links
        if isinstance(tree.rule.source[i], str)
    }
    return naive.Pair(sentence, naive.translation(derivation), frozenset(links))


def runs(symbols):
    """The spans of the runs of words between gaps."""
    groups = groupby(range(len(symbols)), lambda place: isinstance(symbols[place], str))
    found = [list(places) for is_word, places in groups if is_word]
    return [range(places[0], places[-1] + 1) for places in found]


def summed(scored):
    """Six values from (side, orientation, probability) triples."""
    values = [0.0] * 6
    for side, label, probability in scored:
        values[3 * side + naive.ORIENTATIONS.index(label)] += math.log(probability)
    return values


def smoothed(counts, label, prior=(1 / 3,) * 3, weight=1.5):
    added = weight * prior[naive.ORIENTATIONS.index(label)]
    return (counts[label] + added) / (counts.total() + weight)


def between(links, first, second):
    """The orientation of two neighbours, given their source positions (section 4.2)."""

    def leftmost(positions):
        return max((i for i, _ in links if i < min(positions)), default=-1) + 1

    if max(first) + 1 == leftmost(second):
        return "M"
    return "S" if max(second) + 1 == leftmost(first) else "D"


def run_orientations(pair, word_run):
    """Previous and next, for a span of target words; nothing if none is aligned (section 4.1)."""
    links, word_run = naive.with_marks(pair).links, naive.shifted(word_run)

    def seam(cut):
        words = max(j for _, j in links if j < cut), min(j for _, j in links if j >= cut)
        return between(links, *([i for i, j in links if j == word] for word in words))

    return (
        seam(word_run.start) + seam(word_run.stop) if any(j in word_run for _, j in links) else ""
    )


def rule_model(corpus, **grammar):
    """Section 3. The key holds the links, so only a rule's kept alignment counts."""
    counts = defaultdict(Counter)
    for pair in corpus:
        for rule, _, whole, gaps in naive.rule_instances(pair, **grammar):
            outside_gaps = [j for j in whole[1] if not any(j in gap[1] for gap in gaps)]
            for number, word_run in enumerate(runs(rule.target)):
                start = outside_gaps[
                    sum(isinstance(each, str) for each in rule.target[: word_run.start])
                ]
                for side, label in enumerate(
                    run_orientations(pair, range(start, start + len(word_run)))
                ):
                    counts[rule[:3], number, side][label] += 1

    def scored(sentence, derivation):
        pair = as_pair(sentence, derivation)
        for tree, written in place(derivation):
            key = tree.rule.scores and tree.rule[:3]  # a copy was never seen
            for number, word_run in enumerate(runs(tree.rule.target)):
                span = range(written[word_run[0]].start, written[word_run[-1]].stop)
                for side, label in enumerate(run_orientations(pair, span)):
                    yield side, label, smoothed(counts[key, number, side], label)

    return lambda *arguments: summed(scored(*arguments))


def huck_model(corpus, rules, **grammar):
    """Each rule's orientations against blocks of any size. The prior is over `rules`."""
    counts, totals = defaultdict(Counter), [Counter("MSD"), Counter("MSD")]
    kept = {rule[:2] for rule in rules}
    for pair in corpus:
        for rule, count, whole, _ in naive.rule_instances(pair, **grammar):
            for side, label in enumerate(naive.marked_orientations(pair, *whole)):
                counts[rule[:2], side][label] += count
                totals[side][label] += count * (rule[:2] in kept)
    priors = [[total[label] / total.total() for label in "MSD"] for total in totals]

    def scored(sentence, derivation):
        pair = as_pair(sentence, derivation)
        for tree, written in place(derivation):
            target, key = (
                range(written[0].start, written[-1].stop),
                tree.rule.scores and tree.rule[:2],
            )
            for side, label in enumerate(naive.marked_orientations(pair, tree.span, target)):
                yield side, label, smoothed(counts[key, side], label, priors[side], 0.5)

    return lambda *arguments: summed(scored(*arguments))


@cache
def cut(rule):
    """The rule's longest tight phrase pairs, from the left; None if `path` leaves it out."""
    aligned = [{link[side] for link in rule.links} for side in range(2)]
    if any(
        aligned[side].isdisjoint(word_run) for side in range(2) for word_run in runs(rule[side])
    ):
        return None
    tight, phrase_pairs = naive.blocks(rule, loose=False), []
    for word_run in runs(rule.target):
        while words := aligned[1].intersection(word_run):
            fitting = [
                block for block in tight if block[1][0] == min(words) and block[1][-1] in word_run
            ]
            if not fitting:
                return None
            phrase_pairs.append(max(fitting, key=lambda block: len(block[1])))
            word_run = range(phrase_pairs[-1][1].stop, word_run.stop)
    return phrase_pairs


def path_banned(sentence, derivation):
    return [sum(cut(tree.rule) is None for tree in naive.subtrees(derivation))]


def path_model(corpus, longest):
    def words(pair, block):
        return tuple(pair[side][span.start : span.stop] for side, span in enumerate(block))

    counts = defaultdict(Counter)
    for pair in corpus:
        for block in naive.blocks(pair, (longest, longest), loose=False):
            for side, label in enumerate(naive.marked_orientations(pair, *block, longest)):
                counts[words(pair, block), side][label] += 1

    def scored(sentence, derivation):
        # Each step of the path: where it is in the target, its source positions, and its words.
        steps = [(-1, [0], "mark"), (math.inf, [len(sentence) + 1], "mark")]
        for tree, written in place(derivation):
            for block in cut(tree.rule) or ():
                positions = [1 + source_position(tree, i) for i in block[0]]
                key = tree.rule.scores and words(tree.rule, block)
                steps.append((written[block[1].start].start, positions, key))
        links = naive.with_marks(as_pair(sentence, derivation)).links
        for first, second in pairwise(sorted(steps)):
            label = between(links, first[1], second[1])
            for side, (_, _, key) in enumerate((second, first)):
                if key != "mark":
                    yield side, label, smoothed(counts[key, side], label)

    return lambda *arguments: summed(scored(*arguments))
