"""Learning tree rules from word links.

A logistic model says whether swapping two members of a family lowers the number of crossing
links. Each of its features is a `swap` or `keep` rule. General templates are fitted first, and
an L1 penalty leaves a specific rule only where it corrects them, so the file backs off.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.hashing import group
from hpbgpu.core.progress import progress
from hpbgpu.parser.retokenise import folded
from hpbgpu.parser.trees import Trees
from hpbgpu.preorder.link_order import word_pairs
from hpbgpu.preorder.tree.families import COLUMN, Families, joint_keys
from hpbgpu.preorder.tree.rule_file import ATTRIBUTES, Pattern, Rule, format_rule
from hpbgpu.settings.preorder import TreeSettings
from hpbgpu.text.vocabulary import RESERVED, UNKNOWN, Vocabulary

# The attributes that a rule asks of its first member, of its second, and of their head.
_TEMPLATES = (
    "label, label,",
    "label side, ,",
    ", label side,",
    "label, label, tag",
    "label, label, label",
    "label side, label side, tag",
    "label tag, label tag,",
    "label size, label size,",
    "label word, ,",
    ", label word,",
    "label marker, , tag",
    ", label marker, tag",
    "label word, label,",
    "label, label word,",
    "label marker, label,",
    "label, label marker,",
    "label first, label,",
    "label, label first,",
    "label, label, word",
    "label, label, label marker",
    "label, label, first",
    "label word, label marker,",
    "label word, label word,",
)
_PASSES, _LONGEST_STEP, _RIDGE = 12, 1.0, 1.0
_HEADER = """\
# Learnt from word links. Each rule votes on two members of a family that stand in the order
# given. The votes add up, and the family takes the order that wins most. An `order` rule that
# you add overrides them."""


def learn_rules(
    text: Ragged, words: Vocabulary, trees: Trees, ranks: Array, settings: TreeSettings
) -> list[str]:
    """The lines of a rules file. `ranks` are the tokens' `link_ranks`."""
    frequent, ids = _frequent(text.values, words, settings.words)
    families = Families(trees, ids)
    first, second = families.pairs
    rising, falling = word_pairs(ranks, families.spans[first], families.spans[second]).T
    telling = np.flatnonzero(rising != falling)
    items, saved = families.pair_attributes()[:, telling], (falling - rising)[telling]
    templates = [_Template(spelling, items) for spelling in _TEMPLATES]
    # With the crossings themselves as weights, long clauses would drown out function words.
    _fit(templates, saved > 0, np.sqrt(np.abs(saved)), settings.penalty)
    lines = _HEADER.split("\n")
    for template in templates:
        if rules := list(map(format_rule, template.rules(frequent))):
            lines += ["", *rules]
    return lines


class _Template:
    """The rules that ask about the same attributes. Each example matches exactly one of them."""

    def __init__(self, spelling: str, items: Array) -> None:
        asked = enumerate(map(str.split, spelling.split(",")))
        self._asked = [
            (pattern, attribute) for pattern, attributes in asked for attribute in attributes
        ]
        columns = [items[n * len(COLUMN) + COLUMN[attribute]] for n, attribute in self._asked]
        self.features, firsts = group(joint_keys(columns, items.shape[1]))
        self._values = np.array([column[firsts] for column in columns])
        lexical = [ATTRIBUTES[attribute] is None for _, attribute in self._asked]
        self.usable = np.all(self._values[lexical] != UNKNOWN, axis=0)
        self.weights = np.zeros(len(firsts))

    def rules(self, words: Vocabulary) -> Iterator[Rule]:
        """The rules with a non-zero vote, the commonest first."""
        votes, order = self.weights.round(2), np.argsort(-np.bincount(self.features), kind="stable")
        for feature in order[votes[order] != 0].tolist():
            patterns: list[Pattern] = [{}, {}, {}]
            for (number, attribute), value in zip(
                self._asked, self._values[:, feature].tolist(), strict=True
            ):
                patterns[number][attribute] = ((ATTRIBUTES[attribute] or words.words)[value],)
            yield Rule(patterns[:2], patterns[2], float(votes[feature]))


def _fit(templates: list[_Template], swapped: Array, importance: Array, penalty: float) -> None:
    """Coordinate descent. A template's features share no example, so they all step at once."""
    logits = np.zeros(len(swapped))
    for _ in progress(range(_PASSES), "learning tree rules"):
        for template in templates:
            features, weights = template.features, template.weights
            chance = 0.5 + 0.5 * np.tanh(0.5 * logits)
            slope = np.bincount(features, importance * (swapped - chance), len(weights))
            curve = np.bincount(features, importance * chance * (1 - chance), len(weights))
            pull = curve * weights + slope
            best = np.sign(pull) * np.maximum(np.abs(pull) - penalty, 0) / (curve + _RIDGE)
            step = np.clip(best - weights, -_LONGEST_STEP, _LONGEST_STEP) * template.usable
            weights += step
            logits += step[features]


def _frequent(tokens: Array, words: Vocabulary, most: int) -> tuple[Vocabulary, Array]:
    """The commonest words as rules spell them, and each token's id among those."""
    spellings = list(map(folded, words.words))
    counts = np.bincount(tokens, minlength=len(words))[RESERVED:]
    commonest = (spellings[word] for word in np.argsort(-counts, kind="stable")[:most] + RESERVED)
    frequent = Vocabulary(word for word in commonest if word and word == folded(word))
    return frequent, frequent.lookup(spellings)[tokens]
