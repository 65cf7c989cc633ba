"""The recipes of the orientation models: `relfreq`, `maxent`, `neural` and `custom`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hpbgpu.core.arrays import check_array, require
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parts import Part
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.loader import Loader
from hpbgpu.reordering.orientation.feature import OrientationFeature
from hpbgpu.reordering.orientation.gaps import Gaps, RuleGaps
from hpbgpu.reordering.orientation.labels import LABEL_MASK, UNSCORED
from hpbgpu.search.contract import Feature
from hpbgpu.settings.features import OrientationSettings
from hpbgpu.stages.recipe import Needs, Recipe, Sizes, word_class_needs

if TYPE_CHECKING:
    from hpbgpu.reordering.network import OrientationNetwork
    from hpbgpu.settings.commands import TrainSettings
    from hpbgpu.stages.run import Run

_STARTING_WEIGHT = 0.04
_MAXENT_WEIGHTS = 0.12, 0.05, 0.06  # M, S and D: tuning gives M about twice the weight
_INSTANCE_BYTES = 80  # on the disk, for each source word


class Stored(NamedTuple):
    """What a classifier needs of a `Loader`. One that is saved alone has no grammar to load."""

    parts: Mapping[str, Part]
    words: tuple[int, int]
    plugins: Collection[str]
    check: bool


class OrientationRecipe(Recipe):
    """All four train on the same instances, and serve both decoders."""

    def needs(self, settings: TrainSettings, sizes: Sizes) -> Needs:
        from hpbgpu.stages.disk import Need

        size = _INSTANCE_BYTES * sizes.tokens[0]
        return Needs(disk={"instances": Need(size, size)})

    def load(self, loader: Loader, spec: FeatureSpec) -> Feature:
        stored = Stored(loader.parts, loader.words, loader.plugins, loader.check)
        feature = self.classifier(stored, spec, _gaps(loader))
        if loader.decoder == "chart":
            return feature
        from hpbgpu.reordering.orientation.phrase_orientation import PhraseOrientation

        return PhraseOrientation(feature)

    def classifier(self, stored: Stored, spec: FeatureSpec, gaps: Gaps) -> OrientationFeature:
        """The feature as the chart uses it."""
        raise NotImplementedError


class RelfreqRecipe(OrientationRecipe):
    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        from hpbgpu.reordering.orientation.stages import add_frequencies

        add_frequencies(run, model)
        return [FeatureSpec("relfreq", "RelFreq", [_STARTING_WEIGHT / 2] * 6)]

    def classifier(self, stored: Stored, spec: FeatureSpec, gaps: Gaps) -> OrientationFeature:
        from hpbgpu.reordering.orientation.relfreq import Frequencies, RelativeFrequency

        table = stored.parts["relfreq"].record("table", Frequencies)
        if stored.check:
            table.check()
        return RelativeFrequency(spec.name, gaps, table)


class MaxentRecipe(OrientationRecipe):
    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        from hpbgpu.reordering.orientation.stages import add_network

        def make() -> OrientationNetwork:
            from hpbgpu.reordering.orientation.maxent_network import MaxentNetwork

            return MaxentNetwork(*run.words)

        add_network(run, model, "maxent", run.settings.maxent, make)
        return [FeatureSpec("maxent", "MaxEnt", list(_MAXENT_WEIGHTS) * 2)]

    def classifier(self, stored: Stored, spec: FeatureSpec, gaps: Gaps) -> OrientationFeature:
        from hpbgpu.reordering.orientation.maxent import Maxent

        arrays = stored.parts["maxent"].arrays
        if stored.check:
            Maxent.check(arrays, stored.words)
        return Maxent(spec.name, gaps, arrays)


class NeuralRecipe(OrientationRecipe):
    def needs(self, settings: TrainSettings, sizes: Sizes) -> Needs:
        memory = word_class_needs(sizes.tokens[0], sizes.vocabulary[0]).memory
        return super().needs(settings, sizes)._replace(memory=memory)

    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        from hpbgpu.reordering.orientation.stages import add_network

        settings = run.settings.neural

        def make() -> OrientationNetwork:
            from hpbgpu.reordering.orientation.neural_network import NeuralNetwork

            return NeuralNetwork.for_text(run.bitext, run.words, settings, run.space)

        add_network(run, model, "neural", settings, make)
        return [FeatureSpec("neural", "Neural", [_STARTING_WEIGHT] * 6)]

    def classifier(self, stored: Stored, spec: FeatureSpec, gaps: Gaps) -> OrientationFeature:
        from hpbgpu.reordering.orientation.neural import Neural

        return Neural(spec.name, gaps, stored.parts["neural"].arrays, stored.words)


class CustomRecipe(OrientationRecipe):
    """A user's own network. The model keeps its class's name, and never its code."""

    def check(self, settings: TrainSettings) -> None:
        from hpbgpu.reordering.orientation.plugins import network_class

        network_class(settings.custom.network)

    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        from hpbgpu.reordering.orientation.plugins import TARGET, network_maker, source_code
        from hpbgpu.reordering.orientation.stages import add_network

        settings, config = run.settings.custom, run.settings.custom.network
        make = network_maker(config, run.words)
        add_network(run, model, "custom", settings, make, source_code(config))
        model.plugins = [config[TARGET]]
        return [FeatureSpec("custom", "Custom", [_STARTING_WEIGHT] * 6, {"network": dict(config)})]

    def classifier(self, stored: Stored, spec: FeatureSpec, gaps: Gaps) -> OrientationFeature:
        from hpbgpu.reordering.orientation.custom import Custom
        from hpbgpu.reordering.orientation.plugins import TARGET, network_maker

        config = spec.options["network"]
        if config[TARGET] not in stored.plugins:
            raise HpbgpuError(
                f"This model runs the class {config[TARGET]}, which is not part of hpbgpu. "
                f"If you trust that code, add plugins={config[TARGET]}."
            )
        make = network_maker(config, stored.words)
        return Custom(spec.name, gaps, make, stored.parts["custom"].arrays)


def _gaps(loader: Loader) -> Gaps:
    part = loader.parts["gaps"]
    settings = OrientationSettings(**part.meta)
    if loader.rule_source:
        return Gaps(settings)
    labels, run_ends = part.arrays["labels"], part.arrays["run_ends"]
    if loader.check:
        check_array("gap labels", labels, np.uint8, (len(loader.table.shapes.layout), 2))
        require(np.all(labels & LABEL_MASK <= UNSCORED), "a gap label is out of range")
        shape, words = (loader.table.runs.size, 2), (0, len(loader.target))
        check_array("run ends", run_ends, np.int32, shape, words)
    return Gaps(settings, RuleGaps(labels, run_ends))


RELFREQ, MAXENT, NEURAL, CUSTOM = RelfreqRecipe(), MaxentRecipe(), NeuralRecipe(), CustomRecipe()
CLASSIFIERS = {"neural": NEURAL, "maxent": MAXENT, "relfreq": RELFREQ, "custom": CUSTOM}  # by kind
