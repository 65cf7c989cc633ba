"""The processor of `text=raw`."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from hpbgpu.core.arrays import require
from hpbgpu.core.parts import Part
from hpbgpu.text.processing import SourceLine, Span, TextProcessor, Written, words_at
from hpbgpu.text.raw.casing import LOWER, UPPER, CaseRules, Casing, line_case
from hpbgpu.text.raw.draft import Draft
from hpbgpu.text.raw.pairs import PAIRED_MARKS, mend_pairs
from hpbgpu.text.raw.quote_styles import restyle
from hpbgpu.text.raw.scripts import CLOSING_BRACKETS, OPENING_BRACKETS, is_stop
from hpbgpu.text.raw.side import Pieces, Scanner, Side
from hpbgpu.text.raw.slots import fill_slots
from hpbgpu.text.raw.source_case import NameRules, truecased
from hpbgpu.text.raw.spacing import Spacing, SpacingRules
from hpbgpu.text.raw.spans import FREE_SLOTS, ORDERED_SLOTS, PATTERNS, SpanFinder
from hpbgpu.text.raw.starts import clues, takes_capital
from hpbgpu.text.raw.words import Cutter, WordRules
from hpbgpu.text.raw.writing import Style, written
from hpbgpu.text.segmenters import BLEU_TOKENIZERS, SEGMENTERS, segmenter
from hpbgpu.text.tokens import bare

_SLOT_CLASSES = {slot: number for number, slot in enumerate(ORDERED_SLOTS, 1)} | {
    slot: -number for number, slot in enumerate(FREE_SLOTS, 1)
}
_BRACKET_CLASSES = {mark: 10 + kind for mark, kind in OPENING_BRACKETS.items()} | {
    mark: 20 + kind for mark, kind in CLOSING_BRACKETS.items()
}


@dataclass(frozen=True)
class _Layout:
    """All of a source line that its tokens lack."""

    pieces: Pieces
    tokens: list[str]  # one a piece, before any splitting
    case: str
    shouted: frozenset[int]


class RawText(TextProcessor):
    """Its part has what `learning.py` found."""

    keeps_tokens = True

    def __init__(self, part: Part) -> None:
        self._part, meta = part, part.meta
        protect = meta["protect"]
        require(set(protect["patterns"]) <= set(PATTERNS), "the text part names an unknown pattern")
        finder = SpanFinder(protect["patterns"], protect["lists"], protect["pattern"])
        self._pairs, self._names = bool(protect["pairs"]), NameRules(**meta["names"])
        self._starts, self._closers = dict(meta["starts"]), dict(meta["closers"])
        self._styles = dict(meta.get("quote_styles", {}))
        require(all(len(style) == 2 for style in self._styles), "a style of quotes is no pair")
        self._follows_upper = bool(meta["follows_upper"])
        self._classes = _SLOT_CLASSES | (_BRACKET_CLASSES if self._pairs else {})
        self.source, self.target = (_side(part, name, finder) for name in ("source", "target"))
        self.bleu_tokenizer = BLEU_TOKENIZERS[self.target.scanner.cutter.rules.segmenter]

    def __reduce__(self) -> tuple[type, tuple[Part]]:
        return RawText, (self._part,)

    def part(self) -> Part:
        return self._part

    def prepare(self) -> None:
        if language := self.source.scanner.cutter.rules.segmenter:
            segmenter(language)

    def kept_class(self, token: str) -> int:
        return self._classes.get(bare(token), 0)

    def read(self, line: str, spans: Sequence[Span] = ()) -> SourceLine:
        pieces = self.source.scanner.scan(line, spans)
        texts, case, shouted, names = truecased(pieces.texts, self.source.casing, self._names)
        tokens = self.source.spacing.signed(texts, pieces.gaps, spacers=False)
        is_marked = pieces.slots or pieces.tags or pieces.key or shouted
        return SourceLine(
            tokens,
            pieces.starts,
            {place: span.text for place, span in pieces.slots.items()},
            names,
            _Layout(pieces, tokens, case, frozenset(shouted)),
            bool(is_marked) or not PAIRED_MARKS.isdisjoint(texts),
            bool(pieces.tags),
            ends=pieces.ends,
        )

    def write(
        self, tokens: Sequence[str], source: SourceLine, links: Iterable[tuple[int, int]] = ()
    ) -> Written:
        layout, draft = source.layout, Draft(tokens, _by_piece(source, links))
        if layout is None:  # a lattice
            return written(draft, len(tokens), Pieces(), self.target, self._usual_style)
        fill_slots(draft, layout.pieces.slots)
        if self._pairs and not PAIRED_MARKS.isdisjoint([word.text for word in draft.words]):
            mend_pairs(draft, layout.tokens, self._closers)
            if self._styles:
                restyle(draft, layout.pieces.spelled, layout.tokens, self._styles)
        upper = layout.case == UPPER and self._follows_upper
        later = not self._runs_on(layout.pieces.texts)
        style = Style(lambda word: self._first_word(word, layout), upper, layout.shouted, later)
        return written(draft, len(tokens), layout.pieces, self.target, style)

    def source_tokens(self, line: str) -> list[str]:
        return self.read(line).tokens

    def target_tokens(self, line: str) -> list[str]:
        return self.target.target_tokens(self.target.scanner.scan(line))

    def target_text(self, tokens: Sequence[str]) -> str:
        return self._written_alone(tokens).text

    def source_text(self, tokens: Sequence[str]) -> str:
        style = Style(self.source.casing.capital if self.source.casing.rules.first else str)
        return written(Draft(tokens, ()), len(tokens), Pieces(), self.source, style).text

    def source_owners(self, line: str) -> list[int]:
        return words_at(line, self.read(line).starts)

    def target_owners(self, tokens: Sequence[str]) -> list[int]:
        return words_at(*self._written_alone(tokens))

    def _written_alone(self, tokens: Sequence[str]) -> Written:
        return written(Draft(tokens, ()), len(tokens), Pieces(), self.target, self._usual_style)

    def round_trip(self, line: str) -> str:
        """A target line, written from its tokens as if its source had its spans and its case."""
        pieces, casing = self.target.scanner.scan(line), self.target.casing
        tokens = self.target.target_tokens(pieces)
        draft = Draft(tokens, ((place, place) for place in range(len(tokens))))
        fill_slots(draft, pieces.slots)
        first = next((pieces.texts[place] for _, place in casing.first_words(pieces.texts)), "")
        recase = casing.capital if casing.capital(first) == first else str
        style = Style(recase, line_case(pieces.texts) == UPPER)
        return written(draft, len(tokens), pieces, self.target, style).text

    @cached_property
    def _usual_style(self) -> Style:
        return Style(self.target.casing.capital if self.target.casing.rules.first else str)

    def _runs_on(self, source: Sequence[str]) -> bool:
        """Whether it has small letters after all its stops, in a language that mostly has not."""
        casing = self.source.casing
        if not casing.rules.later or not any(map(is_stop, source[:-1])):
            return False
        later = [source[place] for stop, place in casing.first_words(source) if stop >= 0]
        return bool(later) and all(map(str.islower, later))

    def _first_word(self, word: str, layout: _Layout) -> str:
        casing = self.target.casing
        keys = clues(layout.case, layout.pieces.spelled, word)
        if takes_capital(self._starts, keys, casing.rules.first):
            return casing.capital(word)
        if layout.case != LOWER or casing.rules.nouns or word not in casing.only_first:
            return word
        # Training saw it only at the start of sentences, so its capital is not its own.
        is_plain = word == casing.capital(casing.lower(word)) and word not in layout.tokens
        return casing.lower(word) if is_plain else word


def _by_piece(source: SourceLine, links: Iterable[tuple[int, int]]) -> Iterable[tuple[int, int]]:
    """Links count tokens, and a word that was split is several."""
    if source.layout is None:
        return ()
    starts = source.layout.pieces.starts
    if len(starts) == len(source.starts):
        return links
    return dict.fromkeys((bisect_left(starts, source.starts[s]), t) for s, t in links)


def _side(part: Part, name: str, finder: SpanFinder) -> Side:
    meta: dict[str, Any] = part.meta[name]
    words = WordRules(**meta["words"])
    require(words.segmenter in (None, *SEGMENTERS), "the text part names no known segmenter")
    forms = part.arrays[f"{name}_forms"].tobytes().decode(errors="replace").split("\n")[:-1]
    return Side(
        Scanner(finder, Cutter(words), name == "source"),
        Spacing(SpacingRules(**meta["spacing"])),
        Casing(CaseRules(**meta["case"]), forms),
    )
