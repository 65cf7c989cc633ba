"""The `align` settings."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.core.schema import choice, number


@dataclass
class AlignSettings:
    method: str = choice("eflomal", "fast_align")
    samplers: int = number(
        2, 1, 16
    )  # a lone one starts from the diagonal, and tends to stay near it
    seed: int = number(1, 0, 2**31 - 1)
    block_words: int = number(5_000_000, 1000)  # of both sides; a larger corpus is cut up
