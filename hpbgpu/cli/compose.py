"""From a command line to typed settings, through Hydra."""

from __future__ import annotations

import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hpbgpu.cli.overrides import for_hydra, quoted, split_arguments
from hpbgpu.cli.reference import help_text
from hpbgpu.core.errors import HpbgpuError, installing
from hpbgpu.core.progress import log
from hpbgpu.core.schema import check_settings

_INPUT_COPY = "standard input"
_LAUNCHER_EXTRAS = {"joblib": "parallel", "submitit": "slurm"}


def config_folder() -> Path:
    """`conf/` is inside an installed package, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def run_command(name: str, schema: type, run: Callable[..., None], arguments: list[str]) -> None:
    ConfigStore.instance().store(name=f"{name}_settings", node=schema)
    OmegaConf.register_new_resolver("settings_help", lambda: help_text(schema), replace=True)
    typed, flags = split_arguments(arguments)
    overrides = [for_hydra(override, schema, _is_sweep(flags)) for override in typed]
    try:
        if flags or any(re.match(r"\+*(hydra[./]|experiment=)", each) for each in overrides):
            _run_hydra(name, run, overrides, flags)
        else:  # the same result, sooner
            with hydra.initialize_config_dir(str(config_folder()), version_base="1.3"):
                settings = _settings(hydra.compose(name, overrides))
                run = _with_named(name, run, name, overrides)
            run(settings)
    except (HydraException, OmegaConfBaseException) as error:
        raise HpbgpuError(_explain(error)) from error


def _with_named(
    command: str, run: Callable[..., None], config_name: str, overrides: Sequence[str]
) -> Callable[..., None]:
    """Training also takes the names of the settings that were given."""
    if command != "train":
        return run
    from hpbgpu.cli.named import named_settings

    return partial(run, named=list(named_settings(config_name, overrides)))


def _is_sweep(flags: list[str]) -> bool:
    return "-m" in flags or "--multirun" in flags


def _settings(config: DictConfig) -> Any:
    settings = OmegaConf.to_object(config)
    check_settings(settings)
    return settings


def _run_hydra(name: str, run: Callable[..., None], overrides: list[str], flags: list[str]) -> None:
    """Hydra's own files go to a folder that is thrown away, and its errors come to us."""

    def task(config: DictConfig) -> None:
        from hpbgpu.cli.sweeps import run_in_sweep

        job, settings = HydraConfig.get(), _settings(config)
        command = _with_named(name, run, str(job.job.config_name), job.overrides.task)
        if job.mode == RunMode.MULTIRUN:
            run_in_sweep(name, command, settings, overrides)
        else:
            command(settings)

    argv, os.environ["HYDRA_FULL_ERROR"] = sys.argv, "1"
    with _scratch_folder(overrides, flags) as scratch:
        ours = [f"hydra.{mode}.dir={quoted(scratch)}" for mode in ("run", "sweep")]
        if _sweeps_standard_input(name, overrides, flags):
            with open(Path(scratch, _INPUT_COPY), "wb") as copy:
                shutil.copyfileobj(sys.stdin.buffer, copy)
            ours.append(f"input={quoted(copy.name)}")
        sys.argv = [f"hpbgpu {name}", *ours, *overrides, *flags]
        try:
            hydra.main(str(config_folder()), name, version_base="1.3")(task)()
        except SystemExit as stop:  # after --help, or after argparse has named a bad flag
            if stop.code:
                raise HpbgpuError(
                    "--hydra-help lists the flags, and --help the settings."
                ) from None
        finally:
            sys.argv = argv


@contextmanager
def _scratch_folder(overrides: list[str], flags: list[str]) -> Iterator[str]:
    """Submitit's jobs run on other machines, so theirs is here, and stays for their logs."""
    launchers = (re.fullmatch(r"hydra/launcher=(joblib|submitit)(.*)", each) for each in overrides)
    launcher = next(filter(None, launchers), None)
    if launcher and not (
        find_spec("hydra_plugins") and find_spec(f"hydra_plugins.hydra_{launcher[1]}_launcher")
    ):
        extra = _LAUNCHER_EXTRAS[launcher[1]]
        raise HpbgpuError(f"{launcher[0]} is not installed. Run {installing(extra)}.")
    if not (launcher and launcher[1] == "submitit" and _is_sweep(flags)):
        with tempfile.TemporaryDirectory(prefix="hpbgpu-") as scratch:
            yield scratch
        return
    if launcher[2] == "_slurm" and not shutil.which("srun"):
        raise HpbgpuError(
            "Slurm's commands are not on the path. Start the sweep on the cluster's login node, "
            "or use hydra/launcher=submitit_local."
        )
    scratch = tempfile.mkdtemp(prefix="hpbgpu-sweep-", dir=Path.cwd())
    log.info("The runs write their output and logs under %s.", Path(scratch, ".submitit"))
    try:
        yield scratch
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


def _sweeps_standard_input(name: str, overrides: list[str], flags: list[str]) -> bool:
    """It can be read only once, and every run needs it."""
    named = any(each.startswith("input=") for each in overrides)
    elsewhere = any(re.match(r"-c|--cfg|--config|-h|--h|-i|--info", flag) for flag in flags)
    return (
        name in ("decode", "explain", "reorder")
        and _is_sweep(flags)
        and not named
        and not elsewhere
    )


def _explain(error: BaseException) -> str:
    """Hydra's message and its cause's, less their pointers into Hydra itself."""
    lines = [str(error).partition("\nConfig search path")[0], str(error.__cause__ or "")]
    noise = re.compile(r"\s*(full_key|object_type|reference_type|See https)")
    kept = dict.fromkeys(
        line.strip() for line in "\n".join(lines).splitlines() if not noise.match(line)
    )
    return " ".join(filter(None, kept)) + " (--help lists the settings.)"
