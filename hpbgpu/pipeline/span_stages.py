"""Training `reordering=span`."""

from __future__ import annotations

from pathlib import Path

from hpbgpu.core.parts import Part
from hpbgpu.pipeline.model import FeatureSpec, Model
from hpbgpu.pipeline.run import Run
from hpbgpu.text.vocabulary import with_marks

_STARTING_WEIGHTS = [0.06, 0.03, 0.06, 0.03]


def add_span(run: Run, model: Model) -> list[FeatureSpec]:
    settings = run.settings.span

    def train(scratch: Path) -> Part:
        import torch

        from hpbgpu.reordering.fitting import repeatable
        from hpbgpu.reordering.network import arrays_of
        from hpbgpu.reordering.neural_network import word_rows
        from hpbgpu.reordering.span_network import SpanNetwork
        from hpbgpu.reordering.span_training import SpanTrainer

        rows = word_rows(with_marks(run.bitext.source).values, run.words[0], settings.classes)
        with repeatable(settings.seed):
            network = SpanNetwork(rows, settings.embedding, settings.hidden, settings.dropout)
            trainer = SpanTrainer(network, run.bitext, settings, torch.device(run.runtime.device))
            curve = trainer.fit(scratch / "checkpoint.pt", run.team)
        return Part(arrays_of(network), {"curve": curve})

    model.parts["span"] = run.stages.run("span", [run.aligned, run.words, settings], train)
    return [FeatureSpec("span", "Span", list(_STARTING_WEIGHTS))]
