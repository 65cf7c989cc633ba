"""A model as plain data: its parts, its features with their weights, and its search settings."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.parts import Part
from hpbgpu.core.schema import number
from hpbgpu.settings.search import MOST_NBEST, SearchSettings
from hpbgpu.text.processing import TextProcessor
from hpbgpu.text.subwords import with_splitting


@dataclass
class FeatureSpec:
    kind: str  # one of the `kinds` of a row of the catalog
    name: str
    weights: list[float]
    options: dict[str, Any] = field(default_factory=dict)
    tuned: bool = True
    printed: bool = True  # in n-best lists


@dataclass
class Rescoring:
    """A second pass over each sentence's best translations."""

    size: int = number(1, 1, MOST_NBEST)
    features: list[FeatureSpec] = field(default_factory=list)  # its own, with one weight each
    search_weights: list[float] = field(default_factory=list)  # for the search's features, in it


@dataclass
class Model:
    parts: dict[str, Part]
    features: list[FeatureSpec]
    search: SearchSettings
    copy_all: bool = False
    record: dict[str, Any] = field(default_factory=dict)  # how it was made; decoding ignores it
    plugins: Collection[str] = ()  # the classes that the user lets it load; never saved
    decoder: str = "chart"  # or "stack"
    rescoring: Rescoring | None = None
    _built: tuple[Part | None, Part | None, TextProcessor] | None = field(
        default=None, init=False, repr=False, compare=False
    )

    @property
    def languages(self) -> tuple[str, str]:
        """The source's and the target's code, or "" where an imported model does not say."""
        data = self.record.get("settings", {}).get("data", {})
        return data.get("source") or "", data.get("target") or ""

    def final_features(self) -> list[FeatureSpec]:
        """Those whose values a translation has, with the weights that give its total."""
        if self.rescoring is None:
            return self.features
        return self.with_weights(self.rescoring.search_weights).features + self.rescoring.features

    def final_weights(self) -> list[float]:
        return [weight for spec in self.final_features() for weight in spec.weights]

    def by_feature(self, values: Array) -> list[tuple[FeatureSpec, Array]]:
        """Cut translations' values, along the last axis, into each final feature's share."""
        specs = self.final_features()
        bounds = np.cumsum([len(spec.weights) for spec in specs])[:-1]
        return list(zip(specs, np.split(values, bounds, axis=-1), strict=True))

    def with_weights(self, weights: list[float]) -> Model:
        rest = iter(weights)
        specs = [
            replace(spec, weights=[next(rest) for _ in spec.weights]) for spec in self.features
        ]
        return replace(self, features=specs)

    def processor(self) -> TextProcessor:
        """It is built again only when training has changed its parts."""
        text, subwords = self.parts.get("text"), self.parts.get("subwords")
        if not self._built or self._built[0] is not text or self._built[1] is not subwords:
            self._built = text, subwords, with_splitting(self.parts)
        return self._built[2]
