"""From the settings to the catalog's rows that a run trains, in order."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

from hpbgpu.catalog import SYSTEMS, Method, Phase, methods_of
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.schema import check_settings, value_of
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.settings.search import SearchSettings
from hpbgpu.training.presets import PRESETS, preset_name, with_sections

# What a setting that chooses methods takes besides their names.
_KEYWORDS = {"extras": ("auto", "none"), "fluency.features": ("auto", "all", "none")}


class Plan(NamedTuple):
    settings: TrainSettings  # with no `auto` left for the preset, the methods or the tuner
    methods: list[Method]
    optional_reordering: bool = False  # a preset chose it, so the run may go without

    def of_phase(self, phase: Phase) -> list[Method]:
        return [method for method in self.methods if method.phase is phase]


def validate(settings: TrainSettings, named: Collection[str]) -> Plan:
    """The run's plan. It refuses what would fail only after the long stages.

    `named` has the dotted names of the settings that the user gave.
    """
    check_settings(settings)
    unnamed = settings.reordering == "auto"
    settings = resolve_auto(settings, named)
    methods = chosen_methods(settings)
    for method in methods:
        if obstacle := _obstacle(method, settings):
            raise _misfit(method, obstacle, settings)
    settings = SYSTEMS[settings.system].load_recipe().validate(settings, named)
    for method in methods:
        method.load_recipe().check(settings)
    _check_others(settings)
    loose = bool(settings.grammar.loose)  # `auto` stands for true
    settings = with_sections(settings, {"grammar": {"loose": loose}}, named=())
    return Plan(settings, methods, unnamed and settings.preset != "none")


def resolve_auto(settings: TrainSettings, named: Collection[str] = ()) -> TrainSettings:
    """With the preset, what it and the system choose for `reordering`, `extras` and `tuner`, and
    the `grammar.storage` that those methods allow."""
    system, name = SYSTEMS[settings.system], preset_name(settings, named)
    preset, reordering, tuner = PRESETS[name], settings.reordering, settings.tuner
    settings = with_sections(settings, preset.sections, named)
    if reordering == "auto" and settings.system == "hiero":
        reordering = preset.chart_reordering or system.reordering
        settings = with_sections(settings, preset.networks, named)
    elif reordering == "auto":
        reordering = system.reordering
    if tuner == "auto":
        tuner = (system.tuner == "mert" and preset.tuner) or system.tuner
    rows = methods_of("extras")
    if settings.extras == "auto":  # a preset leaves out what does not fit
        extras = [extra for extra in preset.extras if not _obstacle(rows[extra], settings)]
    else:
        extras = _listed("extras", settings.extras)
    extras += ["pretrained"] * bool(settings.pretrained.model)
    extras = [extra for extra in rows if extra in extras]
    settings = dataclasses.replace(
        settings, preset=name, extras=extras, reordering=reordering, tuner=tuner
    )
    if settings.grammar.storage != "auto":
        return settings
    storage = "table" if _needing_a_table(settings) else "index"
    return with_sections(settings, {"grammar": {"storage": storage}}, named=())


def _needing_a_table(settings: TrainSettings) -> list[str]:
    """Those of the resolved settings that rule out an indexed grammar."""
    if settings.system != "hiero":
        return [f"system={settings.system}"]
    methods = chosen_methods(settings)
    return [f"{m.setting}={m.name}" for m in methods if m.load_recipe().needs_table]


def chosen_methods(settings: TrainSettings) -> list[Method]:
    """The rows that resolved settings choose, in the order of their features."""
    return [
        methods_of(setting)[name]
        for setting in ("preorder", *SYSTEMS[settings.system].choosers)
        for name in chosen_names(settings, setting)
    ]


def chosen_names(settings: TrainSettings, setting: str) -> list[str]:
    """The names of the methods that one of the resolved settings chooses."""
    given, rows = value_of(settings, setting), methods_of(setting)
    if setting == "fluency.features" and given == "auto":
        usable = [name for name in rows if name != "tags" or settings.data.target_treebank]
        return usable if settings.system == "syntax" else []
    names = _listed(setting, given)
    if setting == "fluency.features":
        return [name for name in rows if name in names or "all" in names]
    if setting == "reordering" and names and settings.system == "phrase":
        names += ["distance"] * (settings.phrase.distance and "distance" not in names)
    return names


def pop_limit(plan: Plan) -> int:
    """The setting `search.pop_limit`, with `auto` resolved."""
    settings = plan.settings
    if settings.search.pop_limit != "auto":
        return int(settings.search.pop_limit)
    wider = [method.pop_limit or 0 for method in plan.methods if settings.system == "hiero"]
    return PRESETS[settings.preset].pop_limit or max([SearchSettings.pop_limit, *wider])


def _listed(setting: str, given: Any) -> list[str]:
    """A name or a list of names, checked, without repeats and without `none`."""
    names = list(given) if isinstance(given, list | tuple) else [given or "none"]
    rows, keywords = methods_of(setting), _KEYWORDS.get(setting, ("none",))
    for name in names:
        if name == "auto" or name not in (*keywords, *rows):
            raise HpbgpuError(
                f"{setting}={name} is not known. Use {', '.join(keywords)}, or one or a list of: "
                f"{', '.join(rows)}."
            )
    return [name for name in dict.fromkeys(names) if name != "none"]


def _obstacle(method: Method, settings: TrainSettings) -> str | None:
    """The setting that rules the method out, if there is one."""
    if settings.system not in method.systems:
        return f"system={settings.system}"
    for conflict in method.conflicts:
        name, _, value = conflict.partition("=")
        given = value_of(settings, name)
        if given == value if value else given:
            return conflict
    return None


def _misfit(method: Method, obstacle: str, settings: TrainSettings) -> HpbgpuError:
    problem = f"{method.setting}={method.name} does not fit {obstacle}."
    if settings.system in method.systems:
        return HpbgpuError(f"{problem} Leave out one of the two.")
    rows = methods_of(method.setting).values()
    others = ["none", *(row.name for row in rows if settings.system in row.systems)]
    systems = " or ".join(f"system={system}" for system in method.systems)
    return HpbgpuError(f"{problem} Use {systems}, or one of: {', '.join(others)}.")


def _check_others(settings: TrainSettings) -> None:
    """The settings that belong to no row."""
    if settings.grammar.loose != "auto" and not isinstance(settings.grammar.loose, bool):
        raise HpbgpuError(
            f"grammar.loose={settings.grammar.loose} is not known. Use auto, true or false."
        )
    if settings.grammar.storage == "index" and (listing := _needing_a_table(settings)):
        raise HpbgpuError(
            f"grammar.storage=index does not fit {listing[0]}. Leave grammar.storage out."
        )
    if settings.lm.arpa and settings.lm.text:
        raise HpbgpuError(
            "lm.arpa is a finished model, so lm.text can't be added to it. Give one of them."
        )
    if settings.tuner == "grid" and settings.system != "block":
        raise HpbgpuError(
            f"tuner=grid searches the few weights of system=block, and system={settings.system} "
            "has too many for a grid. Use tuner=mert."
        )
