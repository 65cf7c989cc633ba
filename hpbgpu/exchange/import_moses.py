"""Turning a Moses system, hierarchical or phrase-based, into a model that gives the same scores."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from hpbgpu.core.errors import InputError
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.exchange.configs import refuse_features
from hpbgpu.exchange.moses_config import (
    PENALTIES,
    PHRASE_PENALTIES,
    FeatureLine,
    MosesConfig,
    read_config,
    read_glue,
)
from hpbgpu.exchange.moses_reordering import ReorderingType, read_reordering_table
from hpbgpu.exchange.moses_rules import NOT_PHRASES, read_rule_table
from hpbgpu.formats.arpa import read_arpa
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.tables import grammar_part, lm_part, runs_part
from hpbgpu.settings.search import SearchSettings
from hpbgpu.text.escapes import unescape
from hpbgpu.text.vocabulary import Vocabulary

_TABLE, _REORDERING = "PhraseDictionaryMemory", "LexicalReordering"
_LANGUAGE_MODELS = ("KENLM", "SRILM", "IRSTLM")
_CHART_FEATURES = (*PENALTIES, _TABLE, *_LANGUAGE_MODELS)
_PHRASE_FEATURES = (*_CHART_FEATURES, "Distortion", _REORDERING, "InputFeature")
# Options and sections that change scores or output, unless they are switched off.
_REFUSED_OPTIONS = "factor input-factor output-factor oov-feature default-scores real-word-count"
_REFUSED_SWITCHES = "drop-unknown mark-unknown minimum-bayes-risk"
_REFUSED_PHRASE_SWITCHES = (
    "monotone-at-punctuation early-distortion-cost lminimum-bayes-risk consensus-decoding"
)
_REFUSED_SECTIONS = (
    "decoding-graph-backoff weight-file weight-overwrite alternate-weight-setting unknown-lhs "
    "feature-overwrite feature-add"
)
_PHRASE_SEARCHES, _CHART_SEARCHES = (0, 1), (3, 5)
_DEFAULT_SPAN, _DEFAULT_PHRASE_LENGTH, _WIDEST_SPAN, _DEFAULT_TABLE_LIMIT = 10, 20, 1000, 20


def import_moses(ini: Path, weights: Path | None, encoding: str) -> Model:
    config = read_config(ini, weights, encoding)
    phrases = _is_phrase_based(config)
    _refuse_unknown(config, phrases)
    # The quick checks come first.
    features = [(line, _spec(config, line, phrases, encoding)) for line in config.features]
    tables = [(line, spec.kind) for line, spec in features if line.kind == _TABLE]
    table, search = (_phrase_search if phrases else _chart_search)(ini, config, tables)
    limit = table.options.get("table-limit", str(_DEFAULT_TABLE_LIMIT))
    search.table_limit = table.line.whole(limit)

    words = Vocabulary(), Vocabulary()
    log.info("Reading %s …", table.file())
    rules = read_rule_table(table.file(), len(table.weights), *words, encoding, phrases)
    parts: dict[str, Part] = {"grammar": grammar_part(rules, *words)}
    for line, spec in features:
        if not (name := spec.options.get("part")):
            continue
        log.info("Reading %s …", line.file())
        if spec.kind == "lm":
            parts[name] = lm_part(*read_arpa(line.file(), unescape, encoding))
            parts[f"{name}_runs"] = runs_part(parts["grammar"], parts[name])
        else:
            log_probs = read_reordering_table(line.file(), _type(line), rules, words, encoding)
            parts[name] = Part.of(log_probs=log_probs)
    parts["text"] = Part(meta={"mode": "tokenized", "escapes": "moses"})
    specs = [spec for _, spec in features]
    if phrases:  # Moses prints the features that have a state first
        specs.sort(key=lambda spec: spec.kind not in ("lm", "msd", "distance"))
    decoder = "stack" if phrases else "chart"
    return Model(parts, specs, search, record={"imported": "moses"}, decoder=decoder)


def _is_phrase_based(config: MosesConfig) -> bool:
    searches = config.numbers("search-algorithm")
    if set(searches) & set(_CHART_SEARCHES):
        return False
    if searches and searches[0] not in _PHRASE_SEARCHES:
        raise config.sections["search-algorithm"][0].error(
            f"[search-algorithm] {searches[0]} can't be imported. Give a phrase-based system "
            "(0 or 1) or a hierarchical one (3)."
        )
    return True


def _chart_search(
    ini: Path, config: MosesConfig, tables: list[tuple[FeatureLine, str]]
) -> tuple[FeatureLine, SearchSettings]:
    kinds = [kind for _, kind in tables]
    if sorted(kinds) != ["count", "table"]:
        raise InputError(
            ini, None, "must name one rule table and one glue grammar. Merge or add tables."
        )
    place = kinds.index("table")
    span = [*config.numbers("max-chart-span"), _DEFAULT_SPAN, _DEFAULT_SPAN][place]
    return tables[place][0], SearchSettings(max_span=min(span, _WIDEST_SPAN) or _WIDEST_SPAN)


def _phrase_search(
    ini: Path, config: MosesConfig, tables: list[tuple[FeatureLine, str]]
) -> tuple[FeatureLine, SearchSettings]:
    for table, kind in tables:
        if kind != "table":
            raise table.line.error(f"the glue grammar {NOT_PHRASES}")
    if len(tables) != 1:
        raise InputError(ini, None, "must name one phrase table. Merge or add tables.")
    longest = [*config.numbers("max-phrase-length"), _DEFAULT_PHRASE_LENGTH][0]
    search = SearchSettings(max_span=min(longest, _WIDEST_SPAN) or _WIDEST_SPAN)
    search.distortion_limit = "none"  # Moses's default
    for line in config.sections.get("distortion-limit", [])[:1]:
        if not (line.text.startswith("-") and line.real(line.text) < 0):
            search.distortion_limit = line.whole(line.text)
    return tables[0][0], search


def _refuse_unknown(config: MosesConfig, phrases: bool) -> None:
    known = _PHRASE_FEATURES if phrases else _CHART_FEATURES
    found = []
    for feature in config.features:
        if feature.kind not in known:
            found.append((feature.line, f"the feature {feature.kind}"))
        for key, value in feature.options.items():
            if (key in _REFUSED_OPTIONS.split() or key.startswith("sparse")) and _is_on(value):
                found.append((feature.line, f"{feature.name} with {key}={value}"))
    switches = f"{_REFUSED_SWITCHES} {_REFUSED_PHRASE_SWITCHES if phrases else ''}".split()
    for name in switches + _REFUSED_SECTIONS.split():
        used = [line for line in config.sections.get(name, []) if _is_on(line.text)]
        if name in switches and name in config.bare:
            used.append(config.bare[name])
        found += [(line, f"the section [{name}]") for line in used[:1]]
    refuse_features(sorted(found), known)


def _is_on(value: str) -> bool:
    return value not in ("0", "false")


def _type(feature: FeatureLine) -> ReorderingType:
    return ReorderingType.parse(feature.options.get("type", ""), feature.line)


def _size(feature: FeatureLine) -> int:
    if feature.kind == _REORDERING:
        return _type(feature).size
    if feature.kind in (_TABLE, "InputFeature"):
        return feature.line.whole(feature.options.get("num-features", "1")) or 1
    return 1


def _spec(config: MosesConfig, feature: FeatureLine, phrases: bool, encoding: str) -> FeatureSpec:
    unknown = feature.kind == "UnknownWordPenalty"
    weights, size = feature.weights or ([1.0] if unknown else []), _size(feature)
    if len(weights) != size:
        raise feature.line.error(
            f"{feature.name} needs {size} weights and has {len(weights)}. Correct [weight]."
        )
    spec = FeatureSpec("count", feature.name, weights, tuned=not unknown, printed=not unknown)

    def part(name: str, kinds: tuple[str, ...]) -> str:
        number = [other for other in config.features if other.kind in kinds].index(feature)
        return f"{name}{number or ''}"

    if feature.kind in PENALTIES:
        events = (PHRASE_PENALTIES if phrases else PENALTIES)[feature.kind]
        return replace(spec, options={"events": events})
    if feature.kind in ("Distortion", "InputFeature"):
        return replace(spec, kind="distance" if feature.kind == "Distortion" else "lattice")
    path = feature.file()
    if feature.kind in _LANGUAGE_MODELS:
        return replace(spec, kind="lm", options={"part": part("lm", _LANGUAGE_MODELS)})
    if feature.kind == _REORDERING:
        orientation, directions, _ = _type(feature)
        options = {"orientation": orientation, "directions": directions}
        return replace(spec, kind="msd", options={"part": part("msd", (_REORDERING,)), **options})
    if (glue := read_glue(path, encoding)) is not None:
        if size != 1:
            raise feature.line.error("a glue grammar must have one score. Set num-features=1.")
        return replace(spec, options={"events": glue})
    return replace(spec, kind="table", options={"columns": list(range(size))})
