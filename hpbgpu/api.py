"""`hpbgpu.train`: the training command as a function."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from hpbgpu.core.schema import flatten, unknown_setting
from hpbgpu.pipeline import train as training
from hpbgpu.pipeline.settings import TrainSettings


def train(**settings: Any) -> dict[str, Any]:
    """Train and save a model, with the settings of `hpbgpu train`. Sections are dictionaries:

        hpbgpu.train(model="runs/de-en", data={"train": "corpus/train", "source": "de", "target": "en"})

    Returns the contents of `metrics.json`, or an empty dictionary with no `data.test`.
    Raises `HpbgpuError` for bad input or settings.
    """
    typed = TrainSettings()
    _assign(typed, settings, "", [name for name, _ in flatten(typed)])
    return training.train(typed)


def _assign(section: Any, values: Mapping[str, Any], prefix: str, known: list[str]) -> None:
    for key, value in values.items():
        name = prefix + key
        if name in known and "." not in key:
            setattr(section, key, os.fspath(value) if isinstance(value, os.PathLike) else value)
        elif isinstance(value, Mapping) and any(other.startswith(f"{name}.") for other in known):
            _assign(getattr(section, key), value, f"{name}.", known)
        else:
            raise unknown_setting(name, known)
