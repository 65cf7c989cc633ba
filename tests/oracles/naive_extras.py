"""The search features of `extras`, from their definitions."""

import math
from itertools import pairwise

from tests.oracles import naive

REACH = 2


def affiliation(links, target):
    """One link, or the middle one of several, or else the nearest
    linked word's, with the right one preferred."""
    if not links:
        return 0
    nearest = min({j for _, j in links}, key=lambda j: (abs(j - target), -j))
    sources = sorted(i for i, j in links if j == nearest)
    return sources[(len(sources) - 1) // 2]


def _word_affiliations(rule, places):
    """By position in the rule's target side, the place that a word is affiliated with."""
    links = [(i, j) for i, j in rule.links if isinstance(rule.target[j], str)]
    return {j: places[affiliation(links, j)] for j in range(len(rule.target))}


def _affiliated(tree):
    places, position = [], tree.span.start
    for symbol in tree.rule.source:
        places.append(position)
        position += len(tree.children[symbol].span) if isinstance(symbol, int) else 1
    affiliated = _word_affiliations(tree.rule, places)
    for j, symbol in enumerate(tree.rule.target):
        yield from (
            _affiliated(tree.children[symbol]) if isinstance(symbol, int) else [affiliated[j]]
        )


def joint(log_prob):
    """`log_prob(word, the two words before it, the source window)`."""

    def values(source, derivation):
        sentence = [getattr(arc, "word", arc) for arc in source]
        marked = [naive.BEGIN] * REACH + sentence + [naive.END] * REACH
        places = []
        for part in derivation:
            if isinstance(part, naive.Tree):
                places += _affiliated(part)
            else:
                places += _word_affiliations(part.rule, [arc.start for arc in part.arcs]).values()
        words = (naive.BEGIN, naive.BEGIN, *naive.translation(derivation))
        windows = (tuple(marked[place : place + 2 * REACH + 1]) for place in places)
        return [
            sum(
                log_prob(words[n + 2], words[n : n + 2], window) for n, window in enumerate(windows)
            )
        ]

    return values


def rarity(count_of):
    def values(source, derivation):
        rules = (tree.rule for tree in naive.subtrees(derivation) if tree.rule.scores)
        counts = list(map(count_of, rules))
        return [
            sum(count < 1.0001 for count in counts),
            sum(math.exp(-count) for count in counts),
            sum(min(math.log(count), 0) for count in counts),
        ]

    return values


def class_bigram_likelihood(text, classes):
    """ln P(text) under the bigram model of these classes, with the best parameters for it."""
    pairs = list(pairwise(text))
    named = [(classes[first], classes[second]) for first, second in pairs]
    firsts, seconds, words = [a for a, _ in named], [b for _, b in named], text[1:]
    return sum(
        math.log(named.count(pair) / firsts.count(pair[0]))
        + math.log(words.count(word) / seconds.count(pair[1]))
        for pair, word in zip(named, words, strict=True)
    )
