"""One run of a sweep: its name, and places of its own for what it writes."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parts import digest
from hpbgpu.core.progress import log
from hpbgpu.core.schema import flatten
from hpbgpu.settings.commands import default_cache, model_folder

_MODEL_WRITERS = ("train", "import")
# These say where the text is and how the work is done. They name a run only if they are swept.
_UNNAMED = re.compile(
    r"data\.(?!max_).*|lm\.(arpa|text)|model|cache|text|encoding|plugins|device|backend|threads"
    r"|memory|executor\..*"
)
_LONGEST_NAME = 150  # in bytes; file systems allow 255


def run_in_sweep(
    command: str, run: Callable[[Any], None], settings: Any, typed: Sequence[str]
) -> None:
    """`typed` are the command line's overrides. Hydra goes on to the next run after a failure."""
    config, parser = HydraConfig.get(), OverridesParser.create()
    from_file = [f"{key}={value}" for key, value in (config.sweeper.params or {}).items()]
    asked = {each.key_or_group: each for each in parser.parse_overrides([*from_file, *typed])}
    swept = {key for key, override in asked.items() if override.is_sweep_override()}
    ours = {each.key_or_group: each for each in parser.parse_overrides(list(config.overrides.task))}
    # Fixed settings name a trained model too, so that a second sweep can join the first's folder.
    values = {
        key: override.value()
        for key, override in ours.items()
        if key in swept or (command == "train" and not _UNNAMED.fullmatch(key))
    }
    _separate(command, settings, values)
    name = run_name(values)
    with _worker_log(name):
        log.info("Run %d of the sweep: %s", config.job.num + 1, name)
        if command == "train" and settings.preset == "auto":
            from hpbgpu.cli.named import sweep_preset

            settings.preset = sweep_preset(
                str(config.job.config_name),
                {key: str(override.input_line) for key, override in ours.items()},
                {key: _each_choice(asked[key]) for key in swept & ours.keys()},
            )
        try:
            run(settings)
        except HpbgpuError as error:
            log.warning("%s failed: %s", name, error)
            raise


def _each_choice(sweep: Override) -> list[str]:
    return [f"{sweep.get_key_element()}={value}" for value in sweep.sweep_string_iterator()]


def run_name(values: dict[str, Any]) -> str:
    """A file name, as in `reordering=maxent+rule,seed=2`. Other values give another name."""
    exact = ",".join(f"{key}={_shown(values[key])}" for key in sorted(values)) or "defaults"
    name = re.sub(r"[^\w.,=+-]+", "_", exact).encode()[:_LONGEST_NAME].decode(errors="ignore")
    return name if name == exact else f"{name}-{digest(exact)[:6]}"


def _shown(value: Any) -> str:
    return "+".join(map(_shown, value)) if isinstance(value, list) else str(value)


def _separate(command: str, settings: Any, values: dict[str, Any]) -> None:
    """Put the run's name into each path that it writes, so that no run overwrites another."""

    def name_for(setting: str) -> str:
        others = {key: value for key, value in values.items() if key != setting}
        return run_name(others) if others or not values else ""

    if command in _MODEL_WRITERS:
        root = model_folder(settings)
        settings.model = str(root / name_for("model"))
        if command == "train":
            settings.cache = settings.cache or str(default_cache(root))
    trains_aligner = command == "align" and settings.data.train
    for setting, entry in flatten(settings):
        section = reduce(getattr, setting.split(".")[:-1], settings)
        given = getattr(section, entry.name)
        written = entry.name == "output" or (setting == "model" and trains_aligner)
        if written and given and values and (name := name_for(setting)):
            setattr(section, entry.name, str(_with_name(Path(given).expanduser(), name)))


def _with_name(path: Path, name: str) -> Path:
    if path.is_dir():
        return path / name
    is_stream = path.exists() and not path.is_file()  # a pipe or a device takes every run
    return path if is_stream else path.with_stem(f"{path.stem}.{name}")


@contextmanager
def _worker_log(name: str) -> Iterator[None]:
    """A launcher's processes have no log set up, and their lines mix, so each says whose it is."""
    if log.handlers:
        yield
        return
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("[%(run)s] %(message)s", defaults={"run": name}))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
