"""Turning a Moses hierarchical system into a model that gives the same scores."""

from __future__ import annotations

from pathlib import Path

from hpbgpu.core.errors import InputError
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.formats.arpa import read_arpa
from hpbgpu.formats.configs import refuse_features
from hpbgpu.formats.moses_config import PENALTIES, FeatureLine, MosesConfig, read_config, read_glue
from hpbgpu.formats.moses_rules import read_rule_table
from hpbgpu.pipeline.model import FeatureSpec, Model
from hpbgpu.pipeline.tables import grammar_part, lm_part, runs_part
from hpbgpu.search.settings import SearchSettings
from hpbgpu.text.escapes import unescape
from hpbgpu.text.vocabulary import Vocabulary

_TABLE = "PhraseDictionaryMemory"
_LANGUAGE_MODELS = ("KENLM", "SRILM", "IRSTLM")
_FEATURES = (*PENALTIES, _TABLE, *_LANGUAGE_MODELS)
# Sections that change scores or output, unless they are switched off.
_REFUSED_SECTIONS = (
    "drop-unknown mark-unknown minimum-bayes-risk decoding-graph-backoff weight-file "
    "weight-overwrite alternate-weight-setting unknown-lhs feature-overwrite feature-add"
)
_CHART_SEARCHES = (3, 5)
_DEFAULT_SPAN, _WIDEST_SPAN, _DEFAULT_TABLE_LIMIT = 10, 1000, 20


def import_moses(ini: Path, weights: Path | None, encoding: str) -> Model:
    config = read_config(ini, weights, encoding)
    if not set(config.numbers("search-algorithm")) & set(_CHART_SEARCHES):
        raise InputError(
            ini, None, "is not a chart system: only [search-algorithm] 3 can be imported."
        )
    _refuse_unknown(config)
    specs = [_spec(config, feature, encoding) for feature in config.features]  # quick checks first
    features = list(zip(config.features, specs, strict=True))
    tables = [(line, spec.kind) for line, spec in features if line.kind == _TABLE]
    if sorted(kind for _, kind in tables) != ["count", "table"]:
        raise InputError(
            ini, None, "must name one rule table and one glue grammar. Merge or add tables."
        )
    place = [kind for _, kind in tables].index("table")
    table = tables[place][0]
    span = [*config.numbers("max-chart-span"), _DEFAULT_SPAN, _DEFAULT_SPAN][place]
    search = SearchSettings(
        table_limit=table.line.whole(table.options.get("table-limit", str(_DEFAULT_TABLE_LIMIT))),
        max_span=min(span, _WIDEST_SPAN) or _WIDEST_SPAN,
    )

    source, target = Vocabulary(), Vocabulary()
    log.info("Reading %s …", table.file())
    rules = read_rule_table(table.file(), len(table.weights), source, target, encoding)
    parts: dict[str, Part] = {"grammar": grammar_part(rules, source, target)}
    for line, spec in features:
        if spec.kind == "lm":
            log.info("Reading %s …", line.file())
            name = spec.options["part"]
            parts[name] = lm_part(*read_arpa(line.file(), unescape, encoding))
            parts[f"{name}_runs"] = runs_part(parts["grammar"], parts[name])
    parts["text"] = Part(meta={"mode": "tokenized", "escapes": "moses"})
    return Model(parts, specs, search, record={"imported": "moses"})


def _refuse_unknown(config: MosesConfig) -> None:
    found = []
    for feature in config.features:
        if feature.kind not in _FEATURES:
            found.append((feature.line, f"the feature {feature.kind}"))
        for key in ("factor", "input-factor", "output-factor", "oov-feature"):
            if (value := feature.options.get(key, "0")) not in ("0", "false"):
                found.append((feature.line, f"{feature.name} with {key}={value}"))
    for name in _REFUSED_SECTIONS.split():
        used = [line for line in config.sections.get(name, []) if line.text not in ("0", "false")]
        found += [(line, f"the section [{name}]") for line in used[:1]]
    refuse_features(sorted(found), _FEATURES)


def _spec(config: MosesConfig, feature: FeatureLine, encoding: str) -> FeatureSpec:
    unknown = feature.kind == "UnknownWordPenalty"
    weights = feature.weights or ([1.0] if unknown else [])
    size = 1
    if feature.kind == _TABLE:
        size = feature.line.whole(feature.options.get("num-features", "1")) or 1
    if len(weights) != size:
        raise feature.line.error(
            f"{feature.name} needs {size} weights and has {len(weights)}. Correct [weight]."
        )

    if feature.kind in PENALTIES:
        events = {"events": PENALTIES[feature.kind]}
        return FeatureSpec(
            "count", feature.name, weights, events, tuned=not unknown, printed=not unknown
        )
    path = feature.file()
    if feature.kind in _LANGUAGE_MODELS:
        number = [f for f in config.features if f.kind in _LANGUAGE_MODELS].index(feature)
        return FeatureSpec("lm", feature.name, weights, {"part": f"lm{number or ''}"})
    if (glue := read_glue(path, encoding)) is not None:
        if size != 1:
            raise feature.line.error("a glue grammar must have one score. Set num-features=1.")
        return FeatureSpec("count", feature.name, weights, {"events": glue})
    return FeatureSpec("table", feature.name, weights, {"columns": list(range(size))})
