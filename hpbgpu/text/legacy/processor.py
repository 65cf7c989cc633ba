"""Moses's tokens, truecased, with spacing by fixed rules."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

from hpbgpu.core.arrays import require
from hpbgpu.core.parts import Part
from hpbgpu.text.legacy.casing import Casing, capitalised
from hpbgpu.text.legacy.tokenizer import Tokenizer
from hpbgpu.text.processing import TextProcessor
from hpbgpu.text.segmenters import BLEU_TOKENIZERS, SEGMENTERS, segmenter

SIDES = ("source", "target")


class _Side:
    def __init__(self, part: Part, name: str) -> None:
        meta, self._forms = part.meta[name], part.arrays[f"{name}_forms"]
        language, self.capitals = meta["language"], bool(meta["capitals"])
        require(bool(re.fullmatch("[a-z]*", language)), "the text part names no language")
        require(meta["segmenter"] in (None, *SEGMENTERS), "the text part names no known segmenter")
        self.tokenizer = Tokenizer(language, meta["segmenter"])

    @cached_property
    def casing(self) -> Casing:
        return Casing(self._forms.tobytes().decode(errors="replace").split())

    def tokens(self, line: str) -> list[str]:
        return self.casing.truecased(self.tokenizer.tokens(line))


class LegacyText(TextProcessor):
    def __init__(self, part: Part) -> None:
        self._part = part
        self._source, self._target = (_Side(part, name) for name in SIDES)
        self.bleu_tokenizer = BLEU_TOKENIZERS[self._target.tokenizer.segmented_by]

    def part(self) -> Part:
        return self._part

    def prepare(self) -> None:
        if language := self._source.tokenizer.segmented_by:
            segmenter(language)

    def source_tokens(self, line: str) -> list[str]:
        return self._source.tokens(line)

    def target_tokens(self, line: str) -> list[str]:
        return self._target.tokens(line)

    def target_text(self, tokens: Sequence[str]) -> str:
        tokenizer = self._target.tokenizer
        if self._target.capitals:
            tokens = capitalised(tokens, tokenizer.language)
        return tokenizer.spacing.text(tokens)

    def source_owners(self, line: str) -> list[int]:
        words = self._source.tokenizer.words(line)
        return [number for number, tokens in enumerate(words) for _ in tokens]

    def target_owners(self, tokens: Sequence[str]) -> list[int]:
        return list(accumulate(map(int, self._target.tokenizer.spacing.spaces(tokens))))
