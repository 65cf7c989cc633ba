"""One run of a sweep: its name, and places of its own for what it writes."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep, Override
from omegaconf import DictConfig, OmegaConf

from hpbgpu.catalog import SYSTEMS
from hpbgpu.cli import trials
from hpbgpu.cli.overrides import PARAMS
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
_UNIQUE_TO_A_RUN = "job.num", "job.id", "job.override_dirname", "runtime.output_dir"
_LONGEST_NAME = 150  # in bytes; file systems allow 255


def run_in_sweep(
    command: str,
    run: Callable[[Any], float | None],
    settings: Any,
    config: DictConfig,
    typed: Sequence[str],
    scratch: Path,
) -> float | None:
    """Returns a trial's objective. Hydra goes on to the next run after a failure.

    `settings` come from `config`, and `typed` are the command line's overrides.
    """
    job, is_trial = HydraConfig.get(), trials.is_trial()
    from_file = [f"{key}={value}" for key, value in (job.sweeper.params or {}).items()]
    asked, ours = _by_key([*from_file, *typed]), _by_key(job.overrides.task)
    # Optuna's `custom_search_space` sweeps keys that no override names.
    swept = {key for key in ours if key not in asked or asked[key].is_sweep_override()}
    if is_trial:
        trials.check_trial(command, settings, swept)
    # Fixed settings name a trained model too, so that a second sweep can join the first's folder.
    values = {
        key: "default" if override.is_delete() else override.value()
        for key, override in ours.items()
        if key in swept or (command == "train" and not _UNNAMED.fullmatch(key))
    }
    if is_trial:  # Optuna may draw the same values twice, and run both at once
        values["trial"] = job.job.num
    varying = swept | {"trial"} if is_trial else swept
    root = _separate(command, settings, _Naming(values, varying, config))
    name = run_name(values)
    with _worker_log(name):
        log.info("Run %d of the sweep: %s", job.job.num + 1, name)
        if command == "train" and settings.preset == "auto":
            from hpbgpu.cli.named import sweep_preset

            settings.preset = sweep_preset(
                str(job.job.config_name),
                {key: str(override.input_line) for key, override in ours.items()},
                {key: _each_choice(asked[key]) for key in swept & asked.keys()},
            )
        if command == "train" and "system" in swept:
            _share_tuner(settings)
        try:
            dev_bleu = run(settings)
            return trials.objective(dev_bleu, settings.model, root, scratch) if is_trial else None
        except HpbgpuError as error:
            log.warning("%s failed: %s", name, error)
            raise


def _share_tuner(settings: Any) -> None:
    """Each system has its usual tuner, which would blur a comparison of them. Only the block
    system keeps its own, since its weights must be positive."""
    if settings.tuner == "auto" and settings.system != "block":
        settings.tuner = SYSTEMS["hiero"].tuner
        log.info("This sweep compares systems, so they share tuner=%s.", settings.tuner)


def for_display(overrides: Sequence[str]) -> list[str]:
    """A sweep as `--cfg` and `--info` can show it: its first run, and what it sweeps over."""
    shown, params = ["hydra.mode=MULTIRUN"], []
    for override in _parsed(overrides):
        if override.is_sweep_override():
            shown.append(next(_each_choice(override)))
            sweep = override.get_value_string().replace("\\", "\\\\").replace('"', '\\"')
            params.append(f'{override.get_key_element()}:"{sweep}"')
        else:
            shown.append(str(override.input_line))
    if params:
        log.info("Each swept setting is shown with its first value.")
        shown.append(f"++{PARAMS}={{{','.join(params)}}}")
    return shown


def _parsed(overrides: Sequence[str]) -> list[Override]:
    loader = GlobalHydra.instance().config_loader()  # for glob()
    return OverridesParser.create(loader).parse_overrides(list(overrides))


def _by_key(overrides: Sequence[str]) -> dict[str, Override]:
    return {override.key_or_group: override for override in _parsed(overrides)}


def _each_choice(sweep: Override) -> Iterator[str]:
    """An override for each value. An interval's start stands for all of it."""
    span = sweep.value()
    values = [span.start] if isinstance(span, IntervalSweep) else sweep.sweep_string_iterator()
    return (f"{sweep.get_key_element()}={value}" for value in values)


def run_name(values: dict[str, Any]) -> str:
    """A file name, as in `reordering=maxent+rule,seed=2`. Other values give another name."""
    exact = ",".join(f"{key}={_shown(values[key])}" for key in sorted(values)) or "defaults"
    name = re.sub(r"[^\w.,=+-]+", "_", exact).encode()[:_LONGEST_NAME].decode(errors="ignore")
    return name if name == exact else f"{name}-{digest(exact)[:6]}"


def _shown(value: Any) -> str:
    return "+".join(map(_shown, value)) if isinstance(value, list) else str(value)


class _Naming(NamedTuple):
    """What tells a run's paths from the other runs'."""

    values: dict[str, Any]
    swept: set[str]
    config: DictConfig

    def name_for(self, setting: str) -> str:
        """To add to that setting's path. One like `seed-${seed}` may need nothing more."""
        told = self._told_by(self._template(setting))
        if told and told | {setting} >= self.swept:
            return ""
        others = {key: value for key, value in self.values.items() if key not in {setting, *told}}
        return run_name(others) if others or not self.values else ""

    def varying_parts(self, setting: str) -> int:
        """How many of the last parts of its path `${…}` makes differ between the runs."""
        parts = Path(self._template(setting)).parts
        first = (number for number, part in enumerate(parts) if self._told_by(part))
        return len(parts) - next(first, len(parts))

    def _template(self, key: str) -> str:
        """The value as it was given, with its interpolations."""
        value: Any = OmegaConf.to_container(self.config)
        for name in key.split("."):
            value = value.get(name) if isinstance(value, dict) else None
        return value if isinstance(value, str) else ""

    def _told_by(self, template: str) -> set[str]:
        """The swept keys whose values are in this text, directly or through another setting."""
        told = set()
        for resolver, key in re.findall(r"(?<!\\)\$\{\s*(hydra:)?([\w./]+)\s*\}", template):
            if resolver and key in _UNIQUE_TO_A_RUN:
                return self.swept
            told |= {key.removeprefix("runtime.choices.")} & self.swept
            told |= set() if resolver else self._told_by(self._template(key))
        return told


def _separate(command: str, settings: Any, naming: _Naming) -> Path:
    """Put the run's name into each path that it writes, so that no run overwrites another.

    Returns the folder that holds the sweep's models, if it writes any.
    """
    root = Path()
    if command in _MODEL_WRITERS:
        folder, varying = model_folder(settings), naming.varying_parts("model")
        settings.model = str(folder / naming.name_for("model"))
        root = folder.parents[varying - 1] if varying else folder
        if command == "train":  # beside the first folder that differs, so that all share it
            beside = root / "model" if varying else root
            settings.cache = settings.cache or str(default_cache(beside))
    trains_aligner = command == "align" and settings.data.train
    for setting, entry in flatten(settings):
        section = reduce(getattr, setting.split(".")[:-1], settings)
        given = getattr(section, entry.name)
        written = entry.name == "output" or (setting == "model" and trains_aligner)
        if written and given and naming.values and (name := naming.name_for(setting)):
            setattr(section, entry.name, str(_with_name(Path(given).expanduser(), name)))
    return root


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
