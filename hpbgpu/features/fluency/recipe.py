"""The recipes of `fluency.features` and `fluency.normalise`, for the stack decoder."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.features.fluency.loading import build_feature, normalised_features
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.loader import Loader
from hpbgpu.search.contract import Feature
from hpbgpu.stages.recipe import Recipe

if TYPE_CHECKING:
    from hpbgpu.settings.commands import TrainSettings
    from hpbgpu.stages.run import Run


@dataclass
class FluencyRecipe(Recipe):
    unit: str  # "words", "tags" or "counts"
    name: str  # of the feature
    weight: float  # to start from

    @property
    def needs_exact_lm(self) -> bool:
        return self.unit == "words"

    def check(self, settings: TrainSettings) -> None:
        if self.unit == "tags":
            from hpbgpu.parser.stages import check_treebank

            treebank = settings.data.target_treebank
            check_treebank(treebank, "data.target_treebank", settings.encoding, need_trees=False)

    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        from hpbgpu.features.fluency.stages import STAGES

        part = f"fluency_{self.unit}"
        model.parts[part] = STAGES[self.unit](run, model.parts["lm"])
        size = run.settings.fluency.count_order - 1 if self.unit == "counts" else 2
        return [FeatureSpec("fluency", self.name, [self.weight] * size, {"part": part})]

    def load(self, loader: Loader, spec: FeatureSpec) -> Feature:
        return build_feature(loader, spec)


class NormaliseRecipe(Recipe):
    """Divides the values of the features so far by the length, as Germann (2012) does."""

    def check(self, settings: TrainSettings) -> None:
        given = settings.fluency.features
        names = set(given) if isinstance(given, list | tuple) else {given or "none"}
        idle = {"none"} if settings.system == "syntax" else {"none", "auto"}
        if settings.fluency.normalise == "fluency" and names <= idle:
            raise HpbgpuError(
                "fluency.normalise=fluency has no feature to work on. Add fluency.features=words."
            )

    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        model.features = normalised_features(model.features, run.settings.fluency.normalise)
        return []


WORDS = FluencyRecipe("words", "Fluency", 0.02)
TAGS = FluencyRecipe("tags", "TagFluency", 0.03)
COUNTS = FluencyRecipe("counts", "NgramCounts", 0.005)
NORMALISE = NormaliseRecipe()
