"""From word ids to what a score counts: chrF++'s characters and words, and BLEU's tokens.

Writing out every hypothesis would take longer than finding it. So the text processor writes each
distinct token once, between two plain words, and arrays join the results. That lacks only what
depends on a whole line, such as a sentence's first capital and its tags.
"""

from __future__ import annotations

import string
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of
from hpbgpu.core.hashing import mix
from hpbgpu.core.jit import inline, kernel
from hpbgpu.text.processing import Characters, SourceLine, TextProcessor
from hpbgpu.text.tokens import bare

_SPACE, _ZERO = ord(" "), ord("0")
_IS_MARK = np.isin(np.arange(128), list(string.punctuation.encode()))


class Spelled(NamedTuple):
    """One row a text. The values are int64."""

    characters: Ragged  # code points, with no spaces
    words: Ragged  # hashes

    @classmethod
    def of(cls, text: Ragged) -> Spelled:
        """From what `Speller.written` gives."""
        letters = text.values != _SPACE
        characters = text.values[letters].astype(np.int64)
        words = Ragged(np.empty_like(characters), np.zeros_like(text.offsets))
        _find_words(text, _IS_MARK, words)
        return cls(
            Ragged(characters, offsets_of(letters)[text.offsets]),
            Ragged(words.values[: words.offsets[-1]], words.offsets),
        )


def scoring_tokenizer(text: TextProcessor) -> str | None:
    """sacreBLEU's name for what cuts the output anew, or None if tuning counts the model's tokens.

    `text=chars` keeps its own, as BLEU over characters would be blind to its spaces.
    """
    is_own = text.bleu_tokenizer == "none" or isinstance(text.unsplit, Characters)
    return None if is_own else text.bleu_tokenizer


class Speller:
    """Threads may share one. With the `sources`, it can write the text of their protected spans."""

    def __init__(
        self, text: TextProcessor, words: Sequence[str], sources: Sequence[SourceLine] = ()
    ) -> None:
        self._text, self._words = text, words
        self.tokenizer = scoring_tokenizer(text)
        self._written = lru_cache(2**17)(self._write)
        spans: dict[str, list[list[int]]] = {}
        texts: list[str] = []
        for sentence, line in enumerate(sources):
            for place, span in sorted(line.slots.items()):
                if (slot := bare(line.tokens[place])) not in spans:
                    spans[slot] = [[] for _ in sources]
                spans[slot][sentence].append(len(texts))
                texts.append(" ".join(span.split()) or " ")
        self._span_forms = _forms(texts)
        # By slot, each sentence's spans in their order.
        self._spans = {slot: Ragged.from_rows(rows) for slot, rows in spans.items()}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_written": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _written=lru_cache(2**17)(self._write))

    def __call__(self, texts: Ragged, copies: Sequence[str] = ()) -> Spelled:
        return Spelled.of(self.written(texts, copies=copies))

    def written(
        self, texts: Ragged, sentences: Array | None = None, copies: Sequence[str] = ()
    ) -> Ragged:
        """int32 code points. Ids past the vocabulary index `copies`.

        With each text's sentence, its nth slot of a kind gets the source's nth span of that kind.
        """
        used, known = np.bincount(texts.values) > 0, len(self._words)
        tokens = (np.cumsum(used) - 1)[texts.values]
        written = [
            self._written(self._words[word] if word < known else copies[word - known])
            for word in np.flatnonzero(used).tolist()
        ]
        before, after = np.array([each[1:] for each in written], np.bool_).reshape(-1, 2).T
        is_spaced = after[tokens] & np.roll(before[tokens], -1)
        forms = [each[0] for each in written]
        for slot, spans in self._spans.items():
            if sentences is None:
                break
            places = np.flatnonzero(np.isin(tokens, [n for n, f in enumerate(forms) if f == slot]))
            owners = np.searchsorted(texts.offsets, places, side="right") - 1
            rank, sentence = np.arange(len(places)) - owners.searchsorted(owners), sentences[owners]
            given = rank < spans.lengths[sentence]
            chosen = spans.values[(spans.offsets[sentence] + rank)[given]]
            tokens[places[given]] = len(forms) + chosen
        joined = Ragged.concatenate([_forms(forms), self._span_forms]).take(2 * tokens + is_spaced)
        return Ragged(joined.values, joined.offsets[texts.offsets])

    def _write(self, token: str) -> tuple[str, bool, bool]:
        """Its text, and whether it allows a space before it and after it."""
        text = self._text.target_text(["x", token, "x"])[1:-1] if token else " "
        inner = " ".join(text.split()) or (text[:1] and " ")  # a token may stand for a space
        return inner, text[:1].isspace(), text[-1:].isspace()


