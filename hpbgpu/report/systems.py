"""Which runs are one system, what a system is called, and which is its baseline."""

from __future__ import annotations

import dataclasses
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from hpbgpu.catalog import METHODS, SYSTEMS, Method, SystemKind, methods_of
from hpbgpu.core.progress import log
from hpbgpu.core.schema import flatten
from hpbgpu.report.runs import TestedRun
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.settings.tables import VARIANTS, BlockSettings
from hpbgpu.training.plan import chosen_names, resolve_auto
from hpbgpu.training.presets import PRESETS

Values = dict[str, str]  # by dotted name, each as it would be typed

_NO_EFFECT = ("model", "cache", "cache_limit", "plugins", "data.test")  # on the runs of one table
_MACHINERY = (  # they change the speed alone
    *("device", "backend", "threads", "memory", "search.batch_words"),
    *("executor.name", "executor.address", "executor.timeout"),
)
_PATHS = (
    *("data.train", "data.dev", "data.alignment", "data.trees"),
    *("data.treebank", "data.target_treebank", "lm.arpa", "lm.text"),
)
_UNUSED = "not used"
_LISTS = "reordering", "extras"
_PLAIN = {  # each system without the models that it is there to test
    "hiero": "reordering=none",
    "phrase": "reordering=distance",
    "block": "block.variant=s0",
}


@dataclass(eq=False)
class Variant:
    values: Values
    runs: list[TestedRun]  # one a seed
    name: str = ""


def group_runs(runs: Sequence[TestedRun]) -> list[Variant]:
    """Runs that differ only in their seeds are one system. Each kind's plain ones are first."""
    systems = []
    for system in _grouped(runs, _MACHINERY):
        # One seed twice means that the machinery is what was swept.
        repeats = len({_seeds(run) for run in system.runs}) < len(system.runs)
        systems += _grouped(system.runs, ()) if repeats else [system]
    for system in systems:
        system.runs, system.name = _one_a_seed(system.runs), _name(system, systems)
    plain = plain_systems(systems)
    return sorted(systems, key=lambda each: (_kind(each), each not in plain, each.name))


def plain_systems(systems: Sequence[Variant]) -> list[Variant]:
    """The baselines, unless the user names others."""
    wanted = (f"system={kind} preorder=none extras=none {plain}" for kind, plain in _PLAIN.items())
    found = [system for settings in wanted for system in find_baselines(systems, settings)]
    others = [system for system in systems if system.values["system"] in ("hiero", "phrase")]
    return found or find_baselines(others, "reordering=none")


def find_baselines(systems: Sequence[Variant], baseline: str) -> list[Variant]:
    """`baseline` is a system's name, or settings that one or several systems have."""
    if named := [system for system in systems if system.name == baseline]:
        return named
    wanted = [word if "=" in word else f"reordering={word}" for word in baseline.split()]
    pairs = [word.split("=", 1) for word in wanted]
    return [
        system
        for system in systems
        if all(system.values.get(key) == _as_listed(key, value) for key, value in pairs)
    ]


def nearest(system: Variant, baselines: Sequence[Variant]) -> Variant | None:
    """The baseline with the fewest other settings, so that like is compared with like."""

    def distance(other: Variant) -> tuple[bool, int]:
        changes = sum(system.values.get(key, value) != value for key, value in other.values.items())
        return _kind(other) != _kind(system), changes

    if system in baselines:
        return None
    return min(baselines, key=distance, default=None)


def _kind(system: Variant) -> tuple[bool, str]:
    return system.values["system"] != "hiero", system.values["system"]


def _as_listed(key: str, value: str) -> str:
    return _typed(key, value.strip("[]").replace("+", ",").split(",") if key in _LISTS else value)


def _grouped(runs: Sequence[TestedRun], ignored: Sequence[str]) -> list[Variant]:
    systems: dict[str, Variant] = {}
    for run in runs:
        values = {k: v for k, v in _values(run).items() if k not in ignored and not _is_seed(k)}
        systems.setdefault(json.dumps(values), Variant(values, [])).runs.append(run)
    return list(systems.values())


def _is_seed(key: str) -> bool:
    return key.rpartition(".")[2] == "seed"


def _seeds(run: TestedRun) -> tuple[int, ...]:
    return tuple(int(value) for key, value in _values(run).items() if _is_seed(key))


def _one_a_seed(runs: list[TestedRun]) -> list[TestedRun]:
    kept: dict[tuple[int, ...], TestedRun] = {}
    for run in runs:
        first = kept.setdefault(_seeds(run), run)
        if first is not run:
            log.warning("%s is left out: it has the settings of %s.", run.folder, first.folder)
    return [kept[seeds] for seeds in sorted(kept)]


