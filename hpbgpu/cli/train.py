"""`hpbgpu train`."""

from __future__ import annotations

from hpbgpu.settings.commands import TrainSettings

SETTINGS = TrainSettings


def run(settings: TrainSettings) -> None:
    from hpbgpu.training.train import train
    from hpbgpu.tune.metrics import describe

    if metrics := train(settings):
        print(f"{settings.model}: {describe(metrics)}", flush=True)
