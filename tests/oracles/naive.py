"""A slow, obvious oracle, written from the papers. It imports nothing from the package.

Words are strings, a link is (source position, target position), and spans are `range`s.
Scores are natural logs. In a rule, a gap is an integer: 0 or 1, counted in source order.
"""

import math
from collections import Counter, defaultdict
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

BEGIN, END, UNKNOWN = "<s>", "</s>", "<unk>"
ORIENTATIONS = "MSD"
UNIFORM = [math.log(1 / 3)] * 6


class Pair(NamedTuple):
    source: tuple
    target: tuple
    links: frozenset

    @classmethod
    def parse(cls, source, target, links):
        ends = (tuple(map(int, link.split("-"))) for link in links.split())
        return cls(tuple(source.split()), tuple(target.split()), frozenset(ends))


class Rule(NamedTuple):
    source: tuple
    target: tuple
    links: frozenset  # between words, and between gaps
    scores: tuple | None = None  # None for a copied word


# Language models


class BackoffModel:
    """`listed` maps an n-gram to its log10 probability and back-off weight, as ARPA files do."""

    def __init__(self, listed):
        self.listed, self.order = listed, max(map(len, listed))

    @classmethod
    def parse(cls, text):
        listed, order = {}, 0
        for fields in filter(None, map(str.split, text.splitlines())):
            if fields[0].startswith("\\"):
                order = int(fields[0][1]) if fields[0].endswith("-grams:") else 0
            elif order:
                backoff = float(fields[order + 1]) if fields[order + 1 :] else 0.0
                listed[tuple(fields[1 : order + 1])] = float(fields[0]), backoff
        return cls(listed)

    def log10(self, history, word):
        if (*history, word) in self.listed:
            return self.listed[*history, word][0]
        if not history:
            return -100.0  # KenLM's value for a model with no <unk>
        return self.listed.get(history, (0, 0))[1] + self.log10(history[1:], word)

    def sentence(self, words):
        words = (BEGIN, *(word if (word,) in self.listed else UNKNOWN for word in words), END)
        return math.log(10) * sum(
            self.log10(words[max(0, i - self.order + 1) : i], words[i])
            for i in range(1, len(words))
        )


def kneser_ney(sentences, order, discounts):
    """P(word | history), interpolated, with the same three discounts at every order."""
    texts = [(BEGIN, *sentence, END) for sentence in sentences]
    seen = Counter(
        text[i : i + n]
        for text in texts
        for n in range(1, order + 1)
        for i in range(len(text) - n + 1)
    )
    following = defaultdict(dict)
    for ngram, count in seen.items():
        if len(ngram) < order and ngram[0] != BEGIN:
            count = sum(longer[1:] == ngram for longer in seen)
        if ngram != (BEGIN,):
            following[ngram[:-1]][ngram[-1]] = count

    def probability(history, word):
        lower = probability(history[1:], word) if history else 1 / (len(following[()]) + 1)
        counts = following[history]
        if not counts:
            return lower
        taken = {each: discounts[min(count, 3) - 1] for each, count in counts.items()}
        kept = counts.get(word, 0) - taken.get(word, 0)
        return (kept + sum(taken.values()) * lower) / sum(counts.values())

    return probability


# Blocks and orientations (Xiao et al., 2011, sections II.A and II.B)


def is_block(links, source, target):
    """Equation 6, and at least one link."""
    consistent = all((i in source) == (j in target) for i, j in links)
    return consistent and any(i in source for i, _ in links)


def is_tight(links, source, target):
    return all(
        {span[0], span[-1]} <= {link[side] for link in links}
        for side, span in enumerate((source, target))
    )


def spans(length, longest=math.inf):
    every = (range(start, end) for start, end in combinations(range(length + 1), 2))
    return [span for span in every if len(span) <= longest]


def blocks(pair, longest=(math.inf, math.inf), loose=True):
    return [
        block
        for block in product(*map(spans, (len(pair.source), len(pair.target)), longest))
        if is_block(pair.links, *block) and (loose or is_tight(pair.links, *block))
    ]


