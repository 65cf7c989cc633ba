"""The `search` settings."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.core.schema import number

MOST_NBEST = 10_000


@dataclass
class SearchSettings:
    pop_limit: int = number(600, 1, 10**7)
    cell_limit: int = number(100, 1)
    table_limit: int = number(20, 0)
    max_span: int = number(20, 1, 1000)
    beam: float = number(11.0, 0)
    focus: float = number(0.4, 0)
    batch_words: int = number(0, 0)
    distortion_limit: int | str = number(6, -1, words=["none"])  # -1 is none too, as in Moses
    lattice_weight: float = number(1.0, -1e6, 1e6)


@dataclass
class TrainingSearch(SearchSettings):
    """Training decides the pop limit, by the preset and the reordering models."""

    pop_limit: int | str = number("auto", 1, 10**7, words=["auto"])  # type: ignore[assignment]


@dataclass
class SearchOverrides:
    """`SearchSettings`, where None keeps the model's own value."""

    pop_limit: int | None = None
    cell_limit: int | None = None
    table_limit: int | None = None
    max_span: int | None = None
    beam: float | None = None
    focus: float | None = None
    batch_words: int | None = None
    distortion_limit: int | str | None = None
    lattice_weight: float | None = None


@dataclass
class TuningSettings:
    rounds: int = number(6, 1)
    pop_limit: int = number(200, 0)  # 0 is the model's own, which is also the most
    nbest: int = number(100, 1, MOST_NBEST)
    restarts: int = number(4, 0)
    directions: int = number(8, 0)
    max_step: float = number(0.1, 0)
    mira_epochs: int = number(30, 1)
    mira_c: float = number(0.01, 0)
    pro_samples: int = number(5000, 1, 10**6)
    pro_pairs: int = number(50, 1)
