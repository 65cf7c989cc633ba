"""From a command line to typed settings, through Hydra."""

from __future__ import annotations

import os
import re
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hpbgpu.cli.overrides import for_hydra, quoted, split_arguments
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.schema import check_settings
from hpbgpu.pipeline.settings import TrainSettings, default_cache, model_folder


def config_folder() -> Path:
    """`conf/` is inside an installed package, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def run_command(name: str, schema: type, run: Callable[[Any], None], arguments: list[str]) -> None:
    ConfigStore.instance().store(name=f"{name}_settings", node=schema)
    typed, flags = split_arguments(arguments)
    sweep = "-m" in flags or "--multirun" in flags
    overrides = [for_hydra(override, schema, sweep) for override in typed]
    try:
        if flags:
            _run_hydra(name, partial(_job, run), overrides, flags)
        else:  # the same result, sooner
            with hydra.initialize_config_dir(str(config_folder()), version_base="1.3"):
                config = hydra.compose(name, overrides)
            _job(run, config)
    except (HydraException, OmegaConfBaseException) as error:
        raise HpbgpuError(_explain(error)) from error


def _run_hydra(
    name: str, job: Callable[[DictConfig], None], overrides: list[str], flags: list[str]
) -> None:
    """Hydra's own files go to a folder that is thrown away, and its errors come to us."""

    def task(config: DictConfig) -> None:
        job(config)

    argv, os.environ["HYDRA_FULL_ERROR"] = sys.argv, "1"
    with tempfile.TemporaryDirectory(prefix="hpbgpu-") as scratch:
        folders = [f"hydra.{mode}.dir={quoted(scratch)}" for mode in ("run", "sweep")]
        sys.argv = [f"hpbgpu {name}", *folders, *overrides, *flags]
        try:
            hydra.main(str(config_folder()), name, version_base="1.3")(task)()
        finally:
            sys.argv = argv


def _job(run: Callable[[Any], None], config: DictConfig) -> None:
    settings: Any = OmegaConf.to_object(config)
    check_settings(settings)
    if isinstance(settings, TrainSettings) and (label := _sweep_label()):
        root = model_folder(settings)
        settings.model, settings.cache = (
            str(root / label),
            settings.cache or str(default_cache(root)),
        )
    run(settings)


def _sweep_label() -> str:
    """In a sweep, this run's values of the settings that vary, as a folder's name."""
    from hydra.core.hydra_config import HydraConfig

    if not HydraConfig.initialized() or str(HydraConfig.get().mode) != "RunMode.MULTIRUN":
        return ""
    parser, config = OverridesParser.create(), HydraConfig.get()
    asked = [
        *split_arguments(sys.argv[1:])[0],
        *(f"{k}={v}" for k, v in (config.sweeper.params or {}).items()),
    ]
    swept = {o.key_or_group for o in parser.parse_overrides(asked) if o.is_sweep_override()}
    own = [
        o for o in parser.parse_overrides(list(config.overrides.task)) if o.key_or_group in swept
    ]
    values = (
        re.sub(r"[^\w.+-]+", "_", o.get_value_element_as_str().replace(",", "+")).strip("_")
        for o in own
    )
    return ",".join(f"{o.key_or_group}={value}" for o, value in zip(own, values, strict=True))


def _explain(error: BaseException) -> str:
    """Hydra's message and its cause's, less their pointers into Hydra itself."""
    lines = [str(error).partition("\nConfig search path")[0], str(error.__cause__ or "")]
    noise = re.compile(r"\s*(full_key|object_type|reference_type|See https)")
    kept = dict.fromkeys(
        line.strip() for line in "\n".join(lines).splitlines() if not noise.match(line)
    )
    return " ".join(filter(None, kept)) + " (--help lists the settings.)"