def with_marks(pair):
    links = {(0, 0), (len(pair.source) + 1, len(pair.target) + 1)}
    links |= {(i + 1, j + 1) for i, j in pair.links}
    return Pair((BEGIN, *pair.source, END), (BEGIN, *pair.target, END), frozenset(links))


def shifted(span):
    """Where a span stands once there are marks."""
    return range(span.start + 1, span.stop + 1)


def orientations(pair, source, target, longest=math.inf):
    """A block's left and right orientation, as in "MD", against the blocks next to it.

    Those write at most `longest` words, and their links span at most that many.
    """

    def judge(besides, if_before, if_after):
        for beside in besides[: min(longest, len(besides))]:
            linked = [i for i, j in pair.links if j in beside]
            if linked and max(linked) - min(linked) < longest:
                if is_block(pair.links, range(min(linked), source.start), beside):
                    return if_before
                if is_block(pair.links, range(source.stop, max(linked) + 1), beside):
                    return if_after
        return "D"

    left = [range(start, target.start) for start in reversed(range(target.start))]
    right = [range(target.stop, last + 1) for last in range(target.stop, len(pair.target))]
    return judge(left, "M", "S") + judge(right, "S", "M")


def marked_orientations(pair, source, target, longest=math.inf):
    return orientations(with_marks(pair), shifted(source), shifted(target), longest)


@cache
def gap_orientations(rule, gap, corners=False):
    source, target = (range(side.index(gap), side.index(gap) + 1) for side in rule[:2])
    return (marked_orientations if corners else orientations)(rule, source, target)


def slots(words, span):
    """A span's first and last word, then the words around it. None is a word that can't be seen."""
    inside = (words[span[0]], words[span[-1]]) if span else (None, None)
    padded = (None, *words, None)
    return (*inside, padded[span.start], padded[span.stop + 1])


def instances(corpus, longest, loose):
    """(source slots, target slots, orientations) of each bispan."""
    for pair in corpus:
        marked = with_marks(pair)
        for block in blocks(pair, (longest, math.inf), loose):
            source, target = map(shifted, block)
            labels = orientations(marked, source, target)
            yield slots(marked.source, source), slots(marked.target, target), labels


def relative_frequencies(found):
    """Equation 7, as a function from a `Gap` to six log probabilities."""
    counts = Counter(
        (source[:2], target[:2], side, label)
        for source, target, labels in found
        for side, label in enumerate(labels)
    )

    def estimate(gap):
        rows = (
            [counts[gap.source[:2], gap.target[:2], side, label] + 0.1 for label in ORIENTATIONS]
            for side in range(2)
        )
        return [math.log(count / sum(row)) for row in rows for count in row]

    return estimate


# Rule extraction (Chiang, 2007), with Moses's counts and scores


def subtract(pair, whole, gaps):
    """The rule that is left of the block `whole` once the blocks `gaps` are cut out of it."""
    gaps, sides, places = sorted(gaps, key=lambda gap: gap[0].start), ([], []), ({}, {})
    for side, symbols in enumerate(sides):
        for position in whole[side]:
            inside = [number for number, gap in enumerate(gaps) if position in gap[side]]
            if not inside or inside[0] not in symbols:
                symbols.append(inside[0] if inside else pair[side][position])
            places[side][position] = len(symbols) - 1
    links = frozenset((places[0][i], places[1][j]) for i, j in pair.links if i in whole[0])
    return Rule(*map(tuple, sides), links)


