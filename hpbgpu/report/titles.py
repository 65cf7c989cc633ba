"""What a page calls a model: its languages and its methods, from its record of training."""

from __future__ import annotations

from typing import Any, NamedTuple

from hpbgpu.model.description import Model
from hpbgpu.text.languages import name_of

_SYSTEMS = {
    "hiero": "hierarchical",
    "phrase": "phrase-based",
    "block": "block",
    "syntax": "syntax-aware",
}


class Title(NamedTuple):
    heading: str
    summary: str


def title(model: Model) -> Title:
    settings: dict[str, Any] = model.record.get("settings", {})
    usual = "hiero" if model.decoder == "chart" else "phrase"
    kind = _SYSTEMS.get(settings.get("system", usual), _SYSTEMS[usual])
    source, target = (name_of(code) for code in model.languages)
    languages = f" {source} into {target}" if source and target else ""
    heading = f"How a {kind} model translates{languages}"
    if not settings:
        return Title(heading, "Imported from another tool.")
    chosen = {name: settings.get(name) for name in ("preset", "preorder", "reordering", "tuner")}
    methods = [
        f"{name}=[{','.join(value)}]" if isinstance(value, list) else f"{name}={value}"
        for name, value in chosen.items()
        if value and value != "auto" and (value != "none" or name in ("reordering", "tuner"))
    ]
    return Title(heading, f"Trained with {', '.join(methods)}." if methods else "")
