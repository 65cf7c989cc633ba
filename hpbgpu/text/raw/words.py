"""Cutting what stands between spaces into words and marks."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise

import regex

from hpbgpu.text.raw.scripts import APOSTROPHES, INVISIBLE, ZERO_WIDTH_SPACE, plain
from hpbgpu.text.segmenters import CJK_RUN, segmenter, unsegmented_language
from hpbgpu.text.tokens import combines

_WHOLE = (
    r"</?[a-zA-Z]\w{0,40}+>|&#?\w{1,40}+;|\[[A-Z]{1,40}+(?:,\d{1,4})?\]|(?:\p{L}\p{M}*+\.){2,9}"
)
_INSIDE_WORD = (
    rf"[-‐‑·׳״՛՜՞{APOSTROPHES}]|[{INVISIBLE}]++|(?<=\d)[.,:/٫٬](?=\d)"
    r'|(?<=\p{Hebrew})"(?=\p{Hebrew})'
)
_MARK = (
    r"([-.|*=#~+<>/])\1++(?!\p{M})|(?:\p{RI}{2}|.)[\p{M}\p{EMod}\U000e0020-\U000e007f]*+"
    r"(?:\u200d\p{So}?[\p{M}\p{EMod}]*+)*+"
)
_APOSTROPHE = re.compile(f"(?<=[^{APOSTROPHES}])[{APOSTROPHES}](?=.)")
_HYPHEN = re.compile(r"(?<=\w)(-)(?=\w)")
_LEAST_HYPHENATED = 3  # a word with a hyphen stays whole if it is seen this often
_MAY_BE_LETTERS = APOSTROPHES + "+=@^~`´:|!"
_LEAST_LETTER_SHARE = 0.02  # of all words
_LEAST_PARTNERS = 3  # different words that a clitic leans on
_LONGEST_ABBREVIATION = 5
_LONGEST_RUN = 1000  # characters that a segmenter gets at once
_ORDINAL = "0"  # stands for a number of one or two digits


@dataclass
class WordRules:
    """What one language's corpus shows about its words."""

    segmenter: str | None = None  # the extra that finds the words of Chinese or Japanese
    letters: str = ""  # marks that are letters here, as + is in Wixarika
    clitics: dict[str, int] = field(default_factory=dict)  # l' or 's, with their partners' number
    abbreviations: list[str] = field(default_factory=list)  # they keep their full stop
    zero_width: bool = False  # U+200B stands between words, as in Khmer
    # If given, other words are cut at their hyphens, so that the search can build new ones.
    hyphenated: list[str] | None = None


class Cutter:
    def __init__(self, rules: WordRules) -> None:
        self.rules, self._abbreviations = rules, frozenset(rules.abbreviations)
        self._hyphenated = frozenset(rules.hyphenated or ())
        self.cut = lru_cache(1 << 17)(self._cut)

    @cached_property
    def _piece(self) -> regex.Pattern[str]:
        extra = regex.escape(self.rules.letters)
        word = rf"[\w{extra}]++(?:(?:{_INSIDE_WORD})[\w{extra}]++)*+(?:-(?=,|$))?"
        return regex.compile(f"{_WHOLE}|{word}|{_MARK}", regex.DOTALL)

    def _cut(self, chunk: str, final: bool) -> tuple[str, ...]:
        """Pieces that add up to `chunk`. A full stop that is `final` in its line stands alone."""
        pieces, done = list[str](), 0
        for run in CJK_RUN.finditer(chunk) if self.rules.segmenter else ():
            pieces += self._pieces(chunk[done : run.start()])
            for start in range(0, len(run[0]), _LONGEST_RUN):
                text = run[0][start : start + _LONGEST_RUN]
                words = segmenter(str(self.rules.segmenter))(text)
                pieces += words if "".join(words) == text else [text]
            done = run.end()
        pieces += self._pieces(chunk[done:])
        cuts = [cut for cut in accumulate(map(len, pieces[:-1])) if not combines(chunk[cut])]
        pieces = [chunk[start:end] for start, end in pairwise([0, *cuts, len(chunk)])]
        if not final and pieces[1:][-1:] == ["."] and _stem(pieces[-2]) in self._abbreviations:
            pieces[-2:] = [pieces[-2] + "."]
        return tuple(pieces)

    def _pieces(self, text: str) -> list[str]:
        pieces = [found[0] for found in self._piece.finditer(text)]
        pieces = [part for piece in pieces for part in self._at_clitics(piece)]
        if "-" not in text or self.rules.hyphenated is None:
            return pieces
        return [part for piece in pieces for part in self._at_hyphens(piece)]

    def _at_hyphens(self, word: str) -> list[str]:
        return [word] if word.lower() in self._hyphenated else _HYPHEN.split(word)

    def _at_clitics(self, word: str) -> list[str]:
        clitics, cuts = self.rules.clitics, [0]
        places = [found.start() for found in _APOSTROPHE.finditer(word)] if clitics else []
        if not places:
            return [word]
        for place, end in pairwise([*places, len(word)]):
            before = clitics.get(plain(word[cuts[-1] : place + 1][-20:]).lower(), 0)
            after = clitics.get(plain(word[place:end]).lower(), 0)
            if before or after:
                cuts.append(place + (before > after))
        return [word[start:end] for start, end in pairwise([*cuts, len(word)]) if start < end]


