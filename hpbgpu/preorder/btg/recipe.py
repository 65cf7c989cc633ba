"""The recipe of `preorder=btg`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.parts import Part
from hpbgpu.preorder.btg.reorderer import BtgReorderer
from hpbgpu.preorder.reorderer import naming_damage
from hpbgpu.stages.recipe import Recipe

if TYPE_CHECKING:
    from hpbgpu.settings.commands import TrainSettings
    from hpbgpu.stages.run import Run


class BtgRecipe(Recipe):
    def check(self, settings: TrainSettings) -> None:
        from hpbgpu.preorder.training_text import check_text

        check_text(settings)
        if (realign := settings.btg.realign) != "auto" and not isinstance(realign, bool):
            raise HpbgpuError(f"btg.realign={realign} is not known. Use auto, true or false.")

    def prepare(self, run: Run) -> Run:
        from hpbgpu.preorder.btg.stages import with_btg

        return with_btg(run)

    def load_step(self, parts: Mapping[str, Part], runtime: Runtime) -> BtgReorderer:
        with naming_damage(parts["preorder"]):
            return BtgReorderer(parts["preorder"])


BTG = BtgRecipe()
