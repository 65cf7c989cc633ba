"""Where the spaces go between tokens, and of what kind they are.

A mark *leans* on its neighbour if the corpus seldom has a space there. Where a line differs from
that, a token carries a sign, so that writing tokens out needs no guess.
"""

from __future__ import annotations

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from hpbgpu.text.raw.scripts import (
    APOSTROPHES,
    FIXED_SPACES,
    QUOTE_MARKS,
    ZERO_WIDTH_SPACE,
    is_stop,
    is_unspaced,
)
from hpbgpu.text.raw.spans import GAP, SLOTS
from hpbgpu.text.tokens import JOINER, SPACER, bare, is_word

LEFT, RIGHT = 1, 2
_LEANING_SHARE = 0.7
_WORD, _NUMBER, _UNSPACED_WORD, _ANY = "a", "0", "aa", "any"  # no mark is spelt so
# Ranks. Of two pieces that touch, the lower takes the joiner.
_INNER_SIDE, _MARK, _LEANING_MARK, _OUTER_SIDE, _SLOT, _CLITIC, _PLAIN_WORD = range(7)


@dataclass
class SpacingRules:
    """What one language's corpus shows about its spaces."""

    leaning: dict[str, int] = field(default_factory=dict)  # by mark: LEFT, RIGHT, both or 0
    unspaced: bool = False  # words of a script without spaces touch
    # By "left right", as `_shape` gives them: a space that is not U+0020; and U+200B for no space.
    spaces: dict[str, str] = field(default_factory=dict)
    breaks: dict[str, str] = field(default_factory=dict)


class _Piece(NamedTuple):
    shape: str
    rank: int
    leans_left: bool
    leans_right: bool


def touches(gap: str) -> bool:
    return not gap or gap == ZERO_WIDTH_SPACE


@lru_cache(1 << 17)
def _shape(piece: str) -> str:
    if piece != GAP and piece in SLOTS:
        return _WORD
    if piece == GAP or not is_word(piece):
        return piece
    return _NUMBER if piece[0].isdigit() else _UNSPACED_WORD if is_unspaced(piece[0]) else _WORD


def _usual_leaning(mark: str) -> int:
    """For a mark that the corpus lacks."""
    category = unicodedata.category(mark[0])
    if mark == GAP:
        return LEFT | RIGHT
    if mark in QUOTE_MARKS:
        return 0
    if category == "Pe" or is_stop(mark) or mark in (",", ";", ":", "،", "؛"):
        return LEFT
    return RIGHT if category == "Ps" or mark in ("¿", "¡") else 0


class Spacing:
    def __init__(self, rules: SpacingRules) -> None:
        self.rules = rules
        self._piece = lru_cache(1 << 17)(self._describe)

    def _describe(self, piece: str) -> _Piece:
        shape, leaning = _shape(piece), 0
        if shape == piece and not piece.isalnum():
            leaning = self.rules.leaning.get(piece, _usual_leaning(piece))
            rank = _LEANING_MARK if leaning else _MARK
        elif piece[0] in APOSTROPHES or piece[-1] in APOSTROPHES:
            rank = _CLITIC
        else:
            rank = _SLOT if piece in SLOTS else _PLAIN_WORD
        if self.rules.unspaced:
            leaning |= LEFT * is_unspaced(piece[0]) | RIGHT * is_unspaced(piece[-1])
        return _Piece(shape, rank, bool(leaning & LEFT), bool(leaning & RIGHT))

    def signed(self, pieces: Sequence[str], gaps: Sequence[str], spacers: bool) -> list[str]:
        """The tokens of pieces that have these gaps before them. A source needs no `spacers`."""
        tokens, known = list(pieces), list(map(self._piece, pieces))

        def holds_word(place: int, neighbour: int) -> bool:
            inside = 0 <= neighbour < len(pieces)
            return (
                inside and touches(gaps[max(place, neighbour)]) and known[neighbour].rank >= _SLOT
            )

        for place in range(1, len(tokens)):
            left, right, gap = known[place - 1], known[place], gaps[place]
            touching = not gap or gap == ZERO_WIDTH_SPACE
            if touching == (left.leans_right or right.leans_left):
                continue
            if not touching:
                if left.leans_right and not (right.leans_left and right.rank < left.rank):
                    tokens[place - 1] += SPACER * spacers
                else:
                    tokens[place] = SPACER * spacers + tokens[place]
                continue
            # A quote has its joiner on its inner side, which tells an opening one from a closing.
            ranks = [left.rank, right.rank]
            if pieces[place - 1] in QUOTE_MARKS:
                ranks[0] = _OUTER_SIDE if holds_word(place - 1, place - 2) else _INNER_SIDE
            if pieces[place] in QUOTE_MARKS:
                ranks[1] = _OUTER_SIDE if holds_word(place, place + 1) else _INNER_SIDE
            if ranks[0] < ranks[1]:
                tokens[place - 1] += JOINER
            else:
                tokens[place] = JOINER + tokens[place]
        return tokens

    def gaps(self, tokens: Sequence[str]) -> list[str]:
        """What is written before each token."""
        known, rules = [self._piece(bare(token) or token) for token in tokens], self.rules
        gaps = [""] * len(tokens)
        for place in range(1, len(tokens)):
            left, right = known[place - 1], known[place]
            edges = tokens[place - 1][-1], tokens[place][0]
            if SPACER not in edges and (JOINER in edges or left.leans_right or right.leans_left):
                gaps[place] = _kind(rules.breaks, left.shape, right.shape, "")
            else:
                gaps[place] = _kind(rules.spaces, left.shape, right.shape, " ")
        return gaps


