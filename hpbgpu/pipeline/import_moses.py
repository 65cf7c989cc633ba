"""Turning a Moses hierarchical system into a model that gives the same scores."""

from __future__ import annotations

from pathlib import Path

from hpbgpu.core.errors import InputError
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.formats.arpa import read_arpa
from hpbgpu.formats.escapes import unescape
from hpbgpu.formats.moses_config import FeatureLine, MosesConfig, read_config, read_glue
from hpbgpu.formats.moses_rules import read_rule_table
from hpbgpu.pipeline.model import FeatureSpec, Model
from hpbgpu.pipeline.tables import grammar_part, lm_part, runs_part
from hpbgpu.search.settings import SearchSettings
from hpbgpu.text.vocabulary import Vocabulary

_COUNTS = {
    "WordPenalty": {"word": -1, "open": -1, "close": -1},
    "PhrasePenalty": {"rule": 1, "copy": 1, "open": 1, "glue": 1, "close": 1},
    "UnknownWordPenalty": {"copy": -100},
}
_TABLES = ("PhraseDictionaryMemory",)
_LANGUAGE_MODELS = ("KENLM", "SRILM", "IRSTLM")
_CHART_SEARCHES = (3, 5)
_DEFAULT_SPAN, _DEFAULT_TABLE_LIMIT = 10, 20


def import_moses(ini: Path, weights: Path | None, encoding: str) -> Model:
    config = read_config(ini, weights, encoding)
    specs = [_spec(config, feature, encoding) for feature in config.features]  # quick checks first
    tables = [
        line for line, spec in zip(config.features, specs, strict=True) if spec.kind == "table"
    ]
    if not set(config.numbers("search-algorithm")) & set(_CHART_SEARCHES):
        raise InputError(
            ini, None, "is not a chart system: only [search-algorithm] 3 can be imported."
        )
    if len(tables) != 1 or sum(feature.kind in _TABLES for feature in config.features) != 2:
        raise InputError(
            ini, None, "must name one rule table and one glue grammar. Merge or add tables."
        )
    table = tables[0]
    search = SearchSettings(
        table_limit=config.whole(
            table.options.get("table-limit", str(_DEFAULT_TABLE_LIMIT)), table.line
        ),
        max_span=min([*config.numbers("max-chart-span"), _DEFAULT_SPAN][0], 1000) or 1000,
    )

    source, target = Vocabulary(), Vocabulary()
    log.info("Reading %s …", config.file_of(table))
    rules = read_rule_table(config.file_of(table), len(table.weights), source, target, encoding)
    parts: dict[str, Part] = {"grammar": grammar_part(rules, source, target)}
    for line, spec in zip(config.features, specs, strict=True):
        if spec.kind == "lm":
            log.info("Reading %s …", config.file_of(line))
            name = spec.options["part"]
            parts[name] = lm_part(*read_arpa(config.file_of(line), unescape, encoding))
            parts[f"{name}_runs"] = runs_part(parts["grammar"], parts[name])
    return Model(parts, specs, search, record={"imported": "moses"})


def _spec(config: MosesConfig, feature: FeatureLine, encoding: str) -> FeatureSpec:
    def refuse(problem: str) -> InputError:
        return InputError(config.path, feature.line, problem)

    if feature.kind not in (*_COUNTS, *_TABLES, *_LANGUAGE_MODELS):
        known = ", ".join([*_COUNTS, *_TABLES, *_LANGUAGE_MODELS])
        raise refuse(
            f"the feature {feature.kind} can't be imported. These can, from text files: {known}."
        )
    if any(
        feature.options.get(key, "0") != "0" for key in ("factor", "input-factor", "output-factor")
    ):
        raise refuse(f"{feature.name} uses factors, and only plain words can be imported.")
    unknown = feature.kind == "UnknownWordPenalty"
    weights = feature.weights or ([1.0] if unknown else [])
    size = config.whole(feature.options.get("num-features", "1"), feature.line)
    if len(weights) != size or (size != 1 and feature.kind not in _TABLES):
        raise refuse(
            f"{feature.name} needs {size} weights and has {len(weights)}. Correct [weight]."
        )

    if feature.kind in _COUNTS:
        events = {"events": _COUNTS[feature.kind]}
        return FeatureSpec(
            "count", feature.name, weights, events, tuned=not unknown, printed=not unknown
        )
    path = config.file_of(feature)
    if feature.kind in _LANGUAGE_MODELS:
        number = [f for f in config.features if f.kind in _LANGUAGE_MODELS].index(feature)
        return FeatureSpec("lm", feature.name, weights, {"part": f"lm{number or ''}"})
    if (glue := read_glue(path, encoding)) is not None:
        if size != 1:
            raise refuse("a glue grammar must have one score.")
        return FeatureSpec("count", feature.name, weights, {"events": glue})
    return FeatureSpec("table", feature.name, weights, {"columns": list(range(size))})
