"""A Moses chart system's `moses.ini`, and the glue grammar that it names."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from hpbgpu.core.errors import InputError, shown
from hpbgpu.formats.moses_rules import LOWEST_LOG
from hpbgpu.text.lines import read_blocks, read_lines

_GLUE_RULES = {
    ("<s> [X]", "<s> [S]"): "open",
    ("[X][S] </s> [X]", "[X][S] </s> [S]"): "close",
    ("[X][S] [X][X] [X]", "[X][S] [X][X] [S]"): "glue",
}


@dataclass
class FeatureLine:
    kind: str
    name: str
    options: dict[str, str]
    line: int
    weights: list[float] = field(default_factory=list)


@dataclass
class MosesConfig:
    path: Path
    sections: dict[str, list[tuple[int, str]]]  # numbered lines
    features: list[FeatureLine]

    def numbers(self, section: str) -> list[int]:
        return [self.whole(text, line) for line, text in self.sections.get(section, [])]

    def whole(self, text: str, line: int) -> int:
        if not (text.isascii() and text.isdigit()):
            raise InputError(self.path, line, f"{shown(text)} stands where a whole number should.")
        return int(text)

    def file_of(self, feature: FeatureLine) -> Path:
        """Paths count from the config's folder, and `.gz` may be left off, as Moses allows."""
        if "path" not in feature.options:
            raise InputError(self.path, feature.line, f"{feature.name} has no path=. Add it.")
        path = self.path.parent / feature.options["path"]
        for found in (path, path.with_name(path.name + ".gz")):
            if found.is_file():
                return found
        raise InputError(self.path, feature.line, f"there is no file {path}. Correct path=.")


def read_config(path: Path, weights: Path | None = None, encoding: str = "utf-8") -> MosesConfig:
    sections = _read_sections(path, encoding)
    if "feature" not in sections:
        raise InputError(
            path, None, "has no [feature] section. Give a moses.ini from Moses 2.1 or later."
        )
    features, seen = [], Counter[str]()
    for line, text in sections["feature"]:
        kind, *rest = text.split()
        options = dict(option.partition("=")[::2] for option in rest)
        features.append(
            FeatureLine(kind, options.get("name", f"{kind}{seen[kind]}"), options, line)
        )
        seen[kind] += 1
    by_name = {feature.name: feature for feature in features}
    _read_weights(path, sections.get("weight", []), by_name)
    if weights is not None:
        extra = _read_sections(weights, encoding)
        _read_weights(weights, extra.get("weight") or extra.get("", []), by_name)
    return MosesConfig(path, sections, features)


def _read_sections(path: Path, encoding: str) -> dict[str, list[tuple[int, str]]]:
    sections, name = defaultdict(list), ""
    for line, text in enumerate(map(str.strip, read_lines(path, encoding)), 1):
        if text.startswith("[") and text.endswith("]"):
            name = text[1:-1].strip()
        elif text and not text.startswith("#"):
            sections[name].append((line, text))
    return dict(sections)


def _read_weights(
    path: Path, lines: list[tuple[int, str]], features: dict[str, FeatureLine]
) -> None:
    for line, text in lines:
        name, _, values = map(str.strip, text.partition("="))
        if name not in features:
            known = ", ".join(features)
            raise InputError(
                path, line, f"{shown(name)} is not a feature. The features are {known}."
            )
        features[name].weights = _floats(path, line, values)


def _floats(path: Path, line: int, text: str) -> list[float]:
    try:
        values = list(map(float, text.split()))
    except ValueError:
        values = []
    if not values or not all(map(math.isfinite, values)):
        raise InputError(path, line, f"{shown(text)} stands where numbers should.")
    return values


def read_glue(path: Path, encoding: str = "utf-8") -> dict[str, float] | None:
    """The log score of each glue rule, or None if this table is not a glue grammar."""
    head = next(read_blocks(path, encoding), "")
    if "[S]" not in head.lstrip().partition("\n")[0]:
        return None
    scores = {}
    for line, text in enumerate(read_lines(path, encoding), 1):
        columns = [" ".join(column.split()) for column in text.split("|||")]
        if columns == [""]:
            continue
        if len(columns) < 3 or (columns[0], columns[1]) not in _GLUE_RULES:
            problem = (
                "this is not one of Moses's three usual glue rules, which alone can be imported."
            )
            raise InputError(path, line, problem)
        score = _floats(path, line, columns[2])[0]
        scores[_GLUE_RULES[columns[0], columns[1]]] = math.log(score) if score > 0 else LOWEST_LOG
    if len(scores) != len(_GLUE_RULES):
        raise InputError(path, None, "lacks one of Moses's three glue rules. Restore it.")
    return scores
