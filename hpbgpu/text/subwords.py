"""Rare and unknown source words as sequences of known ones.

One method covers compounds, inflection and over-long Chinese segments, and knows no language:
a word is cut into the pieces that are likeliest under the training text's word frequencies.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np

from hpbgpu.core.arrays import check_array
from hpbgpu.core.parts import Part
from hpbgpu.text.morphology.letters import is_spelled
from hpbgpu.text.morphology.reader import WordReader
from hpbgpu.text.processing import SourceLine, Span, TextProcessor, Written
from hpbgpu.text.processors import load_processor
from hpbgpu.text.tokens import is_word
from hpbgpu.text.vocabulary import RESERVED, Vocabulary

# In letters. An ideograph is a morpheme, so it counts as a whole stem.
_SHORTEST_PIECE, _SHORTEST_STEM, _LONGEST_ENDING = 4, 5, 2
_USUAL_SHARE = 0.1  # of the commonest ending's words
_LETTER_COST = 3.0  # natural logs, for each letter that is left out or added


class Splitter:
    """`counts` has the words that may be pieces. With `inflect`, a piece may stand for a word
    with another ending, and so may a whole word."""

    def __init__(self, counts: Mapping[str, int], inflect: bool) -> None:
        folded = {word: word.lower() for word in counts if is_spelled(word)}
        self._inflect, self._endings = inflect, usual_endings(set(folded.values()))
        total = math.log(max(sum(counts.values()), 1))
        # By folded spelling: the cost of reading it as a known word, and that word.
        self._readings: dict[str, tuple[float, str]] = {}
        for word, text in folded.items():
            if _letters(text) >= _SHORTEST_PIECE:
                for stem in self._stems(text, _SHORTEST_STEM) if inflect else [text]:
                    cost = total - math.log(counts[word]) + _LETTER_COST * (len(text) - len(stem))
                    self._readings[stem] = min(self._readings.get(stem, (cost, word)), (cost, word))

    def pieces(self, word: str) -> tuple[str, ...]:
        """The word itself, if it can't be read as known ones."""
        if not is_spelled(word):
            return (word,)
        text = word.lower()
        best: dict[int, tuple[float, tuple[str, ...]]] = {0: (0.0, ())}
        for start in range(len(text)):
            if start not in best:
                continue
            cost, before = best[start]
            for end in range(start + 1, len(text) + 1):
                alone = start == 0 and end == len(text)
                for more, piece in self._read(text[start:end], alone):
                    found = cost + more, (*before, piece)
                    best[end] = min(best.get(end, found), found)
        return best[len(text)][1] if len(text) in best else (word,)

    def _read(self, text: str, alone: bool) -> Iterator[tuple[float, str]]:
        """Letters after a piece may link it to the next, as the *s* of *Arbeitszeit* does."""
        if alone and not self._inflect:
            return
        for stem in self._stems(text, _SHORTEST_STEM if alone else _SHORTEST_PIECE):
            if stem in self._readings:
                cost, word = self._readings[stem]
                yield cost + _LETTER_COST * (len(text) - len(stem)), word

    def _stems(self, text: str, shortest: int) -> Iterator[str]:
        """The text, and the text less each ending."""
        yield text
        for cut in range(1, _LONGEST_ENDING + 1):
            if text[-cut:] in self._endings and _letters(text[:-cut]) >= shortest:
                yield text[:-cut]


def usual_endings(words: set[str], share: float = _USUAL_SHARE) -> set[str]:
    """What often makes one word of another. With any ending, a name would pass for a word."""
    found = Counter(
        word[-cut:]
        for cut in range(1, _LONGEST_ENDING + 1)
        for word in words
        if word[:-cut] in words
        and _letters(word[:-cut]) >= _SHORTEST_PIECE
        and _letters(word[-cut:]) == cut
    )
    least = max(2, share * max(found.values(), default=0))
    return {"-", *(ending for ending, count in found.items() if count >= least)}


