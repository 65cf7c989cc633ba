"""The file of tree rules. `docs/syntax.md` describes it.

order nsubj, *, obj|ccomp, head, aux, punct  under tag=VERB
swap 2.5  case word=of, head
"""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from hpbgpu.core.errors import HpbgpuError, InputError, shown
from hpbgpu.parser.retokenise import folded
from hpbgpu.parser.trees import LABELS, TAGS

# What a pattern can ask of a word, with the values that each may have; None stands for words.
ATTRIBUTES: dict[str, Sequence[str] | None] = {
    "label": (*LABELS, "head"),
    "tag": TAGS,
    "side": ("left", "right", "none"),
    "size": ("word", "short", "long"),
    "word": None,
    "marker": None,
    "first": None,
}
MOST_WEIGHT = 1000.0
_MOST_ALTERNATIVES = 10_000  # the combinations that one rule's `|`s allow

_QUOTED = r'"(?:[^"\\]|\\.)*+"'
_VALUE = re.compile(rf'{_QUOTED}|[^\s,"|=#]++')
_TOKEN = re.compile(rf'(?:{_QUOTED}|[^\s,"#])++|#.*|[,"]')
_CONDITION = re.compile(rf"(?:(\w+)=)?((?:{_VALUE.pattern})(?:\|(?:{_VALUE.pattern}))*+)")
_EXAMPLES = "`order nsubj, obj, head under tag=VERB` or `swap 2.5 head, obj`"

Pattern = dict[str, tuple[str, ...]]  # for each attribute, the values that match


class Rule(NamedTuple):
    members: list[Pattern]
    under: Pattern
    vote: float | None = None  # for swapping its two members; an `order` rule has none


def parse_rules(lines: Iterable[str], name: str) -> list[Rule]:
    rules = []
    for number, line in enumerate(lines, 1):
        if tokens := [token for token in _TOKEN.findall(line) if token[0] != "#"]:
            try:
                rules.append(_rule(tokens, line))
            except HpbgpuError as error:
                raise InputError(name, number, str(error)) from None
    return rules


def format_rule(rule: Rule) -> str:
    kind = "order"
    if rule.vote is not None:
        kind = f"{'swap' if rule.vote > 0 else 'keep'} {abs(rule.vote):.2f}"
    under = f"  under {_formatted(rule.under)}" if rule.under else ""
    return f"{kind}  {', '.join(map(_formatted, rule.members))}{under}"


def _rule(tokens: list[str], line: str) -> Rule:
    kind, vote, rest = tokens[0].lower(), None, tokens[1:]
    if kind not in ("order", "swap", "keep"):
        chunks = " A chunk rule needs preorder=chunk." if re.search(r"#\s*\d+\s+\d", line) else ""
        raise HpbgpuError(f"{shown(tokens[0])} starts no rule. Write {_EXAMPLES}.{chunks}")
    if kind != "order":
        vote = _weight(rest.pop(0)) if rest and re.match(r"[-+.\d]", rest[0]) else 1.0
        vote *= 1 if kind == "swap" else -1
    end = rest.index("under") if "under" in rest else len(rest)
    members = list(map(_pattern, _between_commas(rest[:end])))
    under = _pattern(rest[end + 1 :]) if end < len(rest) else {}
    if len(members) < 2 or (vote is not None and len(members) > 2):
        wanted = "two patterns" + " or more" * (vote is None)
        raise HpbgpuError(
            f"{kind} takes {wanted} with commas between, and has {len(members)}. Write {_EXAMPLES}."
        )
    if "head" in under.get("label", ()):
        raise HpbgpuError("`under` describes the head by its own relation, as in `under acl`.")
    sizes = [math.prod(map(len, pattern.values())) for pattern in (under, *members)]
    if (max(sizes) if vote is None else math.prod(sizes)) > _MOST_ALTERNATIVES:
        raise HpbgpuError(f"has over {_MOST_ALTERNATIVES:,} combinations of values. Use fewer.")
    return Rule(members, under, vote)


def _weight(spelling: str) -> float:
    if not (re.fullmatch(r"\+?(\d+\.?\d*|\.\d+)", spelling) and float(spelling) <= MOST_WEIGHT):
        raise HpbgpuError(
            f"{shown(spelling)} is not a weight. Give 0 to {MOST_WEIGHT:g}, as in 2.5."
        )
    return float(spelling)


def _between_commas(tokens: list[str]) -> Iterator[list[str]]:
    start = 0
    for end, token in enumerate([*tokens, ","]):
        if token == ",":
            yield tokens[start:end]
            start = end + 1


def _pattern(tokens: list[str]) -> Pattern:
    if not tokens:
        raise HpbgpuError(f"a pattern is missing. Write {_EXAMPLES}; * matches anything.")
    pattern: Pattern = {}
    for token in tokens:
        if token == "*":
            continue
        if not (match := _CONDITION.fullmatch(token)):
            raise HpbgpuError(
                f"{shown(token)} is not a condition. Write obj, tag=NOUN or word=of|in, with no "
                'spaces inside, and quote a word such as ",".'
            )
        attribute = (match[1] or "label").lower()
        if attribute not in ATTRIBUTES:
            raise HpbgpuError(f"{shown(attribute)} is not known. Use: {', '.join(ATTRIBUTES)}.")
        if attribute in pattern:
            raise HpbgpuError(
                f"{shown(token)} is a second {attribute} in one pattern. Put a comma between "
                "patterns, or | between alternatives. Weights take a decimal point."
            )
        values = (_value(attribute, spelling) for spelling in _VALUE.findall(match[2]))
        pattern[attribute] = tuple(dict.fromkeys(values))
    return pattern


def _value(attribute: str, spelling: str) -> str:
    value = re.sub(r"\\(.)", r"\1", spelling[1:-1]) if spelling[0] == '"' else spelling
    if (known := ATTRIBUTES[attribute]) is None:
        return folded(value)
    if (plain := value.upper() if attribute == "tag" else value.lower()) in known:
        return plain
    advice = f"Use one of: {' '.join(known)}."
    if attribute == "label" and value in TAGS:
        advice = f"Write tag={value}."
    elif nearest := difflib.get_close_matches(plain.partition(":")[0], known, 1):
        advice = f"Did you mean {nearest[0]}? {advice}"
    raise HpbgpuError(f"{shown(value)} is not a {attribute}. {advice}")


def _formatted(pattern: Pattern) -> str:
    conditions = (
        ("" if attribute == "label" else f"{attribute}=") + "|".join(map(_spelled, values))
        for attribute, values in pattern.items()
    )
    return " ".join(conditions) or "*"


def _spelled(value: str) -> str:
    if re.fullmatch(r'[^\s,"|=#]+', value):
        return value
    return '"' + re.sub(r'(["\\])', r"\\\1", value) + '"'
