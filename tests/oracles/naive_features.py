"""Feature values of a whole derivation, for the oracle in `naive.py`.

A feature here is a function from (sentence, derivation) to a list of values.
"""

import math
from itertools import combinations, product
from typing import NamedTuple

from tests.oracles import naive


def table_scores(size):
    def values(sentence, derivation):
        used = [tree.rule.scores for tree in naive.subtrees(derivation) if tree.rule.scores]
        return [sum(scores[column] for scores in used) for column in range(size)]

    return values


def language_model(model):
    return lambda sentence, derivation: [model.sentence(naive.translation(derivation))]


def count(words=0, rules=0, copies=0, blocks=0, once=0):
    """So much for each target word, rule (copies too), copy, top-level block and sentence."""

    def values(sentence, derivation):
        used = [tree.rule for tree in naive.subtrees(derivation)]
        total = words * len(naive.translation(derivation)) + blocks * len(derivation) + once
        return [total + rules * len(used) + copies * sum(rule.scores is None for rule in used)]

    return values


class Gap(NamedTuple):
    """A filled nonterminal, as an orientation model sees it."""

    source: tuple  # from `naive.slots`
    target: tuple
    sentence: tuple
    span: range


def gaps(sentence, derivation, edges, context, glue):
    """Each nonterminal but the root (equation 3), and its left and right orientation."""
    marked = (naive.BEGIN, *sentence, naive.END)

    def describe(child, covered, before, after):
        """The parent covers `covered` of `marked`, and writes `before` and `after` the child."""
        seen = [w if context == "sentence" or i in covered else None for i, w in enumerate(marked)]
        written = range(len(before), len(before) + len(child.words))
        target = naive.slots((*before, *child.words, *after), written)
        return Gap(naive.slots(seen, naive.shifted(child.span)), target, sentence, child.span)

    for tree in naive.subtrees(derivation):
        for gap, child in enumerate(tree.children):
            target, place = tree.rule.target, tree.rule.target.index(gap)
            before, after = (
                naive.Tree.of(tree.rule._replace(target=part), tree.span, tree.children).words
                for part in (target[:place], target[place + 1 :])
            )
            labels = naive.gap_orientations(tree.rule, gap, edges == "corners")
            yield describe(child, naive.shifted(tree.span), before, after), labels
    for number, block in enumerate(derivation if glue else ()):
        before = (naive.BEGIN, *naive.translation(derivation[:number]))
        yield describe(block, range(block.span.stop + 1), before, ()), "MM"


def orientation(estimate, vocabularies, edges, context, unknown, glue):
    """Equation 9: left M, S, D and right M, S, D. `estimate` gives a `Gap`'s six ln P."""

    def values(sentence, derivation):
        sums = [0.0] * 6
        for gap, labels in gaps(sentence, derivation, edges, context, glue):
            known = all(set(gap[side][:2]) <= vocabularies[side] for side in range(2))
            log_probs = naive.UNIFORM if unknown == "uniform" and not known else estimate(gap)
            for side, label in enumerate(labels):
                column = 3 * side + naive.ORIENTATIONS.index(label)
                sums[column] += log_probs[column]
        return sums

    return values


def symbol_spans(tree):
    """The source words under each symbol of a tree's rule."""
    start = tree.span.start
    for symbol in tree.rule.source:
        width = len(tree.children[symbol].span) if isinstance(symbol, int) else 1
        yield range(start, start + width)
        start += width


def span_model(judge):
    """`judge(sentence, first, last)` gives the probabilities of the span between two words."""

    def values(sentence, derivation):
        blocks = unlinked = near = every = 0.0
        for tree in derivation:
            blocks += math.log(judge(sentence, tree.span[-1], tree.span[-1])["prefix"])
        for tree in naive.subtrees(derivation):
            blocks += math.log(judge(sentence, tree.span[0], tree.span[-1])["block"])
            placed = []
            for symbol, words in enumerate(symbol_spans(tree)):
                if linked := [j for i, j in tree.rule.links if i == symbol]:
                    placed.append((min(linked), words))
                else:
                    chance = judge(sentence, words[0], words[0])["unlinked"]
                    unlinked += math.log(chance / (1 - chance))
            for (place, words), (later_place, later_words) in combinations(placed, 2):
                for i, j in product(words, later_words) if later_place < place else ():
                    kept, swapped = (judge(sentence, i, j)[key] for key in ("kept", "swapped"))
                    near += (kept + swapped) * math.log(swapped / kept) / (j - i)
                    every += swapped - kept
        return [blocks, unlinked, near, every]

    return values
