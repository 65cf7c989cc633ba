"""`hpbgpu.train`: the training command as a function."""

from __future__ import annotations

import numbers
import os
import threading
from collections.abc import Iterator, Mapping
from typing import Any

from hpbgpu.core.schema import flatten, unknown_setting
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.training import train as training

# PyTorch's seed and thread count belong to the process, so runs in threads take turns.
_TRAINING = threading.Lock()


def train(
    *,
    model: str | os.PathLike[str] | None = None,
    data: str | Mapping[str, Any] | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Train and save a model, with the settings of `hpbgpu train`. Sections are dictionaries:

        hpbgpu.train(
            model="runs/de-en", data={"train": "corpus/train", "source": "de", "target": "en"}
        )

    `data="multi30k"` downloads that corpus. Returns the contents of `metrics.json`, or an empty
    dictionary with no `data.test`. Raises `HpbgpuError` for bad input or settings. The folder
    also gets `config.yaml`, `train.log` and curves for TensorBoard.
    """
    typed = TrainSettings()
    settings |= {"model": model, "data": {"corpus": data} if isinstance(data, str) else data or {}}
    named = list(_assign(typed, settings, "", [name for name, _ in flatten(typed)]))
    with _TRAINING:
        return training.train(typed, named)


def _assign(
    section: Any, values: Mapping[str, Any], prefix: str, known: list[str]
) -> Iterator[str]:
    """Sets each value, and yields its setting's dotted name."""
    for dotted, value in values.items():
        if prefix + dotted == "executor" and isinstance(value, str):
            dotted = "executor.name"
        key, dot, rest = dotted.partition(".")
        name, value = prefix + key, {rest: value} if dot else value
        if name in known and not dot:
            setattr(section, key, _plain(value))
            yield name
        elif isinstance(value, Mapping) and any(other.startswith(f"{name}.") for other in known):
            yield from _assign(getattr(section, key), value, f"{name}.", known)
        else:
            raise unknown_setting(prefix + dotted, known)


def _plain(value: Any) -> Any:
    """Paths and NumPy's numbers as the JSON values that settings are stored as."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return value
