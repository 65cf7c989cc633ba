"""The forms that a language's words take, and how it writes capitals."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from hpbgpu.text.raw.scripts import QUOTE_MARKS, is_stop, plain
from hpbgpu.text.raw.spans import SLOTS
from hpbgpu.text.tokens import is_word

# A line's case: all capitals; a capital for each word; and else that of its first letter.
UPPER, TITLE, CAPITAL, LOWER, CASELESS = "upper", "title", "capital", "lower", "caseless"

_NOUN_SHARE = 0.18  # German has about 0.3 of its words in capitals, and others under 0.1
_LONGEST_MINOR_WORD = 3  # a title leaves "of" and "the" as they are
_LEAST_CAPITALS = 6  # fewer may be acronyms
_GREEK_ACCENT = re.compile("(?<=[Α-Ω])(\u0308?)\u0301")
_ACCENTS = re.compile("[\u0300-\u036f]")
_BEFORE_LETTER = "'’ʻʼ+"


@dataclass
class CaseRules:
    """What one language's corpus shows about its capitals."""

    dotted: bool = False  # i has İ, and ı has I
    digraphs: list[str] = field(default_factory=list)  # capitalised as one letter, as Dutch ij
    passed_over: list[str] = field(default_factory=list)  # as 's is in 's Nachts
    first: bool = False  # a line starts with a capital
    later: bool = False  # so do its later sentences
    nouns: bool = False  # a capital inside a sentence need not mark a name
    inside: int = 0  # how many of the forms were seen where their case is their own


def line_case(pieces: Sequence[str]) -> str:
    first = next(filter(is_word, pieces), "")
    letter = "" if first in SLOTS else first.lstrip(_BEFORE_LETTER)[:1]
    if letter.islower():
        return LOWER
    words = [
        piece for piece in pieces if piece.isalnum() or (piece not in SLOTS and is_word(piece))
    ]
    text = "".join(words).replace("ß", "")
    if len(words) > 1 and text.isupper() and sum(map(str.isupper, text)) >= _LEAST_CAPITALS:
        return UPPER
    if not letter.istitle():
        return CASELESS
    if is_stop(pieces[-1]):
        return CAPITAL
    major = [word for word in words[1:] if len(word) > _LONGEST_MINOR_WORD or word[0].isupper()]
    is_title = major and not any(word[0].islower() for word in major)
    return TITLE if is_title else CAPITAL


class Casing:
    """`forms` are the corpus's tokens. Those seen inside a sentence come first, by frequency."""

    def __init__(self, rules: CaseRules, forms: Sequence[str]) -> None:
        self.rules, self.forms = rules, forms

    @cached_property
    def known(self) -> frozenset[str]:
        return frozenset(self.forms)

    @cached_property
    def only_first(self) -> frozenset[str]:
        return frozenset(self.forms[self.rules.inside :])

    @cached_property
    def _by_lower(self) -> dict[str, str]:
        return self._commonest(self.lower)

    @cached_property
    def _by_upper(self) -> dict[str, str]:
        return self._commonest(self.upper)

    @cached_property
    def _by_unaccented(self) -> dict[str, str]:
        return self._commonest(lambda form: _unaccented(self.upper(form)))

    @cached_property
    def _by_plain(self) -> dict[str, str]:
        return {plain(form): form for form in reversed(self.forms)}

    def _commonest(self, key: Callable[[str], str]) -> dict[str, str]:
        """`key` gets all the forms as lines of one text, as the first translation waits for it."""
        forms = self.forms[::-1]
        return dict(zip(key("\n".join(forms)).split("\n"), forms, strict=False))

    def lower(self, word: str) -> str:
        return (word.replace("I", "ı") if self.rules.dotted else word).replace("İ", "i").lower()

    def upper(self, word: str) -> str:
        capitals = (word.replace("i", "İ") if self.rules.dotted else word).upper()
        if capitals.isascii():
            return capitals
        parts = _GREEK_ACCENT.sub(r"\1", unicodedata.normalize("NFD", capitals))
        return unicodedata.normalize("NFC", parts)

    def capital(self, word: str) -> str:
        """As it starts a sentence. `iPhone`, `3d` and `<s>` stay as they are."""
        start = len(word) - len(word.lstrip(_BEFORE_LETTER))
        if not word.islower() or not word[start : start + 1].islower():
            return word
        end = start + 1 + (word[start : start + 2] in self.rules.digraphs)
        letters = word[start:end]
        is_special = len(letters) > 1 or letters == "i"
        return word[:start] + (self.upper(letters) if is_special else letters.title()) + word[end:]

    def usual(self, word: str) -> str:
        """Its commonest form in any case, or the word itself."""
        if found := self._by_lower.get(self.lower(word)):
            return found
        if word.replace("ß", "").isupper():  # capitals lose ß, and in some languages accents
            capitals = self.upper(word)
            return self._by_upper.get(capitals) or self._by_unaccented.get(capitals, word)
        return word

    def as_typeset(self, piece: str) -> str:
        """Its commonest form with any style of quotes, ligatures or width."""
        if piece in QUOTE_MARKS:  # only a straight one can both open and close
            return plain(piece) if plain(piece) in self.known else piece
        return self._by_plain.get(plain(piece), piece)

    def first_words(self, pieces: Sequence[str]) -> Iterator[tuple[int, int]]:
        """For each sentence, the place of the stop before it (or -1) and of its first word."""
        stop: int | None = -1
        for place, piece in enumerate(pieces):
            if piece.isalnum() or is_word(piece):
                if stop is not None and piece not in self.rules.passed_over:
                    yield stop, place
                    stop = None
            elif stop != -1 and is_stop(piece):
                stop = place
            elif stop != -1 and piece in (",", ";", ":"):
                stop = None


