"""The stages behind a source order lattice: a parser, the corpus's trees and an order model."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.parts import Part
from hpbgpu.pipeline.parser_stages import check_treebank, source_trees, trained_parser
from hpbgpu.pipeline.run import Run
from hpbgpu.pipeline.settings import TrainSettings
from hpbgpu.preorder.order.learning import learn_orders


def check_order(settings: TrainSettings) -> None:
    data = settings.data
    if data.trees:
        check_treebank(data.trees, "data.trees", settings.encoding)
    if data.treebank or not data.trees:
        check_treebank(data.treebank, "data.treebank", settings.encoding)


def example_pairs(source: Ragged, words: int) -> Array:
    """Evenly spaced pairs with about `words` source words, as parsing is most of the cost."""
    count = min(source.rows, -(-source.rows * words // len(source.values)))
    return np.arange(count) * source.rows // count


def order_parts(run: Run) -> dict[str, Part]:
    """What `Orderer` loads. With `data.trees` and no treebank, there is no parser among them."""
    settings, treebank = run.settings.order, run.settings.data.treebank
    parts = {"parser": trained_parser(run, treebank)} if treebank else {}
    pairs = example_pairs(run.data.source, settings.words)
    trees = source_trees(run, parts.get("parser"), pairs)

    def learn(_: Path) -> Part:
        model = learn_orders(trees, run.bitext, pairs, settings, run.space)
        return Part.of(dataclasses.asdict(settings), model=model)

    inputs = [run.aligned, Part.of(trees=trees), settings]
    return parts | {"order": run.stages.run("order", inputs, learn)}
