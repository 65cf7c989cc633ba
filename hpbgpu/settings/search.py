"""The settings of the search and of tuning."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hpbgpu.core.schema import check_settings, choice, number, setting, unknown_setting

MOST_NBEST = 10_000


@dataclass
class SearchSettings:
    pop_limit: int = number(
        600,
        1,
        10**7,
        doc="candidates for the most promising cells. Time grows with it, and search errors fall",
    )
    cell_limit: int = number(100, 1, doc="hypotheses kept in a cell")
    table_limit: int = number(
        20,
        0,
        doc="rules for each source side, by weighted score with the language model; 0 for all",
    )
    max_span: int = number(20, 1, 1000, doc="source words under one rule. Glue has no limit")
    beam: float = number(
        11.0,
        0,
        doc="how far below the best a candidate may be. Raise it with a pop limit in the thousands",
    )
    focus: float = number(
        0.4, 0, doc="how fast less promising cells get fewer candidates; 0 gives each the pop limit"
    )
    batch_words: int = number(0, 0, doc="source words in a batch; 0 picks a size for the backend")
    distortion_limit: int | str = number(
        6,
        -1,
        words=["none"],
        doc="the stack decoder's longest jump in words; `none` or -1 for no limit",
    )
    lattice_weight: float = number(
        1.0, -1e6, 1e6, doc="for a lattice's scores, if the model has no feature for them"
    )


@dataclass
class TrainingSearch(SearchSettings):
    """Training decides the pop limit, by the preset and the reordering models."""

    pop_limit: int | str = number(
        "auto",
        1,
        10**7,
        words=["auto"],
        doc="candidates for the most promising cells. `auto` is the preset's. With "
        "`preset=none` it is 600, or in the chart 700 for `neural` and 900 for `rule`",
    )  # type: ignore[assignment]


def _override(name: str) -> Any:
    return setting(None, doc=f"overrides the model's `search.{name}`")


@dataclass
class SearchOverrides:
    """`SearchSettings`, where None keeps the model's own value."""

    pop_limit: int | None = _override("pop_limit")
    cell_limit: int | None = _override("cell_limit")
    table_limit: int | None = _override("table_limit")
    max_span: int | None = _override("max_span")
    beam: float | None = _override("beam")
    focus: float | None = _override("focus")
    batch_words: int | None = _override("batch_words")
    distortion_limit: int | str | None = _override("distortion_limit")
    lattice_weight: float | None = _override("lattice_weight")


@dataclass
class TuningSettings:
    metric: str = choice(
        "bleu", "chrf", doc="what tuning and consensus aim at. chrf is chrF++, for long words"
    )
    rounds: int = number(6, 1, doc="the most rounds after round 0")
    pop_limit: int = number(
        200, 0, doc="the search's while tuning, where the model's is wider; 0 is the model's"
    )
    nbest: int = number(100, 1, MOST_NBEST, doc="translations of each sentence in each round")
    splits: int = number(
        2,
        0,
        1000,
        doc="random splits of the dev set in each round. MERT and MIRA run on each half, and the "
        "results are averaged. 0 runs them once on the whole set, with no prior",
    )
    prior_strength: float = number(
        1.0,
        0,
        10**6,
        doc="how firmly weights that the halves disagree on keep their starting values, and a "
        "reordering model's their proportions; 0 for not at all",
    )
    restarts: int = number(
        0, 0, doc="MERT's random starting points, besides the best weights so far"
    )
    directions: int = number(8, 0, doc="MERT's random directions, besides the axes")
    max_step: float = number(0.1, 0, doc="the most that a weight moves in a round")
    mira_epochs: int = number(10, 1, doc="MIRA's passes over the pool")
    mira_c: float = number(0.01, 0, doc="MIRA's limit C on the size of an update")
    pro_samples: int = number(5000, 1, 10**6, doc="pairs that PRO draws for each sentence")
    pro_pairs: int = number(50, 1, doc="how many of those it keeps, the most unequal first")


def overridden(settings: SearchSettings, changes: Mapping[str, Any]) -> SearchSettings:
    """With the changes that are not None, checked."""
    known = dataclasses.asdict(settings)
    for name in changes.keys() - known.keys():
        raise unknown_setting(f"search.{name}", [f"search.{key}" for key in known])
    changed = dataclasses.replace(settings, **{k: v for k, v in changes.items() if v is not None})
    check_settings(changed, "search.")
    return changed
