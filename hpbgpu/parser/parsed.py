"""A sentence that comes with its tree."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import TYPE_CHECKING

from hpbgpu.text.sentences import split_line

if TYPE_CHECKING:
    from hpbgpu.parser.trees import Trees


class Parsed(list[str]):
    """To whatever needs no tree, it is a list of tokens."""

    def __init__(self, tokens: Iterable[str], tree: Trees) -> None:
        super().__init__(tokens)
        self.tree = tree


def split_sentence(tokens: Sequence[str]) -> list[Sequence[str]]:
    """`split_line`, where each piece keeps its part of a tree."""
    pieces = split_line(tokens)
    if len(pieces) == 1 or not isinstance(tokens, Parsed):
        return pieces
    return [
        Parsed(piece, tokens.tree.piece(end - len(piece), end))
        for piece, end in zip(pieces, accumulate(map(len, pieces)), strict=True)
    ]
