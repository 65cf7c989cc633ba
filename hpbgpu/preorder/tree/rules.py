"""Applying tree rules. Each rule votes on pairs of members, and a family takes its best order."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, product

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.parser.retokenise import folded
from hpbgpu.parser.trees import Trees
from hpbgpu.preorder.tree.families import COLUMN, Families, joint_keys
from hpbgpu.preorder.tree.rule_file import ATTRIBUTES, Pattern, Rule
from hpbgpu.preorder.tree.voting import best_orders
from hpbgpu.text.vocabulary import BLANK, Vocabulary

# Votes are integers. A swap costs one, so that members stay in place unless a rule moves them.
_UNITS_A_WEIGHT, _ORDER_VOTE = 10**6, 2**44
_NO_MATCH = 2**62

Conditions = dict[int, list[int]]  # for each column, the values that match


class _Table:
    """Entries that ask about the same columns are looked up together."""

    def __init__(
        self, entries: Iterable[tuple[Conditions, int]], combine: np.ufunc, neutral: int
    ) -> None:
        listed = defaultdict[tuple[int, ...], list[tuple[int, ...]]](list)
        for conditions, value in entries:
            columns = tuple(sorted(conditions))
            listed[columns] += product([value], *(conditions[column] for column in columns))
        self._combine, self._neutral, self._groups = combine, neutral, []
        for columns, rows in listed.items():
            values, *wanted = np.array(rows, np.int64).T
            keys, slots = np.unique(joint_keys(wanted, len(rows)), return_inverse=True)
            combined = np.full(len(keys), neutral)
            combine.at(combined, slots, values)
            self._groups.append((columns, keys, combined))

    def look_up(self, items: Array) -> Array:
        """For (columns, items): the values of the entries that match each item, combined."""
        result = np.full(items.shape[1], self._neutral)
        for columns, keys, values in self._groups:
            wanted = joint_keys([items[column] for column in columns], len(result))
            slots = np.searchsorted(keys[:-1], wanted)
            self._combine(result, values[slots], out=result, where=keys[slots] == wanted)
        return result


class TreeRules:
    def __init__(self, rules: Sequence[Rule]) -> None:
        self._words = Vocabulary()
        votes = (
            (self._conditions(*rule.members, rule.under), round(rule.vote * _UNITS_A_WEIGHT))
            for rule in rules
            if rule.vote is not None
        )
        self._votes = _Table(votes, np.add, 0)
        orders = [rule for rule in rules if rule.vote is None]
        heads = ((self._conditions(rule.under), number) for number, rule in enumerate(orders))
        self._orders = _Table(heads, np.minimum, len(orders))
        self._slots = _Table(self._slot_entries(orders), np.minimum, _NO_MATCH)

    def orders(self, sentences: Sequence[Sequence[str]], trees: Trees) -> Ragged:
        families = Families(trees, self._words.lookup(map(folded, chain.from_iterable(sentences))))
        first, second = families.pairs
        rule = self._orders.look_up(families.under.T)[families.family]
        found = self._slots.look_up(np.vstack([families.attributes.T, rule]))
        slots, placed = found & 0xFFFFFFFF, found != _NO_MATCH
        decided = np.sign(slots[first] - slots[second]) * (placed[first] & placed[second])
        votes = self._votes.look_up(families.pair_attributes()) + _ORDER_VOTE * decided - 1
        return families.word_order(best_orders(families.members.offsets, votes))

    def _slot_entries(self, orders: list[Rule]) -> Iterator[tuple[Conditions, int]]:
        """The pattern with the most conditions has the least value, and then the earliest."""
        for number, rule in enumerate(orders):
            for slot, pattern in enumerate(rule.members):
                conditions = self._conditions(pattern) | {len(COLUMN): [number]}
                yield conditions, (len(COLUMN) - len(pattern)) << 32 | slot

    def _conditions(self, *patterns: Pattern) -> Conditions:
        return {
            number * len(COLUMN) + COLUMN[attribute]: [self._id(attribute, v) for v in values]
            for number, pattern in enumerate(patterns)
            for attribute, values in pattern.items()
        }

    def _id(self, attribute: str, value: str) -> int:
        if known := ATTRIBUTES[attribute]:
            return known.index(value)
        return self._words.intern(value) if value else BLANK
