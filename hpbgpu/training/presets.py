"""What each `preset` stands for. `docs/results.md` has the measurements behind it."""

from __future__ import annotations

from typing import Any, NamedTuple

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.rescoring.directions import DIRECTIONS
from hpbgpu.settings.commands import TrainSettings

SECOND_PASS = *DIRECTIONS, "mbr"
EXTRAS = "stems", "split", "counts", "classes", "joint", *SECOND_PASS
_METHODS = "system", "reordering", "preorder", "orientation", "maxent"


class Preset(NamedTuple):
    extras: tuple[str, ...] = ()
    # What `auto` stands for in these settings. None leaves it to the system.
    chart_reordering: Any = None
    tuner: str | None = None
    pop_limit: int | None = None


PRESETS = {
    "none": Preset(),
    "fast": Preset(("stems", "split", "counts"), "none", "mira", 200),
    "default": Preset(("stems", "split", "counts", "classes", "joint", "mbr"), "none", "mira", 200),
    "best": Preset(EXTRAS, ["neural", "span"], "mira", 600),
}


def preset_name(settings: TrainSettings) -> str:
    """Naming a method of reordering starts a comparison, which extras would only blur."""
    if settings.preset != "auto":
        return settings.preset
    usual = TrainSettings()
    unnamed = all(getattr(settings, name) == getattr(usual, name) for name in _METHODS)
    return "default" if unnamed else "none"


def extra_names(settings: TrainSettings, preset: Preset) -> list[str]:
    """The setting `extras`, checked. A preset leaves out those that do not fit the system."""
    if settings.extras == "auto":
        return [name for name in preset.extras if not _obstacle(name, settings)]
    given = settings.extras
    names = list(given) if isinstance(given, list | tuple) else [given]
    for name in names:
        if name not in ("none", *EXTRAS):
            raise HpbgpuError(
                f"extras={name} is not known. Use auto, none, or a list of: {', '.join(EXTRAS)}."
            )
        if obstacle := name != "none" and _obstacle(name, settings):
            raise HpbgpuError(f"extras={name} does not fit {obstacle}. Leave out one of the two.")
    return [name for name in EXTRAS if name in names]


def _obstacle(extra: str, settings: TrainSettings) -> str | None:
    """The setting that rules the extra out, if there is one."""
    if extra == "stems":
        return "data.alignment" if settings.data.alignment else None
    if settings.system not in ("hiero", "phrase"):
        return f"system={settings.system}"
    if extra not in ("counts", "classes") and settings.preorder != "none":
        return f"preorder={settings.preorder}"
    return None
