"""A line with each glossary term as one token, which offers the term's translations."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from hpbgpu.adapt.glossary import Glossary, Match
from hpbgpu.search.offers import SCORES, Offer, OfferingToken
from hpbgpu.text.morphology.reader import as_given, is_affix
from hpbgpu.text.processing import Characters, SourceLine, Span, TextProcessor
from hpbgpu.text.raw.scripts import is_unspaced
from hpbgpu.text.raw.spans import ORDERED_SLOTS, TERM
from hpbgpu.text.sentences import SPACE
from hpbgpu.text.subwords import usual_endings
from hpbgpu.text.tokens import JOINER, SPACER, bare
from hpbgpu.text.vocabulary import Vocabulary

# Of the commonest ending's words. A rarer ending more often makes another word, as -er does.
_SOURCE_ENDING_SHARE = 0.5
# Natural logs: for each place down the list, and for a bare term whose source has an ending.
_LATER_COST, _UNINFLECTED_COST = 0.1, 2.0
_SHORTEST_PART = 2  # of a word with hyphens: `e-mail` holds no term


class Marked(NamedTuple):
    line: SourceLine
    tokens: list[str]  # for the decoder
    spans: list[range]  # of `line.tokens`, that each of those stands for


class TermMarker:
    def __init__(self, text: TextProcessor, source: Vocabulary, target: Vocabulary) -> None:
        self._text, self._source, self._target = text, source, target
        self._by_character = isinstance(text.unsplit, Characters)

    def mark(self, glossary: Glossary, text: str, line: SourceLine) -> Marked:
        matches = self._matches(glossary, line)
        if spans := list(_protected_terms(text, line, matches)):
            line = self._text.read(text, spans)
            matches = self._matches(glossary, line)
        if any(not line.slots.keys().isdisjoint(range(*match[:2])) for match in matches):
            # They can't be forced, and must not hide the shorter terms inside them.
            matches = self._matches(glossary, line._replace(slots=dict.fromkeys(line.slots, "\0")))
        starting = {match.start: match for match in matches}
        tokens, ranges, place = list[str](), list[range](), 0
        while place < len(line.tokens):
            token = line.tokens[place]
            match = starting.get(place) or self._in_angles(glossary, bare(token), place)
            if match:
                some: list[str] = [self._token(match, text, line)]
            else:
                some = self._at_hyphens(glossary, token) if "-" in token else [token]
            tokens += some
            ranges += [range(place, place := match.end if match else place + 1)] * len(some)
        return Marked(line, tokens, ranges)

    def _in_angles(self, glossary: Glossary, word: str, place: int) -> Match | None:
        """`<file>`, as a program's help has it, is one token."""
        if word[:1] + word[-1:] != "<>" or not (found := glossary.find([word[1:-1]])):
            return None
        return Match(place, place + 1, [f"<{one or word[1:-1]}>" for one in found[0].translations])

    def _at_hyphens(self, glossary: Glossary, token: str) -> list[str]:
        """A word such as `design-time` is cut only if one of its parts is a term."""
        parts = bare(token).split("-")
        matches = glossary.find(parts, self._source_endings)
        if not matches or min(map(len, parts)) < _SHORTEST_PART:
            return [token]
        line = SourceLine(list(parts))
        for match in reversed(matches):
            parts[match.start : match.end] = [self._token(match, "", line)]
        return parts

    def _matches(self, glossary: Glossary, line: SourceLine) -> list[Match]:
        """Whole words are tried first, and then the subwords of those that are left."""
        tokens = line.spelled
        if self._by_character:
            return _by_character(glossary, tokens)
        if not line.origins:
            return glossary.find(tokens, self._source_endings)
        firsts = [bisect_left(line.origins, word) for word in range(len(line.unsplit) + 1)]
        words = [line.slots.get(at, word) for at, word in zip(firsts, line.unsplit, strict=False)]
        matches = [
            match._replace(start=firsts[match.start], end=firsts[match.end])
            for match in glossary.find(words, self._source_endings)
        ]
        if len(words) < len(tokens):
            tokens = ["\0" if is_affix(token) else as_given(token) for token in tokens]
            for start, end, *_ in matches:
                tokens[start:end] = "\0" * (end - start)
            matches += glossary.find(tokens)
        return sorted(matches)

    def _token(self, match: Match, text: str, line: SourceLine) -> OfferingToken:
        """It is spelt as the term's last token, which the networks read as context."""
        token, offers = line.tokens[match.end - 1], []
        start = line.starts[match.start] if line.starts else 0
        is_attached = bool(text[:start][-1:].strip())
        for rank, translation in enumerate(match.translations):
            words = self._target_tokens(translation or self._as_written(match, text, line))
            # `.NET` needs its sign, or it joins the word before it. After a bracket it needs none.
            if is_attached or bare(words[0])[:1].isalnum():
                words = words[0].lstrip(SPACER + JOINER) or words[0], *words[1:]
            forms = list(self._inflected(words)) if match.is_inflected else []
            for target in (words, *forms):
                cost = _LATER_COST * rank + _UNINFLECTED_COST * (bool(forms) and target is words)
                links = [(0, place) for place in range(len(target))]
                offers.append(Offer((token,), target, links, (-cost, 0.0) * (SCORES // 2)))
        return OfferingToken.of(token, offers, line.tokens[match.start : match.end])

    def _as_written(self, match: Match, text: str, line: SourceLine) -> str:
        first, last = match.start, match.end - 1
        words = list(map(as_given, line.tokens[first : last + 1]))
        if _are_whole_words(line.origins, match):
            if line.origins:
                words = list(line.unsplit[line.origins[first] : line.origins[last] + 1])
            if line.starts and (len(words) == 1 or not line.has_markup):
                return text[line.starts[first] : line.ends[last]]
        return self._text.target_text(words) if self._by_character else " ".join(map(bare, words))

    def _target_tokens(self, term: str) -> tuple[str, ...]:
        """As inside a sentence, where its capitals are its own."""
        before = len(self._text.target_tokens("x x")) - 1
        tokens = self._text.target_tokens(f"x {term}")[before:]
        if not tokens or any(self._text.kept_class(token) for token in tokens):
            return tuple(term.split())  # a slot would come out empty
        return tuple(tokens)

    def _inflected(self, words: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
        """Only forms that the training text has."""
        for ending in self._target_endings:
            if words[-1] + ending in self._target.ids:
                yield *words[:-1], words[-1] + ending

    @cached_property
    def _source_endings(self) -> list[str]:
        return _endings(self._source, _SOURCE_ENDING_SHARE)

    @cached_property
    def _target_endings(self) -> list[str]:
        return _endings(self._target)


def _endings(vocabulary: Vocabulary, *share: float) -> list[str]:
    words = {word.lower() for word in vocabulary.words if word.isalpha()}
    return sorted(usual_endings(words, *share) - {"-"})


def _are_whole_words(origins: Sequence[int], match: Match) -> bool:
    edges = (at for at in (match.start, match.end) if 0 < at < len(origins))
    return all(origins[at - 1] != origins[at] for at in edges)


def _protected_terms(text: str, line: SourceLine, matches: list[Match]) -> Iterator[Span]:
    """A term that holds a protected span, such as an identifier, becomes one span itself."""
    for start, end, translations, is_inflected in matches if line.slots else ():
        slots = [bare(line.tokens[at]) for at in range(start, end) if at in line.slots]
        if slots and translations[0] and not is_inflected and set(slots).isdisjoint(ORDERED_SLOTS):
            first, last = line.starts[start], line.ends[end - 1]
            if "<" not in text[first:last]:
                yield Span(first, last, TERM, translations[0])


def _by_character(glossary: Glossary, tokens: list[str]) -> list[Match]:
    """Where tokens are characters, letters that stand together are one word of a term."""
    starts = [
        at
        for at, token in enumerate(tokens)
        if not (at and _is_spaced_letter(token) and _is_spaced_letter(tokens[at - 1]))
    ]
    starts.append(len(tokens))
    words = ["".join(tokens[a:b]).replace(SPACE, "") for a, b in pairwise(starts)]
    return [m._replace(start=starts[m.start], end=starts[m.end]) for m in glossary.find(words)]


def _is_spaced_letter(token: str) -> bool:
    return token[0].isalnum() and not is_unspaced(token[0])
