"""From a translation's tokens to its text."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from hpbgpu.text.processing import NO_WORD, Written
from hpbgpu.text.raw.draft import Draft, Word
from hpbgpu.text.raw.menu_keys import mark_key
from hpbgpu.text.raw.scripts import is_hangul, is_unspaced
from hpbgpu.text.raw.side import Pieces, Side
from hpbgpu.text.raw.spacing import touches
from hpbgpu.text.raw.spans import CLOSING, GAP, OPENING, OPTION, POINT
from hpbgpu.text.raw.tags import Tag, placed_tags
from hpbgpu.text.tokens import NO_CAPITAL, bare, is_word

_ENTITY = re.compile(r"&#?\w+;")
_NOT_XML = re.compile(r"<|&(?!#?\w+;)")
_ESCAPES: Mapping[str, str] = {"<": "&lt;", "&": "&amp;"}


@dataclass
class Style:
    """The capitals that a translation gets."""

    first: Callable[[str], str]  # gives the line's first word its case
    upper: bool = False
    shouted: Collection[int] = ()  # source pieces whose translations are in capitals
    later: bool = True  # whether a word after a stop may get a capital


def written(draft: Draft, tokens: int, source: Pieces, side: Side, style: Style) -> Written:
    """`tokens` is how many the decoder gave. The draft's slots have been filled."""
    words = draft.words
    gaps = side.spacing.gaps([word.token for word in words])
    _set_case(words, side, style)
    if source.slots:
        _space_slots(words, gaps, source)
    tags: dict[int, list[Tag]] = {}
    if source.tags:
        linked, wordy = [word.sources for word in words], [is_word(word.token) for word in words]
        tags = placed_tags(source.tags, linked, wordy, len(source.texts))
    if _is_xml(source):
        for word in words:
            if word.filled_from is None:
                word.text = _NOT_XML.sub(lambda found: _ESCAPES[found[0]], word.text)
    if source.key:
        mark_key(words, source.key, source.texts[source.key.piece])

    parts, starts, length = list[str](), [NO_WORD] * tokens, 0
    for place, (word, gap) in enumerate(zip(words, gaps, strict=True)):
        before = _with_tags(gap, _loosened(tags[place], word, source)) if place in tags else gap
        parts += before, word.text
        if word.origin is not None and not word.text.isspace():
            starts[word.origin] = length + len(before)
        length += len(before) + len(word.text)
    parts.append(_with_tags("", tags.get(len(words), [])).rstrip())
    return Written("".join(parts), starts)


def _set_case(words: list[Word], side: Side, style: Style) -> None:
    casing = side.casing
    for stop, place in casing.first_words([bare(word.token) or word.token for word in words]):
        word = words[place]
        if word.filled_from is not None:
            continue
        if stop < 0:
            word.text = style.first(word.text)
        elif casing.rules.later and style.later and NO_CAPITAL not in words[stop].token:
            word.text = casing.capital(word.text)
    for word in words if style.upper or style.shouted else ():
        is_text = word.filled_from is None and word.text[0] not in "&<" and not word.text.isupper()
        if is_text and (style.upper or any(source in style.shouted for source in word.sources)):
            word.text = casing.upper(word.text)


def _space_slots(words: list[Word], gaps: list[str], source: Pieces) -> None:
    """A span keeps the word that it touched, and touches no span or letter that it did not.

    A hyphen beside an option would make it another option, and so becomes a space.
    """

    def held_word(piece: int, neighbour: int) -> bool:
        inside = 0 <= neighbour < len(source.texts)
        return (
            inside
            and touches(source.gaps[max(piece, neighbour)])
            and is_word(source.texts[neighbour])
        )

    for place in range(1, len(words)):
        left, right = words[place - 1], words[place]
        if left.filled_from is None and right.filled_from is None:
            continue
        if GAP in (bare(left.token), bare(right.token)):
            gaps[place] = ""
            continue
        slot, other, step = (left, right, 1) if left.filled_from is not None else (right, left, -1)
        assert slot.filled_from is not None
        piece, edge = slot.filled_from, other.text[0 if step > 0 else -1]
        is_extended = bare(slot.token) == OPTION and other.text == "-" and not gaps[place]
        if is_extended and source.texts[piece + step : piece + step + 1] != ["-"]:
            other.text = " "
            gaps[place + step : place + step + 1] = [""] * (place + step < len(words))
        elif not held_word(piece, piece + step):
            if other.filled_from is not None or (edge.isascii() and edge.isalnum()):
                gaps[place] = gaps[place] or " "
        elif step > 0 and _was_particle(piece + 1, other, source):
            gaps[place] = gaps[place] or " "
        elif piece + step in other.sources and not touches(gaps[place]):
            spaced_script = not is_unspaced(source.texts[piece + step][0 if step > 0 else -1])
            gaps[place] = "" if spaced_script else gaps[place]


def _was_particle(piece: int, word: Word, source: Pieces) -> bool:
    """Whether that piece is Korean, and `word` takes its place in a script that has spaces."""
    first = word.text[:1]
    is_spaced = first.isalpha() and not (is_hangul(first) or is_unspaced(first))
    return is_spaced and any(map(is_hangul, source.texts[piece : piece + 1]))


def _loosened(tags: list[Tag], after: Word, source: Pieces) -> list[Tag]:
    """`<b>파일</b>을` is two words in its translation."""
    return [
        tag._replace(tight=0)
        if tag.role == CLOSING and _was_particle(tag.place, after, source)
        else tag
        for tag in tags
    ]


def _is_xml(source: Pieces) -> bool:
    """Whether the line has tags or entities, and no sign that XML would have escaped."""
    marked = any(tag.text.lstrip().startswith("<") for tag in source.tags)
    marked = marked or any(text[0] == "&" and _ENTITY.match(text) for text in source.texts)
    return marked and not any(map(_NOT_XML.search, source.texts))


def _with_tags(gap: str, tags: list[Tag]) -> str:
    """The space between two words goes outside the pairs that end or begin there."""
    texts = [tag.text for tag in tags]
    has_space = any(text != text.strip() for text in texts)
    if not any(tag.tight and (has_space or len(tags) >= tag.tight) for tag in tags):
        closing = [place for place, tag in enumerate(tags) if tag.role not in (OPENING, POINT)]
        texts.insert(max(closing, default=-1) + 1, gap)
    return "".join(texts)
