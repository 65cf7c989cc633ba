"""How near source order lattices come to the links' order, and what they cost.

    python -m benchmarks.source_order orders PREFIX SOURCE TARGET LINKS TREEBANK CACHE [VARIANT ...]
    python -m benchmarks.source_order speed MODEL TEXT [--lines N]

`orders` holds some of a tokenised corpus's example pairs out of learning. A VARIANT changes
`order` settings, as in threshold=0.1,orders=2. `speed` times a `system=syntax` model on one core.
"""

from __future__ import annotations

import argparse
import dataclasses
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
from omegaconf import OmegaConf
from threadpoolctl import threadpool_limits

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.parts import Part
from hpbgpu.corpus.preparing import load_data
from hpbgpu.parser.stages import example_pairs, source_trees, trained_parser
from hpbgpu.preorder.link_order import UNLINKED, kendall_tau, link_ranks, reordered
from hpbgpu.preorder.order.learning import learn_orders
from hpbgpu.preorder.order.orderer import Orderer
from hpbgpu.settings.commands import DataSettings, TrainSettings
from hpbgpu.settings.preorder import OrderSettings
from hpbgpu.stages.cache import Stages
from hpbgpu.stages.run import Run
from hpbgpu.text.lattice import Lattice
from hpbgpu.text.lattice_paths import best_arcs
from hpbgpu.text.lines import read_lines
from hpbgpu.translation.assembly import load_model
from hpbgpu.translation.engine import Engine

Result = TypeVar("Result")

_HELD_OUT, _BATCH = 400, 50  # sentences


def with_oracle_scores(lattice: Lattice, ranks: Array) -> Lattice:
    """An arc scores the words to come that rank after its own, less those that rank before."""
    linked = ranks != UNLINKED
    agreement = np.sign(ranks - ranks[:, None]) * (linked & linked[:, None])
    to_come = np.ones((lattice.nodes, len(ranks)), np.bool_)
    for start, end, word in zip(lattice.starts, lattice.ends, lattice.positions, strict=True):
        to_come[end] = to_come[start]
        to_come[end, word] = False
    scores = (agreement[lattice.positions] * to_come[lattice.ends]).sum(1, keepdims=True)
    return dataclasses.replace(lattice, scores=scores)


def tau(lattices: list[Lattice], ranks: Ragged) -> float | None:
    order = Ragged.from_rows([each.positions[best_arcs(each)].tolist() for each in lattices])
    return kendall_tau(reordered(ranks, order))


def orders(given: argparse.Namespace) -> None:
    named = DataSettings(given.prefix, None, None, given.source, given.target, given.links)
    settings = TrainSettings(data=named, text="tokenized", tuner="none")
    data = load_data(settings)
    assert data.links is not None
    corpus = Bitext(data.source, data.target, data.links)
    run = Run(settings, Runtime(), Stages(Path(given.cache)), data, Part())
    parser = trained_parser(run, given.treebank)
    pairs = example_pairs(data.source, OrderSettings().words)
    trees = source_trees(run, parser, pairs)
    apart = np.arange(_HELD_OUT) * len(pairs) // _HELD_OUT
    unseen, others = corpus.take(pairs[apart]), np.setdiff1d(np.arange(len(pairs)), apart)
    spelled = np.array(data.source_words.words, object)
    sentences = [spelled[unseen.source.row(row)].tolist() for row in range(_HELD_OUT)]
    ranks = link_ranks(unseen)
    print(f"original order: tau {kendall_tau(ranks):.3f}")
    for variant in given.variants or [""]:
        changes = OmegaConf.from_dotlist(list(filter(None, variant.split(","))))
        order = dataclasses.replace(OrderSettings(), **{str(k): v for k, v in changes.items()})
        used = others[example_pairs(data.source.take(pairs[others]), order.words)]
        model = learn_orders(trees.take(used), corpus, pairs[used], order)
        parts = {"parser": parser, "order": Part.of(dataclasses.asdict(order), model=model)}
        lattices = Orderer(parts).lattices(sentences)
        oracles = list(map(with_oracle_scores, lattices, map(ranks.row, range(_HELD_OUT))))
        arcs = sum(len(lattice.words) for lattice in lattices) / len(ranks.values)
        print(
            f"{variant or 'defaults'}: tau {tau(lattices, ranks):.3f} of the likeliest path, "
            f"{tau(oracles, ranks):.3f} of the nearest; {arcs:.2f} arcs a word",
            flush=True,
        )


def speed(given: argparse.Namespace) -> None:
    model, system = load_model(Path(given.model))
    lines = read_lines(Path(given.text))[: given.lines]
    sentences = list(filter(None, map(model.processor().source_tokens, lines)))
    orderer, engine = Orderer(model.parts), Engine(model, system, model.search, Runtime())
    engine.decode(orderer.lattices(sentences[:1]))  # loads the kernels

    def timed(what: str, work: Callable[[], Result]) -> Result:
        clock = time.process_time()
        result = work()
        rate = sum(map(len, sentences)) / (time.process_time() - clock)
        print(f"{what}: {rate:.0f} words a CPU second")
        return result

    rows = timed("parsing", lambda: orderer.segmentations(sentences))
    lattices = timed("building", lambda: list(map(orderer.lattice, sentences, rows)))
    batches = [lattices[start : start + _BATCH] for start in range(0, len(lattices), _BATCH)]
    timed("decoding", lambda: list(map(engine.decode, batches)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    first, second = commands.add_parser("orders"), commands.add_parser("speed")
    for name in ("prefix", "source", "target", "links", "treebank", "cache"):
        first.add_argument(name)
    first.add_argument("variants", nargs="*")
    first.set_defaults(run=orders)
    second.add_argument("model")
    second.add_argument("text")
    second.add_argument("--lines", type=int, default=300)
    second.set_defaults(run=speed)
    given = parser.parse_args()
    with threadpool_limits(1):
        given.run(given)


if __name__ == "__main__":
    main()
