"""A `moses.ini`, and the glue grammar that a chart system's names."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TextIO

from hpbgpu.core.errors import InputError, shown
from hpbgpu.exchange.configs import Line, config_lines
from hpbgpu.exchange.moses_rules import LOWEST_LOG
from hpbgpu.text.lines import read_blocks

# What Moses's penalties count, as `Count` takes it.
PENALTIES = {
    "WordPenalty": {"word": -1, "open": -1, "close": -1},
    "PhrasePenalty": {"rule": 1, "copy": 1, "open": 1, "glue": 1, "close": 1},
    "UnknownWordPenalty": {"copy": -100},
}
# The phrase-based decoder has no rules for the sentence marks, and so does not count them.
PHRASE_PENALTIES = {
    "WordPenalty": {"word": -1},
    "PhrasePenalty": {"rule": 1, "copy": 1},
    "UnknownWordPenalty": {"copy": -100},
}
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
    line: Line
    weights: list[float] = field(default_factory=list)

    def file(self) -> Path:
        if not self.options.get("path"):
            raise self.line.error(f"{self.name} has no path=. Add it.")
        return self.line.file(self.options["path"])


@dataclass
class MosesConfig:
    sections: dict[str, list[Line]]
    features: list[FeatureLine]
    bare: dict[str, Line]  # the headings with nothing under them. That turns a switch on

    def numbers(self, section: str) -> list[int]:
        return [line.whole(line.text) for line in self.sections.get(section, [])]


def read_config(path: Path, weights: Path | None = None, encoding: str = "utf-8") -> MosesConfig:
    sections, bare = _read_sections(path, encoding)
    if "feature" not in sections:
        raise InputError(
            path, None, "has no [feature] section. Give a moses.ini from Moses 2.1 or later."
        )
    features: dict[str, FeatureLine] = {}
    seen = Counter[str]()
    for line in sections["feature"]:
        kind, *rest = line.text.split()
        options = dict(option.partition("=")[::2] for option in rest)
        name = options.get("name", f"{kind}{seen[kind]}")
        if name in features:
            raise line.error(f"a second feature is called {shown(name)}. Rename it.")
        features[name] = FeatureLine(kind, name, options, line)
        seen[kind] += 1
    lines = sections.get("weight", [])
    if weights is not None:
        extra, _ = _read_sections(weights, encoding)
        given = extra.get("weight") or extra.get("")
        if not given:
            raise InputError(weights, None, "holds no weights. Write lines such as LM0= 0.5.")
        lines = lines + given
    for line in lines:
        name, _, values = map(str.strip, line.text.partition(" #")[0].partition("="))
        if name not in features:
            known = ", ".join(map(shown, features))
            raise line.error(f"{shown(name)} is not a feature. The features are {known}.")
        features[name].weights = list(map(line.real, values.split() or [""]))
    return MosesConfig(sections, list(features.values()), bare)


def _read_sections(path: Path, encoding: str) -> tuple[dict[str, list[Line]], dict[str, Line]]:
    sections, headings, name = defaultdict(list), {}, ""
    for line in config_lines(path, encoding):
        if line.text.startswith("[") and line.text.endswith("]"):
            name = line.text[1:-1].strip()
            headings[name] = line
        else:
            sections[name].append(line)
    return dict(sections), {name: line for name, line in headings.items() if name not in sections}


def read_glue(path: Path, encoding: str = "utf-8") -> dict[str, float] | None:
    """The log score of each glue rule, or None if this table is not a glue grammar."""
    head = next(read_blocks(path, encoding), "")
    first = head.lstrip().partition("\n")[0]
    if "[S]" not in first or "[X]" not in first:  # [S] alone may be a phrase table's word
        return None
    scores = {}
    for line in config_lines(path, encoding):
        columns = [" ".join(column.split()) for column in line.text.split("|||")]
        if len(columns) < 3 or (columns[0], columns[1]) not in _GLUE_RULES:
            raise line.error(
                "this is not one of Moses's three usual glue rules, which alone can be "
                "imported. Remove it."
            )
        score = line.real(columns[2])
        if score < 0:
            raise line.error(f"{score} is negative. Scores are probabilities.")
        scores[_GLUE_RULES[columns[0], columns[1]]] = math.log(score) if score else LOWEST_LOG
    if len(scores) != len(_GLUE_RULES):
        raise InputError(path, None, "lacks one of Moses's three glue rules. Restore it.")
    return scores


def write_glue(stream: TextIO, scores: Mapping[str, float]) -> None:
    """`scores` are natural logs, by event."""
    for (source, target), event in _GLUE_RULES.items():
        links = "0-0" if event == "open" else "0-0 1-1"
        stream.write(f"{source} ||| {target} ||| {math.exp(scores[event]):.9g} ||| {links} |||\n")


def write_config(
    stream: TextIO, comments: Sequence[str], sections: Mapping[str, Sequence[object]]
) -> None:
    stream.writelines(f"# {comment}\n" for comment in comments)
    for name, lines in sections.items():
        stream.write(f"\n[{name}]\n" + "".join(f"{line}\n" for line in lines))
