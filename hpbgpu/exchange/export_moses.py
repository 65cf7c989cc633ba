"""Writing a model as a Moses system, hierarchical or phrase-based, that gives the same totals."""

from __future__ import annotations

import gzip
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TextIO

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.folders import replacing
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.progress import log
from hpbgpu.exchange.export_plan import INPUT, Plan, plan_export
from hpbgpu.exchange.moses_config import PENALTIES, PHRASE_PENALTIES, write_config, write_glue
from hpbgpu.exchange.moses_rules import write_rule_table
from hpbgpu.formats.arpa import write_arpa
from hpbgpu.grammar.table import RuleTable
from hpbgpu.model.description import Model
from hpbgpu.model.rule_sources import IndexedRules
from hpbgpu.model.tables import stored_ngrams
from hpbgpu.search.chart.match import SIDE, find_matches
from hpbgpu.search.protocols import Segment
from hpbgpu.search.system import System
from hpbgpu.text.escapes import escape
from hpbgpu.text.lines import normalise
from hpbgpu.text.vocabulary import Vocabulary, with_marks
from hpbgpu.translation.assembly import source_reorderer

if TYPE_CHECKING:
    from hpbgpu.preorder.reorderer import Reorderer

CONFIG, _RULES, _GLUE, _PHRASES = "moses.ini", "rule-table.gz", "glue-grammar", "phrase-table.gz"
_HEADER = "Written by hpbgpu export. Run Moses in this folder: moses -f moses.ini"
_LARGEST_LOG = 80.0  # Moses holds probabilities in 32 bits, which end near exp(±87)
_BLOCK_SENTENCES = 500


def check_output(folder: Path) -> None:
    """Refuse a place where the files would replace others."""
    if folder.exists() and not folder.is_dir():
        raise HpbgpuError(f"output={folder} is a file. Name a new or empty folder.")
    if not folder.exists() or all(path.name.startswith(".") for path in folder.iterdir()):
        return
    if not ((folder / CONFIG).is_file() and _HEADER.encode() in (folder / CONFIG).read_bytes()):
        raise HpbgpuError(
            f"output={folder} holds files, and is not an earlier export. "
            "Name a new or empty folder."
        )


def export_moses(model: Model, system: System, folder: Path, lines: Sequence[str] | None) -> None:
    """With `lines`, only the rules that they can use are written, and they as Moses's input."""
    plan, sentences = plan_export(model), None
    if lines is None:
        chosen = _all_rules(system)
    else:
        processor = model.processor()
        sentences = [processor.source_tokens(normalise(line)) for line in lines]
        if reorderer := source_reorderer(model.parts, Runtime()):
            sentences = _in_best_order(reorderer, sentences)
        chosen = iter([_usable_rules(system, sentences, model.search.max_span)])
    # Values too large to be the log of a probability are scaled down, and their weights up.
    # An index has none such.
    largest = [np.abs(system.table.scores[:, own]).max(initial=0) for own in plan.columns]
    scales = np.maximum(np.array(largest, np.float64) / _LARGEST_LOG, 1)
    glue, weights = _weights(plan, scales)

    with ExitStack() as files:  # all are whole before any takes its place

        def create(name: str) -> TextIO:
            stream = files.enter_context(replacing(folder / name))
            if name.endswith(".gz"):
                packed = gzip.open(stream.buffer, "wt", 3, encoding="utf-8", newline="\n")  # noqa: SIM115
                return files.enter_context(packed)
            return stream

        def scores(table: RuleTable, block: Array) -> Array:
            own = table.scores[block][:, plan.columns] / scales
            return own if plan.columns else np.zeros((len(block), 1))

        rule_file, written = create(_PHRASES if plan.phrases else _RULES), 0
        reordering_files = [create(_reordering_file(n)) for n in range(len(plan.reorderings))]
        for table, rules in chosen:
            listed, written = (table, (system.source, system.target), rules), written + len(rules)
            form: Literal["phrases", "rules"] = "phrases" if plan.phrases else "rules"
            write_rule_table(rule_file, *listed, partial(scores, table), form)
            for stream, own in zip(reordering_files, plan.reorderings, strict=True):
                write_rule_table(stream, *listed, own.log_probs.__getitem__, "reordering")
        if not plan.phrases:
            write_glue(create(_GLUE), glue)
        for name, _ in plan.language_models:
            part = model.parts[name]
            words, ngrams = (
                Vocabulary.from_array(part.arrays["words"]),
                stored_ngrams(part),
            )
            write_arpa(create(f"{name}.arpa.gz"), words, ngrams, escape)
        if sentences is not None:
            create(INPUT).writelines(escape(" ".join(words)) + "\n" for words in sentences)
        write_config(create(CONFIG), [_HEADER, *plan.losses], _sections(model, plan, weights))
    for loss in plan.losses:
        log.warning("%s", loss)
    log.info("Wrote %d rules to %s.", written, folder)


