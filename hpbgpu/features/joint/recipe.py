"""Training and loading the extra `joint`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from hpbgpu.core.arrays import require
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.features.joint.feature import Joint
from hpbgpu.features.joint.layers import Layers
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.loader import Loader
from hpbgpu.search.contract import Feature
from hpbgpu.stages.recipe import Needs, Recipe, Sizes, word_class_needs

if TYPE_CHECKING:
    import torch

    from hpbgpu.features.joint.training import JointTrainer
    from hpbgpu.settings.commands import TrainSettings
    from hpbgpu.stages.run import Run

# Starting weights beside the joint model, which takes over much of the others' work. They are
# near the mean of the tuned ones on three language pairs.
_BESIDE_JOINT = {
    "Translation": [0.10, 0.04, 0.11, -0.04],
    "LM": [0.10],
    "RulePenalty": [-0.05],
    "Glue": [0.02],
    "Rarity": [0.05, 0.03, -0.01],
}
_VERSION = 2  # of the stage: raise it when the same inputs give other weights
_WORD_REWARD = 0.115  # for each natural log that the joint model charges for a held-out word


class JointRecipe(Recipe):
    def needs(self, settings: TrainSettings, sizes: Sizes) -> Needs:
        return word_class_needs(sizes.tokens[1], max(sizes.vocabulary))

    @property
    def stage_ahead(self) -> Callable[[Run], Part]:
        return _network

    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        part = _network(run)
        model.parts["joint"], model.record["joint"] = part, part.meta
        log.info("joint: the mean size of ln Z is %.2f", part.meta["normalising_error"])
        loss = min(epoch["held_out"] for epoch in part.meta["curve"])
        starting = _BESIDE_JOINT | {"WordPenalty": [-_WORD_REWARD * loss]}
        for spec in model.features:
            spec.weights = list(starting.get(spec.name, spec.weights))
        return [FeatureSpec("joint", "Joint", [0.12])]

    def load(self, loader: Loader, spec: FeatureSpec) -> Feature:
        layers = loader.parts["joint"].record("layers", Layers).for_kernels()
        if loader.check:
            layers.check(*loader.words)
            require(loader.table.scores.shape[1] == 4, f"{spec.name} needs the four usual scores")
        return Joint(spec.name, layers)


def _network(run: Run) -> Part:
    settings = run.settings.joint

    def trainer(device: torch.device) -> JointTrainer:
        from hpbgpu.features.joint.training import JointTrainer

        return JointTrainer(run.bitext, run.words, settings, device, run.space)

    return run.network("joint", [run.aligned, settings, _VERSION], settings.seed, trainer)


JOINT = JointRecipe()
