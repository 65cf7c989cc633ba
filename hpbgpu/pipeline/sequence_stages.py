"""Training the sequence models."""

from __future__ import annotations

from pathlib import Path

from hpbgpu.core.parts import Part
from hpbgpu.pipeline.run import Run
from hpbgpu.text.vocabulary import with_marks


def sequence_model(run: Run, direction: str) -> Part:
    settings = run.settings.sequence

    def train(scratch: Path) -> Part:
        import torch

        from hpbgpu.reordering.fitting import repeatable
        from hpbgpu.reordering.network import arrays_of
        from hpbgpu.reordering.neural_network import ranked_rows
        from hpbgpu.rescoring.network import SequenceNetwork
        from hpbgpu.rescoring.training import SequenceTrainer

        source, target = (
            ranked_rows(with_marks(text).values, words, settings.classes)
            for text, words in zip(run.bitext, run.words, strict=False)
        )
        sides = (target, source) if direction == "inverse" else (source, target)
        with repeatable(settings.seed):
            network = SequenceNetwork(*sides, settings.hidden, settings.dropout)
            device = torch.device(run.runtime.device)
            trainer = SequenceTrainer(network, run.bitext, direction, settings, device)
            curve = trainer.fit(scratch / "checkpoint.pt", run.team)
        return Part(arrays_of(network), {"curve": curve})

    return run.stages.run(direction, [run.aligned, settings], train)
