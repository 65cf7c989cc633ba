"""Sentences as a caller gives them: strings, or lists of words."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any, TypeAlias

from hpbgpu.core.errors import HpbgpuError, shown
from hpbgpu.text.lines import normalise

Sentence: TypeAlias = str | Sequence[str]


def is_listing(given: Any) -> bool:
    """Whether it has entries in an order, and is not one piece of text."""
    return isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping | Set)


def word_lists(sentences: Iterable[Sentence], name: str) -> list[list[str]]:
    """Each sentence's words, in the Unicode form that files are read in. `name` is the argument."""
    if not is_listing(sentences):
        raise TypeError(f"{name} must be a list of sentences, not {type(sentences).__name__}.")
    return [_words(sentence, f"{name}[{number}]") for number, sentence in enumerate(sentences)]


def _words(sentence: Sentence, place: str) -> list[str]:
    pieces = list(sentence) if is_listing(sentence) else [sentence]
    texts = [normalise(piece) for piece in pieces if isinstance(piece, str)]
    if len(texts) < len(pieces):
        raise TypeError(f"{place} must be a string or a list of strings: {shown(repr(sentence))}.")
    line = " ".join(texts)
    try:
        line.encode()
    except UnicodeEncodeError:
        raise HpbgpuError(f"{place} is not valid Unicode. Check how it was decoded.") from None
    if not isinstance(sentence, str) and line.split() != texts:
        faulty = next(text for text in texts if text.split() != [text])
        raise HpbgpuError(
            f"{place} has the word {shown(faulty)}. A word can't be empty or hold a space: "
            "split it, or join its parts with another sign."
        )
    return line.split()
