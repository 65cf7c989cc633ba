"""`hpbgpu train`."""

from __future__ import annotations

from collections.abc import Collection

from hpbgpu.core.parallel.torchrun import under_torchrun
from hpbgpu.settings.commands import TrainSettings, model_folder

SETTINGS = TrainSettings


def run(settings: TrainSettings, named: Collection[str]) -> float | None:
    """Returns the model's dev BLEU, if it was tuned. That is all that a sweeper may see."""
    from hpbgpu.model.folder import dev_bleu, read_manifest
    from hpbgpu.training.train import train
    from hpbgpu.tune.metrics import describe

    if metrics := train(settings, named):
        print(f"{settings.model}: {describe(metrics)}", flush=True)
    if under_torchrun():  # the other processes have saved nothing
        return None
    return dev_bleu(read_manifest(model_folder(settings))["record"])
