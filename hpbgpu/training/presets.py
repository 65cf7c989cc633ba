"""What each `preset` stands for, and which one a run gets if it names none."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from hpbgpu.core.progress import log
from hpbgpu.settings.commands import TrainSettings


class Preset(NamedTuple):
    extras: tuple[str, ...] = ()
    # What `auto` stands for in these settings. None leaves it to the system.
    chart_reordering: Any = None
    tuner: str | None = None
    pop_limit: int | None = None


_FAST = "stems", "split", "counts"
_DEFAULT = *_FAST, "classes", "joint", "mbr"
PRESETS = {
    "none": Preset(),
    "fast": Preset(_FAST, "none", "mira", 200),
    "default": Preset(_DEFAULT, ["neural", "span"], "mira", 200),
    "best": Preset((*_DEFAULT, "forward", "backward", "inverse"), ["neural", "span"], "mira", 600),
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
