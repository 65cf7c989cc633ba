"""The extra `pretrained`. A model keeps the network's name, and not its weights."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.loader import Loader
from hpbgpu.search.protocols import Rescorer
from hpbgpu.settings.features import PretrainedSettings
from hpbgpu.stages.recipe import Recipe
from hpbgpu.text.subwords import with_splitting

if TYPE_CHECKING:
    from hpbgpu.settings.commands import TrainSettings
    from hpbgpu.stages.run import Run

_WEIGHT = 0.1  # to start from, beside search weights that sum to 1


class PretrainedRecipe(Recipe):
    def check(self, settings: TrainSettings) -> None:
        from hpbgpu.rescoring.pretrained.loading import Checkpoint

        if not settings.pretrained.model:
            raise HpbgpuError(
                "extras=pretrained needs a model. Give its Hugging Face name or its folder, as in "
                "pretrained.model=distilbert/distilgpt2."
            )
        checkpoint = Checkpoint(settings.pretrained)
        if checkpoint.reads_source and settings.preorder != "none":
            raise HpbgpuError(
                f"pretrained.model={checkpoint.name} would read the source as preorder="
                f"{settings.preorder} leaves it. Leave that out, or use a causal model whose "
                "prompt has no {source}."
            )
        checkpoint.network()

    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        data = run.settings.data
        return [feature_spec(run.settings.pretrained, (data.source or "", data.target or ""))]

    def load_rescorer(self, loader: Loader, spec: FeatureSpec, earlier: int) -> Rescorer:
        from hpbgpu.rescoring.pretrained.loading import Checkpoint
        from hpbgpu.rescoring.pretrained.rescorer import PretrainedRescorer

        checkpoint = Checkpoint(PretrainedSettings(**spec.options["settings"]))
        checkpoint.warn_unless(spec.options["version"])
        text = with_splitting(loader.parts)
        return PretrainedRescorer(checkpoint, text, loader.target, spec.options["languages"])


def feature_spec(settings: PretrainedSettings, languages: tuple[str, str]) -> FeatureSpec:
    """The version is among the options, so that tuning's cache misses if the network changes."""
    from hpbgpu.rescoring.pretrained.loading import Checkpoint

    checkpoint = Checkpoint(settings)
    stored = asdict(settings) | {"model": checkpoint.name}
    options = {"settings": stored, "version": checkpoint.version, "languages": list(languages)}
    return FeatureSpec("pretrained", "Pretrained", [_WEIGHT], options)


PRETRAINED = PretrainedRecipe()
