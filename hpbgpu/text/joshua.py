"""Joshua's escapes. It takes input with or without them, and prints words without."""

from __future__ import annotations

from hpbgpu.core.parts import Part
from hpbgpu.text.processing import TextProcessor


def unescape(text: str) -> str:
    return text.replace("-lsb-", "[").replace("-rsb-", "]").replace("-pipe-", "|")


class JoshuaText(TextProcessor):
    def part(self) -> Part:
        return Part(meta={"mode": "tokenized", "escapes": "joshua"})

    def source_tokens(self, line: str) -> list[str]:
        return unescape(line).split()

    def reference_text(self, line: str) -> str:
        return unescape(line)
