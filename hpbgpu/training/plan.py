"""From the settings `system`, `reordering` and `preorder` to an untuned model."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parts import Part
from hpbgpu.features.ngram.recipe import add_extras
from hpbgpu.model.description import Model
from hpbgpu.reordering.orientation.stages import add_reordering, check_reordering, model_names
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.settings.search import SearchSettings
from hpbgpu.stages.run import Run
from hpbgpu.training.presets import PRESETS, extra_names, preset_name

_ORIENTATION = "relfreq", "maxent", "neural", "custom"
# The chart's default pop limit with these models. Their states split hypotheses, so the usual
# number of candidates would make more search errors.
_POP_LIMITS = {"neural": 700, "rule": 900}


class _System(NamedTuple):
    module: str  # has `plain_model(run, lm)` and `check(settings)`
    reordering: str  # what `auto` stands for
    tuner: str
    models: tuple[str, ...]  # the reordering models that fit it


_SYSTEMS = {
    "hiero": _System(
        "hiero_stages", "maxent", "mert", (*_ORIENTATION, "rule", "huck", "path", "span")
    ),
    "phrase": _System("phrase_stages", "msd", "mert", ("distance", "msd", *_ORIENTATION)),
    "block": _System("block_stages", "none", "grid", ()),
    "syntax": _System("syntax_stages", "none", "mert", ("distance",)),
}


def _stages(settings: TrainSettings) -> Any:
    return import_module(f"hpbgpu.pipeline.{_SYSTEMS[settings.system].module}")


def decided(settings: TrainSettings) -> TrainSettings:
    system, name = _SYSTEMS[settings.system], preset_name(settings)
    preset, reordering, tuner = PRESETS[name], settings.reordering, settings.tuner
    if reordering == "auto":
        reordering = (settings.system == "hiero" and preset.chart_reordering) or system.reordering
    if tuner == "auto":
        tuner = (system.tuner == "mert" and preset.tuner) or system.tuner
    extras = extra_names(settings, preset)
    return dataclasses.replace(
        settings, preset=name, extras=extras, reordering=reordering, tuner=tuner
    )


def settled(settings: TrainSettings) -> TrainSettings:
    """With each `auto` decided. Refuses what would fail only after the long stages."""
    system, settings = _SYSTEMS[settings.system], decided(settings)
    for name in model_names(settings.reordering):
        if name not in system.models:
            fitting = next(key for key, other in _SYSTEMS.items() if name in other.models)
            raise HpbgpuError(
                f"reordering={name} does not fit system={settings.system}. Use system={fitting}, "
                f"or one of: {', '.join(['none', *system.models])}."
            )
    check_reordering(settings)
    _stages(settings).check(settings)
    if settings.tuner == "grid":
        from hpbgpu.training.grid_tuning import check_grid

        check_grid(settings)
    if settings.fluency != type(settings.fluency)():
        from hpbgpu.features.fluency.recipe import check_fluency

        check_fluency(settings)
    if settings.preorder != "none":
        from hpbgpu.preorder.recipe import check_preorder

        check_preorder(settings)
    return settings


def _search(settings: TrainSettings, model: Model) -> SearchSettings:
    limit: Any = settings.search.pop_limit
    if limit == "auto":
        names = model_names(settings.reordering) if model.decoder == "chart" else []
        usual = max([SearchSettings.pop_limit, *(_POP_LIMITS.get(name, 0) for name in names)])
        limit = PRESETS[settings.preset].pop_limit or usual
    return SearchSettings(**dataclasses.asdict(model.search) | {"pop_limit": limit})


def untuned_model(run: Run, lm: Part) -> Model:
    plain_model: Callable[[Run, Part], Model] = _stages(run.settings).plain_model

    def build(run: Run) -> Model:
        model = plain_model(run, lm)
        model.search = _search(run.settings, model)
        add_reordering(run, model)
        if run.settings.system == "phrase" and run.settings.fluency != type(run.settings.fluency)():
            from hpbgpu.features.fluency.recipe import add_fluency

            add_fluency(run, model)
        add_extras(run, model)
        return model

    if run.settings.preorder == "none":
        return build(run)
    from hpbgpu.preorder.recipe import with_preorder

    return with_preorder(run, build)
