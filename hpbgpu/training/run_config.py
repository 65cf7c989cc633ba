"""A run's `config.yaml`: all its settings, so that it can be trained again from any folder."""

from __future__ import annotations

import glob
import re
from dataclasses import asdict
from functools import reduce
from pathlib import Path
from typing import Any

from hpbgpu import __version__
from hpbgpu.core.schema import flatten, value_of
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.training.presets import PRESETS

# The optional texts that are never paths, whatever files the working folder holds.
_NO_PATHS = (
    *("data.source", "data.target", "data.columns", "data.corpus", "data.url"),
    *("plugins", "memory", "executor.address", "protect.pattern"),
    *("pretrained.prompt", "pretrained.source_code", "pretrained.target_code"),
)


def config_text(given: TrainSettings, resolved: TrainSettings) -> str:
    """`resolved` are the settings of the run's plan.

    The file names every setting, so `preset=auto` would read it as a comparison, and the preset
    is written out. What the preset chooses stays `auto`, or `preset=best` beside the file would
    change nothing. A comment says what it stood for.
    """
    from omegaconf import OmegaConf

    values, comments = asdict(resolved), []
    chosen = {*PRESETS[resolved.preset].networks, *PRESETS[resolved.preset].sections}
    for name, entry in flatten(resolved):
        *sections, key = name.split(".")
        section, value = reduce(dict.__getitem__, sections, values), value_of(resolved, name)
        if name != "preset" and value_of(given, name) == "auto" != value:
            section[key] = "auto"
            shown = f"[{','.join(value)}]" if isinstance(value, list) else value
            comments.append(f"# {name}=auto stood for {shown}.\n")
        elif sections and sections[0] in chosen and value != value_of(given, name):
            del section[key]
            comments.append(f"# The preset chose {name}={value}.\n")
        elif value and entry.type == "str | None" and name not in _NO_PATHS:
            section[key] = _absolute(value) if name == "cache" or _exists(value) else value
    return (
        f"# The settings of a run of hpbgpu {__version__}. To train the same model again:\n"
        "#   hpbgpu train --config-dir THIS_FOLDER --config-name config model=OTHER\n"
        + "".join(comments)
        + OmegaConf.to_yaml(_all_escaped(values))
    )


def escaped(text: str) -> str:
    """So that OmegaConf reads no interpolation in it."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _all_escaped(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _all_escaped(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_all_escaped, value))
    return escaped(value) if isinstance(value, str) else value


def _exists(name: str) -> bool:
    """As a file, or as the prefix of a corpus's files. A shipped set of rules is neither."""
    path = Path(name).expanduser()
    return path.exists() or bool(glob.glob(f"{glob.escape(str(path))}.*"))


def _absolute(name: str) -> str:
    path = Path(name).expanduser()
    return str(path if path.is_absolute() else path.parent.resolve() / path.name)
