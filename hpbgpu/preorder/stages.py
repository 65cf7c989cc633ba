"""`preorder=tree` and `preorder=chunk`: get the rules, and reorder the training text."""

from __future__ import annotations

from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.lm.compiling import compile_table
from hpbgpu.lm.estimate import estimate
from hpbgpu.parser.stages import (
    check_treebank,
    source_trees,
    target_tags,
    trained_parser,
    trained_tagger,
)
from hpbgpu.parser.trees import Trees
from hpbgpu.preorder.chunk import learning as chunk_learning
from hpbgpu.preorder.chunk.lattices import SILENT
from hpbgpu.preorder.link_order import link_ranks, reordered
from hpbgpu.preorder.relinking import relinked
from hpbgpu.preorder.reorderer import tags_as_trees
from hpbgpu.preorder.rule_reorderers import chunks_of, load_rules, symbol_count, symbols_of
from hpbgpu.preorder.stored_rules import read_rules, rule_lines, rules_part
from hpbgpu.preorder.training_text import (
    advise_on_links,
    check_text,
    evenly_spaced,
    in_blocks,
    measured,
    on_reordered_text,
    split_pairs,
)
from hpbgpu.preorder.tree import learning as tree_learning
from hpbgpu.search.protocols import Segment
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.settings.preorder import RuleSettings
from hpbgpu.stages.run import Run
from hpbgpu.text.vocabulary import Vocabulary


def check_preorder(settings: TrainSettings) -> None:
    check_text(settings)
    if name := _rule_settings(settings).rules:
        if Path(name).expanduser().is_fifo():  # it is read now, and again for the model
            raise HpbgpuError(f"{settings.preorder}.rules={name} is a pipe. Give a file.")
        read_rules(settings.preorder, name, settings.encoding)
    data = settings.data
    if data.treebank or not data.trees:
        check_treebank(data.treebank, "data.treebank", settings.encoding, _needs_trees(settings))
    if data.trees:
        check_treebank(data.trees, "data.trees", settings.encoding)


def with_preorder(run: Run) -> Run:
    """The run on the reordered text, with the rules and the parser that the model will keep."""
    settings, (held_out, others) = run.settings, split_pairs(run)
    parser, trees = _analysed(run)
    rules = _rules(run, trees, others)
    if settings.preorder == "chunk":
        rules = _with_ngrams(run, rules, trees, others)
    order = run.stages.run(
        "source_order",
        [run.aligned, rules, Part.of(trees=trees)],
        lambda _: Part.of(order=_orders(run, rules, trees)),
    ).record("order", Ragged)
    count = sum(bool(line.partition("#")[0].strip()) for line in rule_lines(rules))
    log.info("There are %d %s rules; `hpbgpu reorder` can show them.", count, settings.preorder)
    relink = settings.preorder == "tree" and settings.tree.relink
    record = {"rules": count} | measured(run, held_out, order, relink)

    if settings.preorder == "chunk" and settings.system == "phrase":
        rules = Part(dict(rules.arrays), rules.meta | {"lattices": True})
    both = settings.preorder == "chunk" and settings.chunk.text == "both"
    return replace(
        on_reordered_text(run, order, _rule_settings(settings).realign, both),
        parts=run.parts | {"preorder": rules, "parser": parser},
        record=run.record | {"preorder": record},
    )


def _rule_settings(settings: TrainSettings) -> RuleSettings:
    return settings.tree if settings.preorder == "tree" else settings.chunk


def _needs_trees(settings: TrainSettings) -> bool:
    return settings.preorder == "tree" or settings.chunk.chunker == "trees"


def _analysed(run: Run) -> tuple[Part, Trees]:
    """The parser, and the training source's trees. With no treebank, it learns from those."""
    data, needs_trees = run.settings.data, _needs_trees(run.settings)
    trained = trained_parser if needs_trees else trained_tagger
    parser = trained(run, data.treebank or data.trees or "")
    if needs_trees or data.trees:
        return parser, source_trees(run, parser)
    source = replace(run.data, target=run.data.source, target_words=run.data.source_words)
    return parser, tags_as_trees(target_tags(replace(run, data=source), parser))


def _rules(run: Run, trees: Trees, pairs: Array) -> Part:
    settings, kind = run.settings, run.settings.preorder
    rule_settings = _rule_settings(settings)
    if rule_settings.rules:
        return rules_part(kind, read_rules(kind, rule_settings.rules, settings.encoding))
    if kind == "tree":
        advise_on_links(run, kind, settings.tree.relink)
    pairs = evenly_spaced(pairs, rule_settings.pairs)

    def learn(_: Path) -> Part:
        bitext, chosen = run.bitext.take(pairs), trees.take(pairs)
        if kind == "chunk":
            chunks = chunks_of(chosen, settings.chunk)
            return rules_part(kind, chunk_learning.learn_rules(chunks, bitext, settings.chunk))
        teaching = relinked(run.bitext, pairs) if settings.tree.relink else bitext
        words, ranks = run.data.source_words, link_ranks(teaching).values
        lines = tree_learning.learn_rules(bitext.source, words, chosen, ranks, settings.tree)
        return rules_part(kind, lines)

    inputs = [run.aligned, Part.of(trees=trees), replace(rule_settings, realign=False)]
    return run.stages.run(f"{kind}_rules", inputs, learn)


def _with_ngrams(run: Run, rules: Part, trees: Trees, pairs: Array) -> Part:
    """The model that weights a lattice learns from the source in its links' order."""
    settings = run.settings.chunk
    kept = {key: asdict(settings)[key] for key in ("chunker", "ngrams", "order", "arcs")}

    def build(_: Path) -> Part:
        bitext, chosen = run.bitext.take(pairs), trees.take(pairs)
        chunks = chunks_of(chosen, settings)
        symbols = symbols_of(bitext.source, chosen, chunks, settings)
        text = reordered(symbols, chunk_learning.linked_order(chunks, bitext))
        heard = text.values != SILENT
        text = Ragged(text.values[heard], offsets_of(heard)[text.offsets])
        words = run.data.source_words if settings.ngrams == "word" else Vocabulary()
        ngrams = estimate(text, symbol_count(settings, words), settings.order, run.space)
        table = compile_table(ngrams)
        meta = rules.meta | {"settings": kept}
        return Part.of(meta, table=table, words=words.to_array(), **rules.arrays)

    return run.stages.run("chunk_ngrams", [run.aligned, rules, Part.of(trees=trees), kept], build)


def _orders(run: Run, rules: Part, trees: Trees) -> Ragged:
    reorderer, text = load_rules({"preorder": rules}, run.runtime), run.bitext.source
    words = np.array(run.data.source_words.words, object)

    def order(rows: Array) -> Ragged:
        segments = [Segment(words[text.row(row)].tolist()) for row in rows]
        return reorderer.orders(segments, trees.take(rows))

    return in_blocks(run, order)
