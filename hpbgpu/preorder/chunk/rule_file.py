"""The file of chunk rules: `NP NP # 1 0` lists kinds of chunk, and then their new order."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from hpbgpu.core.errors import HpbgpuError, InputError, shown
from hpbgpu.parser.chunks import KIND, KINDS
from hpbgpu.settings.preorder import LONGEST_CHUNK_RULE


class Rule(NamedTuple):
    kinds: tuple[int, ...]
    order: tuple[int, ...]

    def core(self) -> tuple[int, Rule]:
        """Where the chunks that move start, and the rule for those alone."""
        moved = [place for place, chunk in enumerate(self.order) if place != chunk] or [0, -1]
        start, end = moved[0], moved[-1] + 1
        return start, Rule(self.kinds[start:end], tuple(n - start for n in self.order[start:end]))


def parse_rules(lines: Iterable[str], name: str) -> list[Rule]:
    """A comment is a line that starts with `#`, or what follows a second one."""
    rules = []
    for number, line in enumerate(lines, 1):
        kinds, order, *_ = (*line.split("#"), "")
        try:
            rules += (
                [_rule(kinds.split(), order.replace(",", " ").split())] if kinds.strip() else []
            )
        except HpbgpuError as error:
            raise InputError(name, number, str(error)) from None
    return rules


def format_rule(rule: Rule) -> str:
    return f"{' '.join(KINDS[kind] for kind in rule.kinds)} # {' '.join(map(str, rule.order))}"


def _rule(kinds: list[str], order: list[str]) -> Rule:
    if kinds[0] in ("order", "swap", "keep"):
        raise HpbgpuError("is a tree rule. Use preorder=tree, or write a rule as in NP VP # 1 0.")
    for kind in kinds:
        if kind.upper() not in KIND:
            raise HpbgpuError(f"{shown(kind)} is not a chunk or a tag. Use: {' '.join(KINDS)}.")
    if len(kinds) > LONGEST_CHUNK_RULE:
        raise HpbgpuError(
            f"has {len(kinds)} chunks, and the limit is {LONGEST_CHUNK_RULE}. Shorten the rule."
        )
    if sorted(order) != sorted(map(str, range(len(kinds)))):
        example = " ".join(map(str, reversed(range(len(kinds)))))
        raise HpbgpuError(
            f"{shown(' '.join(order))} is not an order of its {len(kinds)} chunks. After a #, give "
            f"each number from 0 to {len(kinds) - 1} once, as in {' '.join(kinds)} # {example}."
        )
    return Rule(tuple(KIND[kind.upper()] for kind in kinds), tuple(map(int, order)))
