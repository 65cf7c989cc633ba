"""Training `reordering=span`."""

from __future__ import annotations

from pathlib import Path

from hpbgpu.core.parts import Part
from hpbgpu.model.description import FeatureSpec, Loader, Model
from hpbgpu.reordering.span.feature import SpanFeature
from hpbgpu.search.contract import Feature
from hpbgpu.stages.run import Run
from hpbgpu.text.vocabulary import with_marks

_STARTING_WEIGHTS = [0.06, 0.03, 0.06, 0.03]


def add_span(run: Run, model: Model) -> list[FeatureSpec]:
    settings = run.settings.span

    def train(scratch: Path) -> Part:
        import torch

        from hpbgpu.neural.fitting import repeatable
        from hpbgpu.neural.weights import arrays_of
        from hpbgpu.neural.words import word_rows
        from hpbgpu.reordering.span.network import SpanNetwork
        from hpbgpu.reordering.span.training import SpanTrainer

        rows = word_rows(with_marks(run.bitext.source).values, run.words[0], settings.classes)
        with repeatable(settings.seed):
            network = SpanNetwork(rows, settings.embedding, settings.hidden, settings.dropout)
            trainer = SpanTrainer(network, run.bitext, settings, torch.device(run.runtime.device))
            curve = trainer.fit(scratch / "checkpoint.pt", run.processes)
        return Part(arrays_of(network), {"curve": curve})

    model.parts["span"] = run.stages.run("span", [run.aligned, run.words, settings], train)
    return [FeatureSpec("span", "Span", list(_STARTING_WEIGHTS))]


def build_feature(loader: Loader, spec: FeatureSpec) -> Feature:
    arrays = loader.parts["span"].arrays
    return SpanFeature(spec.name, loader.table.shapes, arrays, len(loader.source))
