"""What a page calls a model: its languages and its methods, from its record of training."""

from __future__ import annotations

from typing import Any, NamedTuple

from hpbgpu.model.description import Model

_SYSTEMS = {
    "hiero": "hierarchical",
    "phrase": "phrase-based",
    "block": "block",
    "syntax": "syntax-aware",
}
# These end the names of corpus files. That ISO 639 has given them to languages is chance.
_NO_LANGUAGES = "src", "tgt", "trg", "ref", "hyp", "out", "txt", "raw", "tok", "old", "new"


class Title(NamedTuple):
    heading: str
    summary: str


def title(model: Model) -> Title:
    settings: dict[str, Any] = model.record.get("settings", {})
    usual = "hiero" if model.decoder == "chart" else "phrase"
    kind = _SYSTEMS.get(settings.get("system", usual), _SYSTEMS[usual])
    source, target = (_language(settings.get("data", {}).get(key)) for key in ("source", "target"))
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


def _language(code: str | None) -> str | None:
    """Its English name, if the code is a language's."""
    from langcodes import Language, tag_is_valid

    if not code or code.lower() in _NO_LANGUAGES or not tag_is_valid(code):
        return None
    language = Language.get(code)
    return language.language_name() if language.language else None
