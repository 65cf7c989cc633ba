"""`hpbgpu train`."""

from __future__ import annotations

from collections.abc import Collection

from hpbgpu.settings.commands import TrainSettings

SETTINGS = TrainSettings


def run(settings: TrainSettings, named: Collection[str]) -> None:
    from hpbgpu.training.train import train
    from hpbgpu.tune.metrics import describe

    if metrics := train(settings, named):
        print(f"{settings.model}: {describe(metrics)}", flush=True)
