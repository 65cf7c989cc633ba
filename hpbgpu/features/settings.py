"""The settings of `system=syntax`, and of the features that it shares with `system=phrase`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from hpbgpu.core.schema import choice, number


@dataclass
class SyntaxSettings:
    samples: int = number(300, 0)


@dataclass
class FluencySettings:
    features: Any = "auto"  # all, none, or one or a list of words, tags and counts
    tagged_words: int = number(600_000, 1)  # of the training text, at most
    tag_order: int = number(4, 2, 10)
    count_order: int = number(3, 2, 10)
    normalise: str = choice("none", "fluency", "all")
