"""`system=phrase`: phrase pairs, for the stack decoder."""

from __future__ import annotations

from dataclasses import replace

from hpbgpu.core.parts import Part
from hpbgpu.model.description import Model
from hpbgpu.stages.grammar import phrase_pairs, table_model
from hpbgpu.stages.recipe import SystemRecipe
from hpbgpu.stages.run import Run
from hpbgpu.training.systems.hiero import plain_features


class Phrase(SystemRecipe):
    def plain_model(self, run: Run, lm: Part) -> Model:
        features = [spec for spec in plain_features() if spec.name != "Glue"]
        return replace(table_model(run, lm, phrase_pairs(run.settings), features), decoder="stack")


PHRASE = Phrase()
