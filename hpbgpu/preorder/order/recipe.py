"""Loading the source order model, which `system=syntax` trains."""

from __future__ import annotations

from collections.abc import Mapping

from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.parts import Part
from hpbgpu.preorder.order.reorderer import OrderReorderer
from hpbgpu.preorder.reorderer import Reorderer, naming_damage
from hpbgpu.stages.recipe import Recipe


class OrderRecipe(Recipe):
    def load_step(self, parts: Mapping[str, Part], runtime: Runtime) -> Reorderer:
        with naming_damage(parts["order"]):
            return OrderReorderer(parts, runtime)


ORDER = OrderRecipe()