def _in_best_order(reorderer: Reorderer, sentences: list[list[str]]) -> list[list[str]]:
    starts = range(0, len(sentences), _BLOCK_SENTENCES)
    blocks = (list(map(Segment, sentences[start : start + _BLOCK_SENTENCES])) for start in starts)
    orders = chain.from_iterable(map(reorderer.line_orders, blocks))
    return [[own[place] for place in order] for own, order in zip(sentences, orders, strict=True)]


def _all_rules(system: System) -> Iterator[tuple[RuleTable, Array]]:
    source = system.rule_source
    for table in source.grammar.tables() if isinstance(source, IndexedRules) else [system.table]:
        yield table, np.arange(len(table.targets))


def _usable_rules(
    system: System, sentences: list[list[str]], max_span: int
) -> tuple[RuleTable, Array]:
    table = system.table_for(sentences, max_span)
    used = np.zeros(table.sources.size, np.bool_)
    for start in range(0, len(sentences), _BLOCK_SENTENCES):
        text = with_marks(system.source.encode(sentences[start : start + _BLOCK_SENTENCES]))
        used[find_matches(table, text, max_span)[:, SIDE]] = True
    if not len(rules := table.rules_of(np.flatnonzero(used)).values):
        raise HpbgpuError("No rule matches input=. Check that it is in the source language.")
    return table, rules


def _weights(plan: Plan, scales: Array) -> tuple[dict[str, float], dict[str, list[float]]]:
    """The glue rules' log scores and Moses's weights, such that every event scores as before.

    Each penalty settles one event, and the glue grammar's three scores settle the rest.
    """
    rest, weights = plan.events.copy(), {}
    penalties = PHRASE_PENALTIES if plan.phrases else PENALTIES
    for name, own in (
        ("WordPenalty", "word"),
        ("PhrasePenalty", "rule"),
        ("UnknownWordPenalty", "copy"),
    ):
        weight = rest[own] / penalties[name][own]
        weights[f"{name}0"] = [weight]
        for event, amount in penalties[name].items():
            rest[event] -= weight * amount
    glue = {event: rest[event] for event in ("open", "glue", "close")}
    unit = max(glue.values(), key=abs)
    weights["TranslationModel0"] = (scales * plan.column_weights).tolist() or [0.0]
    if plan.phrases:
        weights["Distortion0"] = [plan.distance]
    else:
        weights["TranslationModel1"] = [unit]
    weights |= {f"LexicalReordering{n}": own.weights for n, own in enumerate(plan.reorderings)}
    weights |= {"InputFeature0": plan.lattice} if plan.lattice else {}
    weights |= {f"LM{n}": [weight] for n, (_, weight) in enumerate(plan.language_models)}
    return {event: score / unit if unit else 0.0 for event, score in glue.items()}, weights


def _reordering_file(number: int) -> str:
    return f"reordering-table{number or ''}.gz"


def _sections(
    model: Model, plan: Plan, weights: dict[str, list[float]]
) -> dict[str, Sequence[object]]:
    factors, search = "input-factor=0 output-factor=0", model.search
    table = "PhraseDictionaryMemory name=TranslationModel{} num-features={} path={} "
    table += factors + " table-limit={}"
    path = _PHRASES if plan.phrases else _RULES
    features = [
        *PENALTIES,
        table.format(0, len(weights["TranslationModel0"]), path, search.table_limit),
    ]
    sections: dict[str, Sequence[object]]
    if plan.phrases:
        sections = {
            "mapping": ["0 T 0"],
            "distortion-limit": [plan.distortion_limit],
            "max-phrase-length": [search.max_span],
        }
        features += [
            f"LexicalReordering name=LexicalReordering{number} num-features={own.kind.size} "
            f"type={own.kind.name} {factors} path={_reordering_file(number)}"
            for number, own in enumerate(plan.reorderings)
        ]
        features.append("Distortion")
        if size := len(plan.lattice):
            features.append(f"InputFeature num-features={size} num-input-features={size}")
    else:
        sections = {
            "mapping": ["0 T 0", "1 T 1"],
            "non-terminals": ["X"],
            "search-algorithm": [3],
            "inputtype": [3],
            "max-chart-span": [search.max_span, 1000],
        }
        features.append(table.format(1, 1, _GLUE, 0))
    features += [
        f"KENLM name=LM{number} factor=0 path={name}.arpa.gz "
        f"order={model.parts[name].meta['order']}"
        for number, (name, _) in enumerate(plan.language_models)
    ]
    lines = [
        f"{name}= " + " ".join(f"{weight + 0.0:.12g}" for weight in own)
        for name, own in weights.items()
    ]
    return {"input-factors": [0], **sections, "feature": features, "weight": lines}
