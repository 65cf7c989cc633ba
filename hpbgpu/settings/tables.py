"""The `grammar` settings."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.core.schema import choice, number


@dataclass
class GrammarSettings:
    max_span: int = number(10, 1, 30)
    max_symbols: int = number(5, 1, 30)
    max_gaps: int = number(2, 0, 2)
    min_gap_words: int = number(1, 1)
    loose: bool | str = "auto"  # true, unless training finds that it would give too many rules
    smoothing: str = choice("good_turing", "none")
    max_rules: int = number(50, 0)


@dataclass
class AlignSettings:
    method: str = choice("eflomal", "fast_align")
    samplers: int = number(
        2, 1, 16
    )  # a lone one starts from the diagonal, and tends to stay near it
    seed: int = number(1, 0, 2**31 - 1)
    block_words: int = number(5_000_000, 1000)  # of both sides; a larger corpus is cut up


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


@dataclass
class PhraseSettings:
    max_length: int = number(7, 1, 30)
    distance: bool = True  # other reordering models bring `distance` along, as in Moses


@dataclass
class LanguageModelSettings:
    order: int = number(4, 1, 10)
    arpa: str | None = None
    text: str | None = None


@dataclass
class SyntaxSettings:
    samples: int = number(300, 0)
