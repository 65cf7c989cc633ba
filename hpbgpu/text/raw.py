"""`text=raw`: text as people write it goes in, and comes out."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

from hpbgpu.core.arrays import require
from hpbgpu.core.parts import Part
from hpbgpu.text.casing import Casing, capitalised, learn_casing
from hpbgpu.text.processing import TextProcessor
from hpbgpu.text.segmenters import SEGMENTERS, segmenter, unsegmented_language
from hpbgpu.text.tokenizer import Tokenizer
from hpbgpu.text.vocabulary import Vocabulary

SIDES = ("source", "target")
# sacreBLEU's own choice for Japanese needs a second MeCab and dictionary.
_BLEU_TOKENIZERS = {None: "13a", "zh": "zh", "ja": "char"}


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


class RawText(TextProcessor):
    def __init__(self, part: Part) -> None:
        self._part = part
        self._source, self._target = (_Side(part, name) for name in SIDES)
        self.bleu_tokenizer = _BLEU_TOKENIZERS[self._target.tokenizer.segmented_by]

    @classmethod
    def learn(cls, texts: Sequence[Sequence[str]], codes: Sequence[str]) -> RawText:
        """From the lines and the language code of the source, and then of the target."""
        part = Part(meta={"mode": "raw"})
        for name, lines, code in zip(SIDES, texts, codes, strict=True):
            language = re.split("[^a-z]", code.lower())[0]  # pt-BR is pt
            tokenizer = Tokenizer(language, unsegmented_language(lines))
            casing, capitals = learn_casing(map(tokenizer.tokens, lines))
            part.arrays[f"{name}_forms"] = Vocabulary(casing.forms).to_array()
            part.meta[name] = {
                "language": language,
                "segmenter": tokenizer.segmented_by,
                "capitals": capitals,
            }
        return cls(part)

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
