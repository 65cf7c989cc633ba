"""Training and loading `reordering=span`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.loader import Loader
from hpbgpu.search.contract import Feature
from hpbgpu.stages.recipe import Needs, Recipe, Sizes, word_class_needs
from hpbgpu.text.vocabulary import marked_in_blocks

if TYPE_CHECKING:
    import torch

    from hpbgpu.reordering.span.training import SpanTrainer
    from hpbgpu.settings.commands import TrainSettings
    from hpbgpu.stages.run import Run

_STARTING_WEIGHTS = [0.06, 0.03, 0.06, 0.03]


class SpanRecipe(Recipe):
    def needs(self, settings: TrainSettings, sizes: Sizes) -> Needs:
        return word_class_needs(sizes.tokens[0], sizes.vocabulary[0])

    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        settings = run.settings.span

        def trainer(device: torch.device) -> SpanTrainer:
            from hpbgpu.neural.words import word_rows
            from hpbgpu.reordering.span.network import SpanNetwork
            from hpbgpu.reordering.span.training import SpanTrainer

            rows = word_rows(
                marked_in_blocks(run.bitext.source, run.space).values,
                run.words[0],
                settings.classes,
            )
            network = SpanNetwork(rows, settings.embedding, settings.hidden, settings.dropout)
            return SpanTrainer(network, run.bitext, settings, device)

        inputs = [run.aligned, run.words, settings]
        model.parts["span"] = run.network("span", inputs, settings.seed, trainer)
        return [FeatureSpec("span", "Span", list(_STARTING_WEIGHTS))]

    def load(self, loader: Loader, spec: FeatureSpec) -> Feature:
        from hpbgpu.reordering.span.feature import SpanFeature

        arrays = loader.parts["span"].arrays
        return SpanFeature(spec.name, arrays, len(loader.source))


SPAN = SpanRecipe()
