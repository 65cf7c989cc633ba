"""`preorder=btg`: learn the grammar, and reorder the training text."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.parts import Part
from hpbgpu.preorder.btg.features import usual_templates
from hpbgpu.preorder.btg.learning import LONGEST_EXAMPLE, Examples, learn_scorer
from hpbgpu.preorder.btg.reorderer import BtgReorderer, btg_part, cut
from hpbgpu.preorder.btg.words import Words, learn_words
from hpbgpu.preorder.link_order import link_ranks
from hpbgpu.preorder.relinking import relinked
from hpbgpu.preorder.training_text import (
    advise_on_links,
    evenly_spaced,
    in_blocks,
    measured,
    on_reordered_text,
    split_pairs,
)
from hpbgpu.stages.run import Run


def with_btg(run: Run) -> Run:
    """The run on the reordered text, with the grammar that the model will keep."""
    settings, (held_out, others) = run.settings.btg, split_pairs(run)
    advise_on_links(run, "btg", settings.relink)
    grammar = _grammar(run, evenly_spaced(others, settings.pairs))
    order = run.stages.run(
        "source_order", [run.aligned, grammar], lambda _: Part.of(order=_orders(run, grammar))
    ).record("order", Ragged)
    realign = not run.settings.data.alignment if settings.realign == "auto" else settings.realign
    return replace(
        on_reordered_text(run, order, bool(realign)),
        parts=run.parts | {"preorder": grammar},
        record=run.record | {"preorder": measured(run, held_out, order, settings.relink)},
    )


def _grammar(run: Run, pairs: Array) -> Part:
    settings, vocabulary, templates = run.settings.btg, run.data.source_words, usual_templates()

    def learn(_: Path) -> Part:
        bitext = relinked(run.bitext, pairs) if settings.relink else run.bitext.take(pairs)
        text, words = bitext.source, learn_words(bitext.source, vocabulary)
        tokens = Words(words).attributes(vocabulary.words)[text.values]
        examples = Examples(cut(text.offsets, LONGEST_EXAMPLE), tokens, link_ranks(bitext).values)
        return btg_part(words, learn_scorer(templates, examples, settings))

    inputs = [run.aligned, Part.of(templates=templates), replace(settings, realign=False)]
    return run.stages.run("btg", inputs, learn)


def _orders(run: Run, grammar: Part) -> Ragged:
    reorderer, text = BtgReorderer(grammar), run.bitext.source
    attributes = reorderer.words.attributes(run.data.source_words.words)

    def order(pairs: Array) -> Ragged:
        block = text.take(pairs)
        return reorderer.orders_of(Ragged(attributes[block.values], block.offsets))

    return in_blocks(run, order)