def _stem(word: str) -> str:
    return _ORDINAL if word.isdecimal() and len(word) <= 2 else word


def learn_word_rules(lines: Sequence[str], source_words: Container[str] | None) -> WordRules:
    """From lines without their spans. A target gets the source's words, which it may copy."""
    chunks = Counter(chunk for line in lines for chunk in line.split())
    breaks = sum(line.count(ZERO_WIDTH_SPACE) for line in lines)
    rules = WordRules(unsegmented_language(lines), _letters(chunks))
    rules.zero_width = 5 * breaks > chunks.total()
    cutter, words = Cutter(WordRules(letters=rules.letters)), Counter[str]()
    for chunk, count in chunks.items():
        for piece in (chunk,) if chunk.isalnum() else cutter.cut(chunk, True):
            words[_stem(piece)] += count
    if not set(rules.letters) & set(APOSTROPHES):
        rules.clitics = _clitics(words)
    rules.abbreviations = _abbreviations(lines, words)
    if source_words is not None:
        common = (
            word for word, n in words.items() if n >= _LEAST_HYPHENATED or word in source_words
        )
        rules.hyphenated = sorted({word.lower() for word in common if _HYPHEN.search(word)})
    return rules


def _letters(chunks: Counter[str]) -> str:
    """A sign is a letter if many words have it inside. An apostrophe is one if many start with
    it and few end in it, so that it is no quote."""
    inside, first, last = Counter[str](), Counter[str](), Counter[str]()
    sign = regex.compile(f"[{regex.escape(_MAY_BE_LETTERS)}]")
    for chunk, count in chunks.items():
        for found in () if chunk.isalnum() else sign.finditer(chunk):
            before, after = chunk[: found.start()][-1:], chunk[found.end() : found.end() + 1]
            left, right = (
                each.isalpha() or bool(each and combines(each)) for each in (before, after)
            )
            if (left or right) and not CJK_RUN.match(before or after):
                (inside if left and right else last if left else first)[found[0]] += count
    least = max(_LEAST_LETTER_SHARE * chunks.total(), 20)

    def is_letter(mark: str) -> bool:
        if mark not in APOSTROPHES:
            return inside[mark] >= least
        return first[mark] >= max(least / 2, 4 * last[mark], inside[mark] / 4, 20)

    return "".join(filter(is_letter, _MAY_BE_LETTERS))


def _clitics(words: Iterable[str]) -> dict[str, int]:
    """The sides of an apostrophe that go with several words which also stand alone."""
    known, partners = {plain(word).lower() for word in words}, Counter[str]()
    for word in known:
        before, _, after = word.partition("'")
        if before and after:
            partners[before + "'"] += after in known
            partners["'" + after] += before in known
    return {side: count for side, count in sorted(partners.items()) if count >= _LEAST_PARTNERS}


def _abbreviations(lines: Sequence[str], words: Counter[str]) -> list[str]:
    """Short words that mostly have a full stop, and then mostly inside a line."""
    stopped = regex.compile(rf"(?<![\w.,-])(\w{{1,{_LONGEST_ABBREVIATION}}})\.(?=\s|$)")
    inside, last = Counter[str](), Counter[str]()
    for line in lines:
        for found in stopped.finditer(line) if "." in line else ():
            (inside if line[found.end() :][:9].strip() else last)[_stem(found[1])] += 1
    return sorted(
        word
        for word, count in inside.items()
        if count >= 2 and count > last[word] and (word == _ORDINAL or 3 * count >= 2 * words[word])
    )
