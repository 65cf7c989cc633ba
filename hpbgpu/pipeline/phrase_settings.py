"""The `phrase` and `msd` settings."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.core.schema import choice, number


@dataclass
class PhraseSettings:
    max_length: int = number(7, 1, 30)
    distance: bool = True  # other reordering models bring `distance` along, as in Moses


@dataclass
class MsdSettings:
    orientation: str = choice("hierarchical", "phrase", "word")
    directions: str = choice("both", "previous", "next")
