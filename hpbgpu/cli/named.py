"""Which settings the user gave, on the command line or in a file.

A composed config can't tell: a setting that was given its default value looks like one that was
left out. So the config is composed once more, over a schema that has no values.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, OmegaConf

from hpbgpu.cli.overrides import RESET, split_override
from hpbgpu.core.schema import flatten
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.training.presets import automatic_preset, named_methods

_SCHEMA = "train_settings"
_NAMES = [name for name, _ in flatten(TrainSettings())]


def named_settings(config_name: str, overrides: Sequence[str]) -> dict[str, Any]:
    """Of a training run: the given values, by dotted name. Hydra must be initialised."""
    # Only an override needs its key to be there, and Hydra copies a small schema much sooner.
    blank, keys = OmegaConf.create(), tuple(f"{split_override(each)[1]}." for each in overrides)
    for name, entry in flatten(TrainSettings()):
        if f"{name}.".startswith(keys):
            OmegaConf.update(blank, name, {} if str(entry.type).startswith("dict") else MISSING)
    store = ConfigStore.instance()
    schema = store.repo[f"{_SCHEMA}.yaml"]
    store.store(name=_SCHEMA, node=blank)
    try:
        config = hydra.compose(config_name, list(map(_blanking, overrides)))
    finally:
        store.repo[f"{_SCHEMA}.yaml"] = schema
    leaves = _leaves(OmegaConf.to_container(config), "")
    return {name: value for name, value in leaves if name in _NAMES}


def sweep_preset(
    config_name: str, overrides: Mapping[str, str], swept: Mapping[str, Iterable[str]]
) -> str:
    """What `preset=auto` stands for in every run of a sweep: `none`, if it would in any.

    `overrides` are one run's, by key. `swept` has each swept key's overrides in all the runs.
    """
    # Any other setting is named by all runs alike, and its value does not matter.
    deciding = [key for key in swept if key in ("system", "reordering") or key not in _NAMES]
    methods = []
    for chosen in product(*(swept[key] for key in deciding)):
        run = {**overrides, **dict(zip(deciding, chosen, strict=True))}
        named = named_settings(config_name, list(run.values()))
        methods += named_methods(
            named, named.get("system", TrainSettings.system), named.get("reordering")
        )
    return automatic_preset(sorted(methods), "This sweep")


def _blanking(override: str) -> str:
    """`~key` takes a setting's name back."""
    prefix, name, _ = split_override(override)
    return f"{name}={MISSING}" if prefix == RESET and name in _NAMES else override


def _leaves(section: Any, prefix: str) -> list[tuple[str, Any]]:
    found = []
    for key, value in section.items():
        if isinstance(value, dict) and prefix + key not in _NAMES:
            found += _leaves(value, f"{prefix}{key}.")
        elif value not in (MISSING, {}):
            found.append((prefix + key, value))
    return found