def _contexts(left: str, right: str) -> list[str]:
    """From the most telling to the least."""
    words = _WORD, _NUMBER, _UNSPACED_WORD
    wider = [f"{_ANY} {right}"] * (right not in words) + [f"{left} {_ANY}"] * (left not in words)
    return [f"{left} {right}", *wider]


def _kind(table: dict[str, str], left: str, right: str, usual: str) -> str:
    if table:
        for context in _contexts(left, right):
            if table.get(context, usual) != usual or context == f"{left} {right}" in table:
                return table[context]
    return usual


def learn_spacing(
    lines: Iterable[tuple[Sequence[str], Sequence[str]]], unspaced: bool, zero_width: bool
) -> SpacingRules:
    """From each line's pieces, and the gaps before them."""
    seen = Counter[tuple[str, str, str]]()
    for pieces, gaps in lines:
        shapes = list(map(_shape, pieces))
        seen.update(zip(shapes, shapes[1:], gaps[1:], strict=False))
    words = _WORD, _NUMBER, _UNSPACED_WORD
    sides: dict[tuple[str, int], Counter[bool]] = defaultdict(Counter)
    kinds: dict[tuple[bool, str], Counter[str]] = defaultdict(Counter)
    for (left, right, gap), count in seen.items():
        if (left in words) != (right in words):
            sides[(right, LEFT) if left in words else (left, RIGHT)][touches(gap)] += count
        for context in _contexts(left, right):
            kinds[touches(gap), context][gap] += count

    rules = SpacingRules(unspaced=unspaced or zero_width)
    for (mark, side), counts in sorted(sides.items()):
        if mark not in QUOTE_MARKS and mark not in (GAP, "-"):  # these have several uses
            leans = counts[True] >= _LEANING_SHARE * counts.total()
            rules.leaning[mark] = (
                rules.leaning.get(mark, _usual_leaning(mark)) & ~side | side * leans
            )
    # A corpus with no-break spaces between its words has them by accident.
    between_words = kinds[False, f"{_WORD} {_WORD}"]
    is_tidy = 2 * between_words[" "] >= between_words.total()
    for touching, table, usual in ((True, rules.breaks, ""), (False, rules.spaces, " ")):
        found = {
            key: each.most_common(1)[0]
            for (kind, key), each in kinds.items()
            if kind == touching and each
        }
        special = {
            context: gap
            for context, (gap, count) in found.items()
            if gap != usual and (touching or (is_tidy and count > 1 and gap in FIXED_SPACES))
        }
        table |= special
        for context, (gap, _) in found.items():  # and the exceptions to those
            left, right = context.split(" ")
            is_exact = _ANY not in (left, right)
            if gap == usual and is_exact and _kind(special, left, right, usual) != usual:
                table[context] = usual
    return rules