def _forms(texts: Sequence[str]) -> Ragged:
    """Rows 2n and 2n + 1 are text n, without and with a space after it."""
    forms = [text + space for text in texts for space in ("", " ")]
    points = np.frombuffer("".join(forms).encode("utf-32-le", "surrogatepass"), "<u4")
    return Ragged.from_lengths(points.astype(np.int32), np.array(list(map(len, forms)), np.int64))


def characters(text: Ragged) -> Array:
    """How many each written text has, spaces apart."""
    return np.diff(offsets_of(text.values != _SPACE)[text.offsets])


def scored_tokens(text: Ragged, tokenizer: str) -> Ragged:
    """int32 hashes of the tokens that sacreBLEU's `tokenizer` cuts written text into."""
    counts = np.bincount(text.values)
    alone, used = np.zeros(len(counts), np.uint8), np.flatnonzero(counts)
    alone[used] = [_stands_alone(tokenizer, point) for point in used.tolist()]
    tokens = Ragged(np.empty_like(text.values), np.zeros_like(text.offsets))
    _find_tokens(text, alone, tokens)
    return Ragged(tokens.values[: tokens.offsets[-1]], tokens.offsets)


@cache
def _stands_alone(tokenizer: str, point: int) -> int:
    """Bit (a digit is before it) + 2 * (one is after it) says that the character is a token there.

    Nothing else decides that in these tokenisers, so we ask them and repeat none of their rules.
    """
    probes = (f"{left}{chr(point)}{right}" for right in "a0" for left in "a0")
    counts = (len(_tokenizer(tokenizer)(probe).split()) for probe in probes)
    return sum((count == 3) << bit for bit, count in enumerate(counts))


@cache
def _tokenizer(name: str) -> Any:
    from sacrebleu.metrics import BLEU

    return BLEU(tokenize=name).tokenizer


@inline
def _hash(characters: Array) -> int:
    key = -1
    for character in characters:
        key = mix(key, character)
    return key


@kernel
def _find_words(text: Ragged, is_mark: Array, words: Ragged) -> None:
    """As in sacreBLEU, one ASCII mark is cut off a word: from its end, or else from its start."""
    count = 0
    for row in range(len(text.offsets) - 1):
        start, stop = text.offsets[row], text.offsets[row + 1]
        for end in range(start, stop + 1):
            if end < stop and text.values[end] != _SPACE:
                continue
            word, start, cut = text.values[start:end], end + 1, 0
            if len(word) > 1 and word[-1] < len(is_mark) and is_mark[word[-1]]:
                cut = len(word) - 1
            elif len(word) > 1 and word[0] < len(is_mark) and is_mark[word[0]]:
                cut = 1
            for piece in (word[:cut], word[cut:]):
                if len(piece):
                    words.values[count] = _hash(piece)
                    count += 1
        words.offsets[row + 1] = count


@inline
def _is_digit(line: Array, place: int) -> int:
    return 1 if 0 <= place < len(line) and _ZERO <= line[place] < _ZERO + 10 else 0


@kernel
def _find_tokens(text: Ragged, alone: Array, tokens: Ragged) -> None:
    count = 0
    for row in range(len(text.offsets) - 1):
        line, is_open, key = text.values[text.offsets[row] : text.offsets[row + 1]], False, -1
        for place in range(len(line)):
            if line[place] == _SPACE:
                is_open = False
                continue
            context = _is_digit(line, place - 1) + 2 * _is_digit(line, place + 1)
            is_alone = alone[line[place]] >> context & 1 == 1
            if is_alone or not is_open:
                count, key = count + 1, -1
            key, is_open = mix(key, line[place]), not is_alone
            tokens.values[count - 1] = key >> 33 & 0x7FFFFFFF
        tokens.offsets[row + 1] = count
