"""Mistakes in a config, told in terms of the user's settings and files."""

from __future__ import annotations

import dataclasses
import difflib
import re

from hydra.core.hydra_config import HydraConfig
from hydra.errors import MissingConfigException
from omegaconf import DictConfig

from hpbgpu.cli.user_configs import UserConfigs
from hpbgpu.core.errors import HpbgpuError, installing
from hpbgpu.core.progress import log
from hpbgpu.core.schema import flatten, unknown_setting

_EXTRAS = {
    "hydra/launcher/joblib": "parallel",
    "hydra/launcher/submitit_local": "slurm",
    "hydra/launcher/submitit_slurm": "slurm",
    "hydra/sweeper/optuna": "optuna",
}
_NOISE = re.compile(r"\s*(full_key|object_type|reference_type|See https)")


def explained(error: Exception, configs: UserConfigs) -> HpbgpuError:
    """Hydra's message and its cause's, less their pointers into Hydra itself."""
    if isinstance(error, MissingConfigException):
        group, _, option = str(error.missing_cfg_file).rpartition("/")
        if extra := _EXTRAS.get(f"{group}/{option}"):
            return HpbgpuError(f"{group}={option} is not installed. Run {installing(extra)}.")
        if str(error.missing_cfg_file).startswith("data/") and error.options:
            name = str(error.missing_cfg_file).removeprefix("data/")
            return HpbgpuError(
                f"data={name} is not a known corpus ({', '.join(error.options)}). For files of "
                f"your own, write data.train={name}; for a data/{name}.yaml, add --config-dir."
            )
    text = "\n".join([str(error).partition("\nConfig search path")[0], str(error.__cause__ or "")])
    if "does not support sweep type : INTERVAL_SWEEP" in text:
        return HpbgpuError("interval() needs hydra/sweeper=optuna. For a grid, use range().")
    lines = [line.strip() for line in text.splitlines() if not _NOISE.match(line)]
    if (key := re.search(r"full_key: (\S+)", text)) and text.startswith("In '"):
        names = [name for name, _ in flatten(configs.schema())]
        if key[1] in names or any(name.startswith(f"{key[1]}.") for name in names):
            problem = f"{key[1]}: {lines[1].rstrip('.')}. --help lists the settings."
        else:
            problem = str(unknown_setting(key[1], names))
        if in_file := configs.error_at(key[1], problem):
            return in_file
    if expected := re.search(r"is not a subclass of (\w+)", text):
        for name, section in vars(configs.schema()).items():
            problem = f"{name} is a section, so indent its settings under it. To choose from a "
            problem += f"config group, write `defaults: [{name}: NAME, _self_]`."
            if type(section).__name__ == expected[1] and (found := configs.error_at(name, problem)):
                return found
    message = " ".join(filter(None, dict.fromkeys(lines)))
    return HpbgpuError(f"{message} (--help lists the settings.)")


def check_variables(config: DictConfig, configs: UserConfigs) -> None:
    """A key that is no setting is there for `${…}` to refer to. Any other may be a slip."""
    known = {entry.name for entry in dataclasses.fields(configs.schema)}
    names = [name for name, _ in flatten(configs.schema())]
    for key in (str(key) for key in config if key not in known):
        texts = str(config), str(HydraConfig.get()) if HydraConfig.initialized() else ""
        if any(re.search(rf"\$\{{\W*{re.escape(key)}\b", text) for text in texts):
            continue
        error = unknown_setting(key, names)
        if key in names:
            section, _, name = key.partition(".")
            error = HpbgpuError(f"write {key} as `{name}`, indented under `{section}:`.")
        if in_file := configs.error_at(key, str(error)):
            raise in_file
        last_words = [name.rpartition(".")[2] for name in names]
        if difflib.get_close_matches(key, [*known, *last_words], 1, 0.75):
            raise error
        log.warning("%s is not a setting, and no ${…} refers to it, so it has no effect.", key)
