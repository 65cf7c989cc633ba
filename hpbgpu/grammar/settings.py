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
