"""The stages behind a source order lattice: a parser, the corpus's trees and an order model."""

from __future__ import annotations

import dataclasses
from pathlib import Path

from hpbgpu.core.parts import Part
from hpbgpu.parser.stages import check_treebank, example_pairs, source_trees, trained_parser
from hpbgpu.preorder.order.learning import learn_orders
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.stages.run import Run


def check_order(settings: TrainSettings) -> None:
    data = settings.data
    if data.trees:
        check_treebank(data.trees, "data.trees", settings.encoding)
    if data.treebank or not data.trees:
        check_treebank(data.treebank, "data.treebank", settings.encoding)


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
