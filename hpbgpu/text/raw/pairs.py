"""Quotes and brackets that came in pairs go out in pairs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from hpbgpu.text.raw.draft import Draft, Word
from hpbgpu.text.raw.scripts import (
    APOSTROPHES,
    CLOSING_BRACKETS,
    OPENING_BRACKETS,
    QUOTE_MARKS,
    QUOTES,
)
from hpbgpu.text.tokens import JOINER, bare

PAIRED_MARKS = QUOTE_MARKS | {*OPENING_BRACKETS, *CLOSING_BRACKETS}
_CLOSER = dict(zip(OPENING_BRACKETS, CLOSING_BRACKETS, strict=True)) | {
    opener: closers[0] for opener, closers in QUOTES.items()
}
_DEEPEST = 8  # unclosed marks that a closing one looks back over


class Pairing(NamedTuple):
    partners: dict[int, int]  # each paired token's other half
    lone: list[int]


def pairing(tokens: Sequence[str]) -> Pairing:
    partners: dict[int, int] = {}
    marks = {place: mark for place, mark in enumerate(map(bare, tokens)) if mark in PAIRED_MARKS}
    brackets, quotes = list[int](), list[int]()
    for place, mark in marks.items():
        unclosed, side = quotes if mark in QUOTE_MARKS else brackets, _side(tokens[place])
        fitting = [at for at in unclosed[-_DEEPEST:] if side >= 0 and _closes(marks[at], mark)]
        if fitting:
            partners[place], partners[fitting[-1]] = fitting[-1], place
            while unclosed.pop() != fitting[-1]:
                pass
        elif mark in OPENING_BRACKETS or (mark in QUOTES and side <= 0):
            unclosed.append(place)
    return Pairing(partners, [place for place in marks if place not in partners])


def quotations(tokens: Sequence[str]) -> list[tuple[int, int]]:
    """The pairs of quotes that touch what they hold, in the order in which they open."""
    pairs = sorted(pairing(tokens).partners.items())
    return [(a, b) for a, b in pairs if a < b and _side(tokens[a]) < 0 < _side(tokens[b])]


def _side(token: str) -> int:
    """-1 for a quote that holds on to the next word, 1 to the one before, and 0 if unclear."""
    return (token[0] == JOINER) - (token[-1] == JOINER) if bare(token) in QUOTE_MARKS else 0


def _closes(opener: str, mark: str) -> bool:
    if opener in OPENING_BRACKETS:
        return OPENING_BRACKETS[opener] == CLOSING_BRACKETS.get(mark)
    return mark in QUOTES[opener]


def learn_closers(lines: Iterable[Sequence[str]]) -> dict[str, str]:
    """The mark that mostly closes each opening one, from lines of tokens."""
    seen = Counter[tuple[str, str]]()
    for tokens in lines:
        pairs = pairing(tokens).partners.items()
        seen.update(
            (bare(tokens[first]), bare(tokens[last])) for first, last in pairs if first < last
        )
    return dict(pair for pair, _ in reversed(seen.most_common()))


def mend_pairs(draft: Draft, source: Sequence[str], closers: Mapping[str, str]) -> None:
    """Give each lone mark a partner, or remove it, unless the source has lone ones too."""
    words = draft.words
    if not (lone := pairing([word.token for word in words]).lone):
        return
    given, closers = pairing(source), _CLOSER | dict(closers)
    openers = {closer: opener for opener, closer in closers.items()}
    untidy = {
        bare(source[place]) in QUOTE_MARKS
        for place in given.lone
        if bare(source[place]) not in APOSTROPHES
    }
    halves = {}  # for a lone mark, the source's mark that it translates
    for place in lone:
        halves[place] = next((at for at in words[place].sources if at in given.partners), None)
    lone = [
        place
        for place in lone
        if halves[place] is not None
        or not (words[place].text in APOSTROPHES or (words[place].text in QUOTE_MARKS) in untidy)
    ]
    mended: set[int] = set()
    for place, after in zip(lone, [*lone[1:], None], strict=False):
        word, half = words[place], halves[place]
        if place in mended:
            continue
        opens = _side(word.token) < 0 if half is None else half < given.partners[half]
        is_quote = opens and word.text in QUOTES
        if is_quote and after is not None and _side(words[after].token) > 0:  # in two styles
            words[after] = _like(word, closers[word.text], words[after].sources)
            mended.add(after)
            continue
        held = [] if half is None else draft.targets(range(*sorted((half, given.partners[half]))))
        held = [at for at in held if (at > place if opens else at < place)]
        if held and word.text in (closers if opens else openers):
            mark = (closers if opens else openers)[word.text]
            draft.insert(max(held) + 1 if opens else min(held), _like(word, mark, []))
        else:
            draft.remove(place)
    draft.apply()


def _like(partner: Word, mark: str, sources: list[int]) -> Word:
    """The other half of a pair, spaced as its mirror image."""
    before, after = partner.token[-1] == JOINER, partner.token[0] == JOINER
    return Word(JOINER * before + mark + JOINER * after, mark, sources)
