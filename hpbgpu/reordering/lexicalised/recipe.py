"""The recipes of the lexicalised models: `rule`, `huck` and `path`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hpbgpu.core.arrays import check_array
from hpbgpu.core.parts import Part
from hpbgpu.core.streaming.workspace import occurrences
from hpbgpu.features.rule_features import BannedShapes
from hpbgpu.grammar.table import SHAPE, RuleTable
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.loader import Loader
from hpbgpu.reordering.lexicalised.chain import Chain
from hpbgpu.reordering.lexicalised.huck import Huck
from hpbgpu.reordering.lexicalised.tables import RuleOrientations
from hpbgpu.search.contract import Feature
from hpbgpu.stages.recipe import Recipe

if TYPE_CHECKING:
    from hpbgpu.grammar.extract import Extraction
    from hpbgpu.stages.run import Run

_BAN = -10_000.0  # far worse than copying every word of the rule


class LexicalisedRecipe(Recipe):
    """Each counts orientations for the rules of the table, in a stage and a part of its name."""

    name: str
    weight = 0.04  # to start from
    needs_table = True

    def count(self, run: Run, rules: RuleTable) -> Part:
        raise NotImplementedError

    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        grammar = model.parts["grammar"]
        model.parts[self.name] = run.stages.run(
            self.name,
            [run.aligned, grammar, run.settings.grammar],
            lambda _: self.count(run, grammar.record("table", RuleTable)),
        )
        return [FeatureSpec(self.name, self.name.title(), [self.weight] * 6)]

    def load(self, loader: Loader, spec: FeatureSpec) -> Feature:
        return Chain(spec.name, self._table(loader))

    def _table(self, loader: Loader) -> RuleOrientations:
        table = loader.parts[self.name].record("table", RuleOrientations)
        if loader.check:
            table.check(loader.table)
        return table


class RuleRecipe(LexicalisedRecipe):
    name = "rule"

    def count(self, run: Run, rules: RuleTable) -> Part:
        from hpbgpu.reordering.lexicalised.rule import train_rule

        return Part.of(table=train_rule(run.bitext, _extraction(run), rules, run.space))


class HuckRecipe(LexicalisedRecipe):
    name, weight = "huck", 0.02

    def count(self, run: Run, rules: RuleTable) -> Part:
        from hpbgpu.reordering.lexicalised.huck_training import train_huck

        table, guesses = train_huck(run.bitext, _extraction(run), rules, run.space)
        return Part.of(table=table, guesses=guesses)

    def load(self, loader: Loader, spec: FeatureSpec) -> Feature:
        feature = Huck(spec.name, self._table(loader), loader.parts["huck"].arrays["guesses"])
        if loader.check:
            feature.check()
        return feature


class PathRecipe(LexicalisedRecipe):
    """A second, untuned feature bans the rules that can't be cut into phrase pairs."""

    name = "path"

    def count(self, run: Run, rules: RuleTable) -> Part:
        from hpbgpu.reordering.lexicalised.path import train_path

        table, usable = train_path(run.bitext, rules, run.settings.grammar.max_span, run.space)
        uses = occurrences(rules.targets[:, SHAPE], run.space, len(usable))
        kept = float(uses[usable].sum() / max(uses.sum(), 1))
        return Part.of({"rules_kept": kept}, table=table, usable=usable)

    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        ban = FeatureSpec("path_banned", "PathBanned", [_BAN], tuned=False, printed=False)
        return [*super().train(run, model), ban]

    def load(self, loader: Loader, spec: FeatureSpec) -> Feature:
        if spec.kind == "path":
            return super().load(loader, spec)
        usable = loader.parts["path"].arrays["usable"]
        check_array("usable shapes", usable, np.bool_, (len(loader.table.shapes.layout),))
        return BannedShapes(spec.name, usable)


def _extraction(run: Run) -> Extraction:
    from hpbgpu.grammar.extract import Extraction

    return Extraction.of(run.bitext, run.words[1], run.settings.grammar, run.space)


RULE, HUCK, PATH = RuleRecipe(), HuckRecipe(), PathRecipe()
