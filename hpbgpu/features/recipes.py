"""The features that read only the rule table, and so need no training."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hpbgpu.core.arrays import require
from hpbgpu.features.rule_features import Count, Rarity, TableScores
from hpbgpu.features.sums import Sum, UnknownCopies
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.loader import Loader
from hpbgpu.search.contract import Feature
from hpbgpu.stages.recipe import Recipe
from hpbgpu.text.vocabulary import Vocabulary

if TYPE_CHECKING:
    from hpbgpu.stages.run import Run


class TableRecipe(Recipe):
    """The columns of the rules' scores that the option "columns" lists."""

    def load(self, loader: Loader, spec: FeatureSpec) -> Feature:
        columns, stored = spec.options["columns"], range(loader.table.scores.shape[1])
        require(set(columns) <= set(stored), f"{spec.name} lacks a score")
        return TableScores(spec.name, columns)


class CountRecipe(Recipe):
    """A count of words, rules, glue or copies, with the amounts in the option "events"."""

    def load(self, loader: Loader, spec: FeatureSpec) -> Feature:
        return Count(spec.name, spec.options["events"])


class SumRecipe(Recipe):
    """Scores and counts under one weight, as cdec and Joshua can have them."""

    def load(self, loader: Loader, spec: FeatureSpec) -> Feature:
        terms = [TABLE.load(loader, spec), COUNT.load(loader, spec)]
        if part := spec.options.get("unknown_to"):
            words = Vocabulary.from_array(loader.parts[part].arrays["words"])
            terms.append(UnknownCopies(spec.name, words))
        return Sum(spec.name, terms)


class RarityRecipe(Recipe):
    """The extra `counts`, which marks rules that training barely saw."""

    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        return [FeatureSpec("rarity", "Rarity", [0.0, 0.0, 0.0])]

    def load(self, loader: Loader, spec: FeatureSpec) -> Feature:
        return Rarity(spec.name)


TABLE, COUNT, SUM, RARITY = TableRecipe(), CountRecipe(), SumRecipe(), RarityRecipe()