def rule_instances(pair, max_span=10, max_symbols=5, max_gaps=2, min_gap_words=1, loose=True):
    """(rule, count, whole block, gap blocks). The rules of one phrase pair share a count of 1."""
    phrases = blocks(pair, (max_span, max_span), loose)
    for whole in phrases:
        inner = [
            gap
            for gap in phrases
            if all(set(gap[side]) <= set(whole[side]) for side in range(2))
            and len(gap[0]) >= min_gap_words
        ]
        found = []
        for gaps in (some for n in range(max_gaps + 1) for some in combinations(inner, n)):
            if len(gaps) == 2:
                (one, one_target), (two, two_target) = gaps
                apart = one.stop < two.start or two.stop < one.start
                if not apart or set(one_target) & set(two_target):
                    continue
            rule = subtract(pair, whole, gaps)
            if len(rule.source) <= max_symbols and len(rule.links) > len(gaps):
                found.append((rule, gaps))
        yield from ((rule, 1 / len(found), whole, gaps) for rule, gaps in found)


def count_rules(corpus, **settings):
    """For each (source, target), the count of each set of links that it was seen with."""
    counts = defaultdict(Counter)
    for pair in corpus:
        for rule, count, _, _ in rule_instances(pair, **settings):
            counts[rule.source, rule.target][rule.links] += count
    return dict(counts)


def lexical_weights(corpus):
    """A function from a rule to ln lex(f|e) and ln lex(e|f) (Koehn, Och and Marcu, 2003)."""

    def partners(pair, side, position):
        linked = [pair[1 - side][link[1 - side]] for link in pair.links if link[side] == position]
        return linked or [None]

    joint = Counter()
    for pair in corpus:
        for i, word in enumerate(pair.source):
            joint.update((word, other) for other in partners(pair, 0, i))
        joint.update((None, e) for j, e in enumerate(pair.target) if partners(pair, 1, j) == [None])

    @cache
    def probability(side, word, given):
        total = sum(count for words, count in joint.items() if words[1 - side] == given)
        return joint[(given, word) if side else (word, given)] / total

    def weight(rule, side):
        rows = (
            [probability(side, word, given) for given in partners(rule, side, position)]
            for position, word in enumerate(rule[side])
            if isinstance(word, str)
        )
        return sum(math.log(sum(row) / len(row)) for row in rows)

    return lambda rule: (weight(rule, 0), weight(rule, 1))


# Derivations. One is a tuple of `Tree`s: the blocks that the glue rules put side by side.


class Tree(NamedTuple):
    rule: Rule
    span: range  # of the sentence
    children: tuple  # by gap number
    words: tuple  # its translation

    @classmethod
    def of(cls, rule, span, children=()):
        parts = (children[each].words if isinstance(each, int) else (each,) for each in rule.target)
        return cls(rule, span, tuple(children), sum(parts, ()))


def copy_rule(word):
    return Rule((word,), (word,), frozenset({(0, 0)}))


def translation(derivation):
    return sum((tree.words for tree in derivation), ())


def subtrees(trees):
    for tree in trees:
        yield tree
        yield from subtrees(tree.children)


def matches(symbols, sentence, span):
    """Each way in which a source side covers a span, as its gaps' spans."""
    if not symbols or not span:
        yield from [()] if not symbols and not span else []
    elif isinstance(symbols[0], int):
        for cut in range(1, len(span) + 1):
            yield from ((span[:cut], *rest) for rest in matches(symbols[1:], sentence, span[cut:]))
    elif symbols[0] == sentence[span[0]]:
        yield from matches(symbols[1:], sentence, span[1:])


class TooMany(Exception):
    pass


def derivations(rules, sentence, max_span=math.inf, most=math.inf):
    """All of them. A word is copied if no rule covers it alone."""

    def listed(found):
        kept = []
        for each in found:
            kept.append(each)
            if len(kept) > most:
                raise TooMany
        return kept

    @cache
    def trees(span):
        found = listed(
            Tree.of(rule, span, children)
            for rule in (rules if len(span) <= max_span else ())
            for gaps in matches(rule.source, sentence, span)
            for children in product(*map(trees, gaps))
        )
        return found if found or len(span) > 1 else [Tree.of(copy_rule(sentence[span[0]]), span)]

    @cache
    def glued(end):
        ways = (product(glued(start), trees(range(start, end))) for start in range(end))
        return listed((*before, tree) for way in ways for before, tree in way) if end else [()]

    return glued(len(sentence))
