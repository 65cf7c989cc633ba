"""The mark of a menu's key, as in `_Open` or `Sa&ve`.

It leaves its word before translation, and returns in the word's translation.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import regex

from hpbgpu.text.processing import Span
from hpbgpu.text.raw.draft import Word
from hpbgpu.text.raw.scripts import UNSPACED

# `AT&T`, `&amp;` and `_word_` have none. After small ASCII letters, it is more likely code.
_MARK = regex.compile(
    r"[_&](?<=(?:^|[^\w&\\])(?:(?![a-z]{1,40}[_&])[\p{L}\p{M}]{1,40}(?=.\P{Lu}))?.)"
    r"(?=\p{L}[\p{L}\p{M}--\p{Lu}]{0,40}+(?![\w&;]))",
    regex.V1,
)
_CAPITAL = regex.compile(r"[\p{Lu}\p{Lo}]")  # or a letter that has no case
_NOT_TYPED = regex.compile(rf"[{UNSPACED}\p{{Hangul}}]")  # no one key gives these


class MenuKey(NamedTuple):
    piece: int
    offset: int  # in the piece, of the letter that it stood before
    mark: str


def key_place(line: str, spans: Sequence[Span]) -> int:
    """Where the line's one mark is, or -1. A line in small letters, as `_exit failed`, has none."""
    if ("_" not in line and "&" not in line) or not _CAPITAL.search(line):
        return -1
    found = [mark.start() for mark in _MARK.finditer(line)]
    if len(found) != 1 or _NOT_TYPED.match(line, found[0] + 1):
        return -1
    return -1 if any(span.start - 1 <= found[0] < span.end for span in spans) else found[0]


def mark_key(words: Sequence[Word], key: MenuKey, marked: str) -> None:
    """`marked` is the source's word. The key stays the same letter if its translation has that."""
    lettered = [w for w in words if w.filled_from is None and w.text[0] not in "&<"]
    lettered = [word for word in lettered if any(map(str.isalpha, word.text))]
    linked = [word for word in lettered if key.piece in word.sources] or lettered
    letter = marked[key.offset : key.offset + 1]
    choices = [(word, key.offset) for word in linked if word.text.lower() == marked.lower()]
    places = [(word, at) for word in linked for at, sign in enumerate(word.text) if sign.isalpha()]
    choices += [(word, at) for word, at in places if word.text[at].lower() == letter.lower()]
    choices += [(word, at) for word, at in places if not _NOT_TYPED.match(word.text[at])]
    if choices:
        word, at = choices[0]
        word.text = word.text[:at] + key.mark + word.text[at:]
    elif words:  # as Chinese, Japanese and Korean menus have it
        (lettered or words)[-1].text += f"({key.mark}{letter.upper()})"
