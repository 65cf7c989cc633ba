"""From a command line to typed settings, through Hydra."""

from __future__ import annotations

import dataclasses
import os
import re
import shutil
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.object_type import ObjectType
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hpbgpu.cli.flags import Arguments, parse_arguments
from hpbgpu.cli.hydra_errors import check_variables, explained
from hpbgpu.cli.overrides import PARAMS, Context, for_hydra, quoted, split_override
from hpbgpu.cli.reference import help_text
from hpbgpu.cli.user_configs import UserConfigs, config_folder, user_configs
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.progress import log
from hpbgpu.core.schema import check_settings, flatten, value_of

_INPUT_COPY = "standard input"
_READERS = "decode", "explain", "reorder"  # of standard input
_TRAINING_GROUPS = "data", "experiment"


def run_command(name: str, schema: type, run: Callable[..., Any], typed: list[str]) -> None:
    arguments = parse_arguments(typed)
    # The top level takes keys of the user's own, which `check_variables` looks at.
    root = OmegaConf.structured(schema)
    OmegaConf.set_struct(root, False)
    ConfigStore.instance().store(name=f"{name}_settings", node=root)
    OmegaConf.register_new_resolver("settings_help", lambda: help_text(schema), replace=True)
    with user_configs(name, schema, arguments.flags) as configs:
        try:
            if arguments.flags or any(map(_needs_hydra, arguments.overrides)):
                _run_hydra(configs, run, arguments)
            else:  # the same result, sooner
                with _initialised():
                    context = _context(configs, arguments, None)
                    overrides = [for_hydra(each, schema, context) for each in arguments.overrides]
                    settings = _settings(hydra.compose(name, overrides), configs)
                    run = _with_named(configs, run, overrides)
                run(settings)
        except (HydraException, OmegaConfBaseException) as error:
            raise explained(error, configs) from error
        except ValueError as error:  # how Hydra and its plugins refuse some arguments
            *_, (frame, _) = traceback.walk_tb(error.__traceback__)
            if not frame.f_globals["__name__"].startswith(("hydra", "optuna")):
                raise
            raise explained(error, configs) from error


def _needs_hydra(override: str) -> bool:
    return bool(re.match(r"[+~]*(hydra[./]|experiment=)", override)) or "${hydra" in override


def _initialised() -> hydra.initialize_config_dir:
    return hydra.initialize_config_dir(str(config_folder()), version_base="1.3")


def _preview(configs: UserConfigs, typed: Sequence[str]) -> DictConfig | None:
    """The config before settings are overridden: it tells how to read those overrides.

    A mistake gives None, and is reported when the whole config is composed.
    """
    chosen = []
    for override in typed:
        _, name, value = split_override(override)
        if name in _TRAINING_GROUPS and re.fullmatch(r"[\w./-]+", value or "") and value != "null":
            chosen.append(f"{name}={value}")
        elif name.startswith(("hydra/", "hydra.mode", "hydra.searchpath")):
            chosen.append(override)
    with suppress(HydraException, ValueError):
        return hydra.compose(configs.name, chosen, return_hydra_config=True)
    return None


def _context(configs: UserConfigs, arguments: Arguments, preview: DictConfig | None) -> Context:
    keys = [split_override(override)[:2] for override in arguments.overrides]
    settings = dict(flatten(configs.schema()))
    options = partial(
        GlobalHydra.instance().config_loader().get_group_options,
        config_name=configs.name,
        overrides=[each for each in arguments.overrides if each.startswith("hydra.searchpath=")],
    )
    candidates = {name.partition("@")[0] for _, name in keys} - settings.keys()
    groups = {name for name in candidates if "." not in name and options(name)}
    listed = set(_TRAINING_GROUPS if configs.command == "train" else ())
    if configs.command != "train":  # the shipped groups hold the settings of training
        groups -= {name for name in _TRAINING_GROUPS if not configs.has_group(name)}
    variables = {name.partition(".")[0] for prefix, name in keys if prefix.startswith("+")}
    sweep = "--multirun" in arguments.flags
    if preview is not None:
        listed = set(preview.hydra.runtime.choices)
        variables |= set(map(str, preview))
        sweep |= preview.hydra.mode == RunMode.MULTIRUN
    variables -= {"hydra", *groups, *(entry.name for entry in dataclasses.fields(configs.schema))}
    return Context(sweep, groups, listed, variables)


def _with_named(
    configs: UserConfigs, run: Callable[..., Any], overrides: Sequence[str]
) -> Callable[..., Any]:
    """Training also takes the names of the settings that were given."""
    if configs.command != "train":
        return run
    from hpbgpu.cli.named import named_settings

    return partial(run, named=list(named_settings(configs.name, overrides)))


def _settings(config: DictConfig, configs: UserConfigs) -> Any:
    check_variables(config, configs)
    settings = OmegaConf.to_object(config)
    check_settings(settings)
    return settings


