"""The recipe of `preorder=tree` and `preorder=chunk`, which reorder by rules over a parse."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.parts import Part
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.preorder.reorderer import Reorderer
from hpbgpu.preorder.rule_reorderers import load_rules
from hpbgpu.stages.recipe import Recipe

if TYPE_CHECKING:
    from hpbgpu.settings.commands import TrainSettings
    from hpbgpu.stages.run import Run

_LATTICE_WEIGHT = 0.05


class RulesRecipe(Recipe):
    def check(self, settings: TrainSettings) -> None:
        from hpbgpu.preorder.stages import check_preorder

        check_preorder(settings)

    def prepare(self, run: Run) -> Run:
        from hpbgpu.preorder.stages import with_preorder

        return with_preorder(run)

    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        lattices = run.parts["preorder"].meta.get("lattices")
        return [FeatureSpec("lattice", "Lattice", [_LATTICE_WEIGHT])] if lattices else []

    def load_step(self, parts: Mapping[str, Part], runtime: Runtime) -> Reorderer:
        return load_rules(parts, runtime)


RULES = RulesRecipe()
