"""What a recipe gets to build a feature from a saved model."""

from __future__ import annotations

from collections.abc import Callable

from hpbgpu.grammar.table import RuleTable
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.rule_sources import open_rule_source
from hpbgpu.search.contract import Feature
from hpbgpu.text.vocabulary import Vocabulary


class Loader:
    """The model's parts, with its rule table and vocabularies opened once for all features.

    With a `rule_source`, the table is empty, and each batch gets its own.

    With `check`, a recipe must make sure that no array of its own can lead a kernel out of
    bounds. That is asked for once, and again only when the files change.
    """

    def __init__(
        self, model: Model, check: bool, build: Callable[[Loader, FeatureSpec], Feature]
    ) -> None:
        self.parts, self.plugins, self.decoder = model.parts, model.plugins, model.decoder
        self.check, self._build = check, build
        grammar = self.parts["grammar"]
        self.source = Vocabulary.from_array(grammar.arrays["source_words"])
        self.target = Vocabulary.from_array(grammar.arrays["target_words"])
        self.words = len(self.source), len(self.target)
        self.table = grammar.record("table", RuleTable)
        if check:
            self.table.check(*self.words)
        self.rule_source = open_rule_source(self.parts, self.source, self.words, check)

    def feature(self, spec: FeatureSpec) -> Feature:
        """A feature of any kind, for those that wrap another."""
        return self._build(self, spec)