def _run_hydra(configs: UserConfigs, run: Callable[..., Any], arguments: Arguments) -> None:
    """Hydra's own files go to a folder that is thrown away, and its errors come to us."""
    from hpbgpu.cli import sweeps, trials

    name, flags = configs.command, arguments.hydra_flags()
    with _initialised():
        _change_sweeper("optuna", direction="maximize")
        preview = _preview(configs, arguments.overrides)
        context = _context(configs, arguments, preview)
        overrides = [for_hydra(each, configs.schema, context) for each in arguments.overrides]
        if context.sweep and arguments.only_shows:
            overrides = sweeps.for_display(overrides)
        if any(split_override(each)[1] == PARAMS for each in overrides):
            for sweeper in ("basic", "optuna"):  # OmegaConf fails to merge into their null
                _change_sweeper(sweeper, params={})
    runs_sweep = context.sweep and not arguments.only_shows

    def task(config: DictConfig) -> float | None:
        job, settings = HydraConfig.get(), _settings(config, configs)
        _refuse_paths_in(scratch, settings)
        command = _with_named(configs, run, job.overrides.task)
        if job.mode == RunMode.MULTIRUN:
            return sweeps.run_in_sweep(name, command, settings, config, overrides, scratch)
        command(settings)
        return None

    argv, os.environ["HYDRA_FULL_ERROR"] = sys.argv, "1"
    launcher = preview.hydra.runtime.choices["hydra/launcher"] if preview and runs_sweep else ""
    with _scratch_folder(launcher) as scratch:
        OmegaConf.register_new_resolver("scratch", lambda: str(scratch), replace=True)
        if runs_sweep and name in _READERS and not _names_input(preview, overrides):
            # It can be read only once, and every run needs it.
            with open(scratch / _INPUT_COPY, "wb") as copy:
                shutil.copyfileobj(sys.stdin.buffer, copy)
            overrides.append(f"input={quoted(copy.name)}")
        sys.argv = [f"hpbgpu {name}", *overrides, *flags]
        try:
            hydra.main(str(config_folder()), configs.name, version_base="1.3")(task)()
        except SystemExit as stop:  # after --help, or after argparse has named a bad flag
            if stop.code:
                raise HpbgpuError(
                    "--hydra-help lists the flags, and --help the settings."
                ) from None
        finally:
            sys.argv = argv
        trials.report_best(scratch)


def _change_sweeper(name: str, **defaults: Any) -> None:
    """If it is installed. Call it once Hydra has found its plugins."""
    store, path = ConfigStore.instance(), f"hydra/sweeper/{name}.yaml"
    if store.get_type(path) == ObjectType.CONFIG:
        sweeper = store.load(path)
        sweeper.node.update(defaults)
        store.store(name, sweeper.node, "hydra/sweeper", provider=sweeper.provider)


def _names_input(preview: DictConfig | None, overrides: Sequence[str]) -> bool:
    typed = [each for each in overrides if each.startswith("input=")]
    if typed or preview is None:
        return typed[-1:] != ["input=null"]
    in_file = OmegaConf.is_interpolation(preview, "input") or preview.get("input")
    return bool(in_file) or "input" in (preview.hydra.sweeper.get("params") or ())


def _refuse_paths_in(scratch: Path, settings: Any) -> None:
    """What a run wrote there would be lost."""
    for name, entry in flatten(settings):
        value = entry.name in ("model", "output", "cache") and value_of(settings, name)
        if value and Path(value).expanduser().resolve().is_relative_to(scratch.resolve()):
            raise HpbgpuError(
                f"{name} is inside Hydra's output folder, which is temporary here. "
                "Name a lasting one with hydra.run.dir, or hydra.sweep.dir for a sweep."
            )


@contextmanager
def _scratch_folder(launcher: str) -> Iterator[Path]:
    """Submitit's jobs run on other machines, so theirs is here, and stays for their logs."""
    if not launcher.startswith("submitit"):
        with tempfile.TemporaryDirectory(prefix="hpbgpu-") as scratch:
            yield Path(scratch)
        return
    if launcher == "submitit_slurm" and not shutil.which("srun"):
        raise HpbgpuError(
            "Slurm's commands are not on the path. Start the sweep on the cluster's login node, "
            "or use hydra/launcher=submitit_local."
        )
    scratch = tempfile.mkdtemp(prefix="hpbgpu-sweep-", dir=Path.cwd())
    log.info("The runs write their output and logs under %s.", Path(scratch, ".submitit"))
    try:
        yield Path(scratch)
    except RuntimeError as error:
        if not type(error).__module__.startswith("submitit"):
            raise
        raise HpbgpuError(
            f"A job of the sweep was not run to its end ({str(error).strip().splitlines()[0]}). "
            "See its log, and check hydra.launcher.timeout_min and hydra.launcher.mem_gb. "
            "Finished stages are cached."
        ) from error
    finally:
        Path(scratch, _INPUT_COPY).unlink(missing_ok=True)