def _unaccented(word: str) -> str:
    return word if word.isascii() else _ACCENTS.sub("", unicodedata.normalize("NFD", word))


def learn_casing(lines: Iterable[Sequence[str]], may_be_dotted: Callable[[], bool]) -> Casing:
    """From each line's pieces. `may_be_dotted` decides if the text has no I of any kind."""
    blank = Casing(CaseRules(), [])
    inside, styled, first, later = (Counter[str]() for _ in range(4))
    openings = Counter[tuple[str, str]]()
    for pieces in lines:
        case, places = line_case(pieces), [place for _, place in blank.first_words(pieces)]
        counts = styled if case in (UPPER, TITLE) else inside
        counts.update(pieces)
        for number, place in enumerate(places):
            counts[pieces[place]] -= 1
            (later if number else first)[pieces[place]] += 1
            if len(pieces[place]) <= 2 and pieces[place].islower() and place + 1 < len(pieces):
                openings[pieces[place], pieces[place + 1]] += 1
    starts, inside = first + later, +inside
    rules = CaseRules(_is_dotted(inside + starts + styled, may_be_dotted))
    casing = Casing(rules, [])
    rules.passed_over = _passed_over(openings, inside, casing)
    for (word, after), count in openings.items():
        if word in rules.passed_over:
            inside.subtract({after: count})
            inside[word] += count
            (first if word in first else later).update({after: count, word: -count})
    starts, inside = +(first + later), +inside
    rules.digraphs = _digraphs(starts, inside)
    rules.first, rules.later = _capital_share(first) > 0.5, _capital_share(later or first) > 0.5
    rules.nouns = inside.total() > 200 and _capital_share(inside) > _NOUN_SHARE

    forms = [form for form, _ in inside.most_common() if form not in SLOTS]
    rules.inside, seen = len(forms), set(map(casing.lower, forms))
    capitals, others = set(map(casing.upper, forms)), starts + styled
    # A word that has been seen in small letters owes its capital to its place.
    for form in sorted(others, key=lambda w: (w.isupper(), -others[w] * (1 + 9 * w.islower()))):
        if casing.lower(form) not in seen and form not in capitals and form not in SLOTS:
            forms.append(form)
            seen.add(casing.lower(form))
    return Casing(rules, forms)


def _capital_share(words: Counter[str]) -> float:
    initials = Counter[str]()
    for word, count in words.items():
        initials[word.lstrip(_BEFORE_LETTER)[:1]] += count
    capitals = sum(count for letter, count in initials.items() if letter.isupper())
    return capitals / max(
        capitals + sum(n for letter, n in initials.items() if letter.islower()), 1
    )


def _is_dotted(words: Counter[str], may_be_dotted: Callable[[], bool]) -> bool:
    if 100 * sum(n for word, n in words.items() if "ı" in word or "İ" in word) > words.total():
        return True
    return not any(word[0] == "I" for word in words) and may_be_dotted()


def _passed_over(
    openings: Counter[tuple[str, str]], inside: Counter[str], casing: Casing
) -> list[str]:
    """Short words that stay small at a sentence's start, where the next word takes the capital."""
    votes = Counter[str]()
    for (word, after), count in openings.items():
        if after.islower():
            votes[word] -= count
        elif after.istitle() and inside[casing.lower(after)] and inside[after] <= 2 * count:
            votes[word] += count
    return sorted(word for word, vote in votes.items() if vote > 1)


def _digraphs(starts: Counter[str], inside: Counter[str]) -> list[str]:
    votes = Counter[str]()
    for word, count in starts.items():
        is_capitalised = word[0].isupper() and word[2:].islower() and word[:2].isalpha()
        if is_capitalised and (word[1].islower() or word.lower() in inside):
            votes[word[:2].lower()] += count if word[1].isupper() else -count
    return sorted(letters for letters, vote in votes.items() if vote > 1)
