"""From a user's lines to tokens, and back. A model carries its processor."""

from __future__ import annotations

from collections.abc import Sequence

from hpbgpu.core.parts import Part


class TextProcessor:
    """`text=tokenized`: the tokens are as the user gives them."""

    bleu_tokenizer = "none"  # sacreBLEU's name

    def source_tokens(self, line: str) -> list[str]:
        return line.split()

    def target_tokens(self, line: str) -> list[str]:
        return line.split()

    def target_text(self, tokens: Sequence[str]) -> str:
        return " ".join(tokens)


def load_processor(part: Part | None) -> TextProcessor:
    """The processor that a model's `text` part describes."""
    return TextProcessor()