def _name(system: Variant, systems: Sequence[Variant]) -> str:
    """What it is, and those settings that tell it apart and are not defaults."""
    values, kind = system.values, system.values["system"]
    words = [] if kind == "hiero" else [kind]
    usual = _defaults() | _usual(values)
    if values["preset"] != "none":
        words.append(f"preset={values['preset']}")
        if values["reordering"] != usual["reordering"]:
            words.append(values["reordering"])
    elif kind == "block":
        words.append(VARIANTS.get(values["block.variant"], values["block.variant"]))
    elif kind != "syntax" or values["reordering"] != "none":
        words.append(values["reordering"])
    named = "system", "preset", "reordering", "block.variant"
    for key, value in values.items():
        telling = key == "preorder" or any(each.values.get(key, value) != value for each in systems)
        if key not in named and telling and value != usual[key]:
            words.append(f"{key}={value}")
    return " ".join(words)


def _usual(values: Values) -> Values:
    """What `auto` stands for with this system and preset."""
    settings = TrainSettings(**{key: values[key] for key in ("system", "preset", "preorder")})  # type: ignore[arg-type]
    settings.data.alignment = (
        None if values["data.alignment"] == "null" else values["data.alignment"]
    )
    found = _flat(dataclasses.asdict(resolve_auto(settings)))
    preset, rows = PRESETS[values["preset"]], methods_of("reordering")
    chosen = "reordering", "extras", "tuner", *preset.networks, *preset.sections
    usual = {key: value for key, value in found.items() if key.partition(".")[0] in chosen}
    settings.reordering = [name for name in values["reordering"].split("+") if name in rows]
    return usual | {"grammar.storage": resolve_auto(settings).grammar.storage}


def _values(run: TestedRun) -> Values:
    """The settings that took part in the run. One that it does not record had its default."""
    values = _defaults() | _flat(run.settings)
    if "preset" not in run.settings:  # from a release in which 600 stood for auto
        values |= {"preset": "none", "extras": "none"}
        if values["search.pop_limit"] == "600":
            values["search.pop_limit"] = "auto"
    if values["grammar.storage"] == "auto":  # from a release that had only tables
        values["grammar.storage"] = "table"
    if values["tuner"] == "auto":
        values["tuner"] = _usual(values)["tuner"]
    unused = _unused_sections(values)
    unused += ["align."] * (values["data.alignment"] != "null")
    if values["tuner"] == "none":
        read = "tuning.metric" if "mbr" in values["extras"].split("+") else None  # by consensus
        unused += [key for key in values if key.startswith("tuning.") and key != read]
    unused += [f"tuning.{tuner}_" for tuner in ("mira", "pro") if tuner != values["tuner"]]
    return {
        key: value
        for key, value in values.items()
        if key not in _NO_EFFECT and not key.startswith(tuple(unused))
    }


def _unused_sections(values: Values) -> list[str]:
    """The prefixes of the settings that only other systems and methods read."""
    readers: list[SystemKind | Method] = [*SYSTEMS.values(), *METHODS]
    used = [SYSTEMS[values["system"]].sections] + [
        method.sections
        for method in METHODS
        if method.name in values.get(method.setting, "").split("+")
    ]
    sections = {section for reader in readers for section in reader.sections}
    return [f"{section}." for section in sections.difference(*used)]


def differences(system: Variant, baseline: Variant) -> dict[str, tuple[str, str]]:
    """Each setting whose resolved value differs: the system's value, and the baseline's.

    A setting that only one of the two reads is listed if it is not at its default.
    """
    ours, theirs = _resolved(system), _resolved(baseline)
    pairs = {
        key: (ours.get(key, default), theirs.get(key, default))
        for key, default in _defaults().items()
    }
    return {
        key: (ours.get(key, _UNUSED), theirs.get(key, _UNUSED))
        for key, (first, second) in pairs.items()
        if first != second
    }


def _resolved(system: Variant) -> Values:
    """With the values that `auto` came to."""
    values, run = dict(system.values), system.runs[0]
    if values["search.pop_limit"] == "auto" and "pop_limit" in run.search:
        values["search.pop_limit"] = str(run.search["pop_limit"])
    if values["fluency.features"] == "auto":
        settings = TrainSettings(system=values["system"])
        settings.data.target_treebank = run.settings["data"].get("target_treebank")
        values["fluency.features"] = _typed("extras", chosen_names(settings, "fluency.features"))
    if values.get("block.min_count") == "auto":
        values["block.min_count"] = str(BlockSettings(values["block.variant"]).least_count())
    return values


@cache
def _defaults() -> Values:
    return _flat(dataclasses.asdict(TrainSettings()))


def _flat(settings: dict[str, Any]) -> Values:
    values = {}
    for key, _ in flatten(TrainSettings()):
        *sections, last = key.split(".")
        section = settings
        for name in sections:
            section = section.get(name, {})
        if last in section:
            values[key] = _typed(key, section[last])
    return values


def _typed(key: str, value: Any) -> str:
    if key in _LISTS:
        names = [value] if isinstance(value, str) else value or []
        return "+".join(sorted(set(names) - {"none"})) or "none"
    if isinstance(value, str):
        return os.path.normpath(value) if key in _PATHS else value
    return json.dumps(value, ensure_ascii=False, sort_keys=True, separators=(",", ":"))
