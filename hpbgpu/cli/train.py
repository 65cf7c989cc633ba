"""`hpbgpu train`."""

from __future__ import annotations

from hpbgpu.pipeline.settings import TrainSettings

SETTINGS = TrainSettings


def run(settings: TrainSettings) -> None:
    from hpbgpu.pipeline.metrics import describe
    from hpbgpu.pipeline.train import train

    if metrics := train(settings):
        print(f"{settings.model}: {describe(metrics)}", flush=True)
