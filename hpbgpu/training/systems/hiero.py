"""`system=hiero`."""

from __future__ import annotations

from hpbgpu.core.parts import Part
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.stages.grammar import indexed_model, table_model
from hpbgpu.stages.recipe import SystemRecipe
from hpbgpu.stages.run import Run


def plain_features() -> list[FeatureSpec]:
    """The weights are a fair start for any language pair."""
    return [
        FeatureSpec("table", "Translation", [0.12, 0.06, 0.10, 0.04], {"columns": [0, 1, 2, 3]}),
        FeatureSpec("lm", "LM", [0.22], {"part": "lm"}),
        FeatureSpec("count", "WordPenalty", [-0.35], {"events": {"word": -1}}),
        FeatureSpec("count", "RulePenalty", [0.03], {"events": {"rule": 1, "copy": 1}}),
        FeatureSpec("count", "Glue", [0.0], {"events": {"glue": 1}}),
        FeatureSpec("count", "Unknown", [-100.0], {"events": {"copy": 1}}, tuned=False),
    ]


class Hiero(SystemRecipe):
    def plain_model(self, run: Run, lm: Part) -> Model:
        if run.settings.grammar.storage == "index":
            return indexed_model(run, lm, plain_features())
        return table_model(run, lm, run.settings.grammar, plain_features())


HIERO = Hiero()
