"""The `block` settings."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.core.schema import choice, number

VARIANTS = {"s0": "S0", "s1": "S1", "s1_or": "S1&OR"}  # as Tillmann (2004) calls them


@dataclass
class BlockSettings:
    variant: str = choice("s1_or", "s1", "s0")
    max_length: int = number(8, 1, 30)
    loose: bool = True
    min_count: int | str = number("auto", 1, words=["auto"])
    min_left_count: int = number(3, 0)
    floor: float = number(0.01, 1e-30, 1)
    lm: str = choice("full", "first_word")
    word_penalty: bool = True

    def least_count(self) -> int:
        if self.min_count == "auto":
            return 3 if self.variant == "s1_or" else 2
        return int(self.min_count)