def _letters(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum("\u3400" <= sign <= "\u9fff" or sign >= "\U00020000" for sign in text)
    return len(text) + (_SHORTEST_STEM - 1) * wide


class SplitSource(TextProcessor):
    """Another processor, whose unknown source tokens are split.

    The part has the training text's `words` and their `counts`. A count of 0 marks a word of the
    target language: it is most likely a name, so it stays whole and is copied. Its other arrays,
    if it has any, are for the `WordReader`.
    """

    def __init__(self, inner: TextProcessor, part: Part) -> None:
        self._inner, self.subwords = inner, part
        self._known = Vocabulary.from_array(part.arrays["words"])
        counts = part.arrays["counts"]
        check_array("word counts", counts, np.int64, (len(self._known),), (0, 2**62))
        self.bleu_tokenizer, self.keeps_tokens = inner.bleu_tokenizer, inner.keeps_tokens
        reader = WordReader(part, self._known, lambda word: self._splitter.pieces(word))
        self._read = lru_cache(2**14)(reader.read)

    def __reduce__(self) -> tuple[type, tuple[TextProcessor, Part]]:
        return SplitSource, (self._inner, self.subwords)

    @cached_property
    def _splitter(self) -> Splitter:
        counts = self.subwords.arrays["counts"][RESERVED:].tolist()
        pairs = zip(self._known.words[RESERVED:], counts, strict=True)
        return Splitter({word: count for word, count in pairs if count}, inflect=True)

    def _pieces(self, line: SourceLine) -> list[tuple[str, ...]]:
        known, tokens = self._known.ids, line.tokens
        return [
            (token,)
            if token in known
            else self._read(token, line.names.get(at), not (at and is_word(tokens[at - 1])))
            for at, token in enumerate(tokens)
        ]

    def read(self, line: str, spans: Sequence[Span] = ()) -> SourceLine:
        whole = self._inner.read(line, spans)
        pieces = self._pieces(whole)
        origins = [place for place, some in enumerate(pieces) for _ in some]
        return whole._replace(
            tokens=[piece for some in pieces for piece in some],
            starts=[whole.starts[place] for place in origins] if whole.starts else (),
            ends=[whole.ends[place] for place in origins] if whole.ends else (),
            slots={new: whole.slots[old] for new, old in enumerate(origins) if old in whole.slots},
            names={},
            unsplit=whole.tokens,
            origins=origins,
        )

    def write(
        self, tokens: Sequence[str], source: SourceLine, links: Iterable[tuple[int, int]] = ()
    ) -> Written:
        return self._inner.write(tokens, source, links)

    def source_tokens(self, line: str) -> list[str]:
        return self.read(line).tokens

    def source_text(self, tokens: Sequence[str]) -> str:
        words = (getattr(token, "word", token) for token in tokens)
        return self._inner.source_text(list(filter(None, words)))

    def source_owners(self, line: str) -> list[int]:
        split = self._pieces(self._inner.read(line))
        pairs = zip(self._inner.source_owners(line), split, strict=True)
        return [owner for owner, pieces in pairs for _ in pieces]

    @property
    def unsplit(self) -> TextProcessor:
        return self._inner

    def kept_class(self, token: str) -> int:
        return self._inner.kept_class(token)

    def part(self) -> Part | None:
        return self._inner.part()

    def prepare(self) -> None:
        self._inner.prepare()

    def target_tokens(self, line: str) -> list[str]:
        return self._inner.target_tokens(line)

    def target_text(self, tokens: Sequence[str]) -> str:
        return self._inner.target_text(tokens)

    def reference_text(self, line: str) -> str:
        return self._inner.reference_text(line)

    def target_owners(self, tokens: Sequence[str]) -> list[int]:
        return self._inner.target_owners(tokens)


def with_splitting(parts: Mapping[str, Part]) -> TextProcessor:
    """The processor of a model with these parts."""
    plain = load_processor(parts.get("text"))
    return SplitSource(plain, parts["subwords"]) if "subwords" in parts else plain
