"""What each `preset` stands for, and which one a run gets if it names none."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from hpbgpu.core.progress import log
from hpbgpu.settings.commands import TrainSettings


class Preset(NamedTuple):
    extras: tuple[str, ...] = ()
    # What `auto` stands for in these settings. None leaves it to the system.
    chart_reordering: Any = None
    tuner: str | None = None
    pop_limit: int | None = None
    # By section: the settings of the networks of `chart_reordering`, where they are not the usual.
    networks: Mapping[str, Mapping[str, Any]] = {}
    sections: Mapping[str, Mapping[str, Any]] = {}  # the same for its grammar and its extras


_FAST = "stems", "split", "counts"
_DEFAULT = *_FAST, "lengths", "classes", "joint", "memory", "mbr"
_NETWORKS = ["neural", "span"]
# These train in a quarter of the usual time. So short a training is better with no dropout.
_SMALL = {"embedding": 32, "hidden": 32, "epochs": 2, "learning_rate": 0.02, "dropout": 0.0}
_BEST = *_DEFAULT, "transformer", "forward", "backward", "inverse"
_LARGE: dict[str, dict[str, Any]] = {
    "transformer": {
        **{"hidden": 384, "encoder_layers": 6, "decoder_layers": 3, "pieces": 24_000},
        **{"epochs": 30, "batch_size": 4000, "learning_rate": 0.002, "dropout": 0.3},
        **{"sampled": 1.0, "back_translated": 1_000_000},
    },
    "sequence": {"hidden": 512, "epochs": 10, "learning_rate": 0.003, "dropout": 0.3},
    "rescoring": {"size": 50, "beam": 12},
}
# Most rules have gaps, and the search hardly ever takes one that is not among its side's best.
_FEW_RULES = {"grammar": {"max_rules": 30, "max_gap_rules": 6}}
PRESETS = {
    "none": Preset(),
    "fast": Preset(_FAST, "none", "mira", 200, sections=_FEW_RULES),
    "default": Preset(
        _DEFAULT, _NETWORKS, "mira", 200, dict.fromkeys(_NETWORKS, _SMALL), _FEW_RULES
    ),
    "best": Preset(_BEST, _NETWORKS, "mira", 300),
    "large": Preset(_BEST, _NETWORKS, "mira", 600, sections=_LARGE),
}
_METHOD_SECTIONS = "orientation.", "maxent."


def named_methods(named: Collection[str], system: str, reordering: Any) -> list[str]:
    """Those of a run's named settings that start a comparison, which extras would only blur.

    A setting counts because it was named, whatever its value. The two exceptions choose nothing:
    `system=hiero` and `reordering=auto`.
    """
    methods = [name for name in named if name == "preorder" or name.startswith(_METHOD_SECTIONS)]
    methods += ["reordering"] * ("reordering" in named and reordering != "auto")
    methods += [f"system={system}"] * (system != "hiero")
    return sorted(methods)


def automatic_preset(methods: Iterable[str], who: str = "This run") -> str:
    """What `preset=auto` stands for beside these `named_methods`. The log says why."""
    if listed := ", ".join(dict.fromkeys(methods)):
        log.info(
            "%s gets preset=none, as it names %s. preset=default adds its extras.", who, listed
        )
        return "none"
    log.info("%s gets preset=default, as it names no preset and no method to compare.", who)
    return "default"


def preset_name(settings: TrainSettings, named: Collection[str]) -> str:
    if settings.preset != "auto":
        return settings.preset
    return automatic_preset(named_methods(named, settings.system, settings.reordering))


def with_sections(
    settings: TrainSettings, sections: Mapping[str, Mapping[str, Any]], named: Collection[str]
) -> TrainSettings:
    """With some of a preset's settings, but for those that the user named."""
    for section, values in sections.items():
        own = {key: value for key, value in values.items() if f"{section}.{key}" not in named}
        settings = replace(settings, **{section: replace(getattr(settings, section), **own)})
    return settings
