"""Building source order lattices."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hpbgpu.core.arrays import Array, offsets_of
from hpbgpu.core.errors import DamageError, HpbgpuError
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.parts import Part
from hpbgpu.core.schema import check_settings
from hpbgpu.parser.analyser import Analyser, Sentences
from hpbgpu.parser.segmentations import CELL, WORD, WORD_TAG, Segmentations
from hpbgpu.parser.trees import Trees
from hpbgpu.preorder.order.flows import Choices, Steps, word_keys, word_steps
from hpbgpu.preorder.order.learning import OrderModel, candidates
from hpbgpu.preorder.order.ranking import Evidence, Questions, best_orders
from hpbgpu.preorder.order.units import Units
from hpbgpu.settings.preorder import OrderSettings
from hpbgpu.text.lattice import Lattice

_ARCS_A_NODE = 10  # of `max_nodes`
_LOWEST_RETRY = 1e-4  # the threshold after one of 0 gave too large a lattice


class Orderer:
    """From a model's parts `order` and, if it has one, `parser`. Threads may share an orderer."""

    def __init__(self, parts: Mapping[str, Part], runtime: Runtime | None = None) -> None:
        try:
            self.settings = OrderSettings(**parts["order"].meta)
            check_settings(self.settings, "order.")
            self._model = parts["order"].record("model", OrderModel)
        except (TypeError, KeyError, HpbgpuError) as error:
            raise DamageError(f"its order model is incomplete or wrong ({error})") from None
        self._model.check()
        self.analyser = Analyser(parts["parser"], runtime) if "parser" in parts else None

    def lattices(self, sentences: Sentences, trees: Trees | None = None) -> list[Lattice]:
        """One score an arc: ln P(its word is next | the words covered). `trees` replace parsing."""
        return list(map(self.lattice, sentences, self.segmentations(sentences, trees)))

    def segmentations(
        self, sentences: Sentences, trees: Trees | None = None
    ) -> list[Segmentations]:
        if trees is not None:
            if trees.lengths.tolist() != list(map(len, sentences)):
                raise ValueError("the trees are not over these sentences' tokens")
            trees = trees.projective()
            return [Segmentations.of(trees.row(row)) for row in range(trees.rows)]
        if self.analyser is None:
            raise HpbgpuError(
                "This model was trained on data.trees alone, so it has no parser. Give it parsed "
                "text with input_format=conllu, or train it again with data.treebank."
            )
        threshold = self.settings.threshold
        within = -math.log(threshold) if threshold else math.inf
        return self.analyser.segmentations(sentences, self.settings.segmentations, within)

    def lattice(self, sentence: Sequence[str], rows: Segmentations) -> Lattice:
        """Pruned until it fits `max_nodes`. The original order is the last to stay."""
        size, nodes = len(sentence), self.settings.max_nodes
        if 1 < size < nodes - 1:
            keys = word_keys(size.bit_length())[:size]
            running = offsets_of(keys)
            choices, share = self._choices(rows, running), self.settings.original
            original = Steps(running[:-1], np.full(size, share / (1 - share)), np.arange(size))
            for threshold in _thresholds(self.settings.threshold):
                if steps := word_steps(choices, threshold, 4 * _ARCS_A_NODE * nodes):
                    both = Steps(*map(np.concatenate, zip(steps, original, strict=True)))
                    lattice = _merged(sentence, both, keys)
                    if lattice.nodes <= nodes and len(lattice.words) <= _ARCS_A_NODE * nodes:
                        return lattice
        certain = np.zeros((size, 1), np.float32)
        return replace(Lattice.of(sentence), scores=certain, contiguous=True)

    def _choices(self, rows: Segmentations, running: Array) -> Choices:
        settings, model = self.settings, self._model
        units = Units.of(rows, running, settings.verb_complexes)
        (cells, log_probs, parts), heads = units.rows, units.heads()
        keys = units.configurations(settings.configuration)
        questions = Questions(
            parts._replace(values=units.kinds()),
            heads,
            parts.values[heads, WORD_TAG],
            model.configurations.searchsorted(keys, "left"),
            model.configurations.searchsorted(keys, "right"),
        )
        evidence = Evidence(model.weights, model.orders, model.swaps, float(settings.smoothing))
        orders = best_orders(questions, evidence, settings.orders, candidates(settings))
        counts = np.bincount(cells)
        starts, used = offsets_of(counts), np.flatnonzero(counts)
        sizes = np.add.reduceat(units.sums, parts.offsets[:-1])[starts[used]]
        return Choices(
            used[np.argsort(-sizes, kind="stable")],
            starts,
            (orders.probs * np.exp(log_probs)[:, None]).reshape(-1),
            parts.offsets,
            orders.parts,
            parts.values[:, WORD].copy(),
            parts.values[:, CELL].copy(),
            units.sums,
        )


def _thresholds(threshold: float) -> Iterator[float]:
    """Pruning thresholds to try in turn, each twice the one before.

    The last is over 1, which leaves each cell only its best choice.
    """
    yield threshold
    while threshold <= 1:
        yield (threshold := max(2 * threshold, _LOWEST_RETRY))


def _merged(sentence: Sequence[str], steps: Steps, keys: Array) -> Lattice:
    """Steps that read one word after one set of words are one arc."""
    sets, starts = np.unique(steps.covered, return_inverse=True)
    arcs, arc_of = np.unique(starts * len(keys) + steps.what, return_inverse=True)
    (starts, positions), flows = np.divmod(arcs, len(keys)), np.bincount(arc_of, steps.probs)
    ends = sets.searchsorted(sets[starts] + keys[positions])  # all the words sort last
    scores = np.log(flows / np.bincount(starts, flows)[starts]).astype(np.float32)[:, None]
    words = [sentence[position] for position in positions.tolist()]
    columns = np.array([starts, ends, positions], np.int32)
    return Lattice(words, columns[0], columns[1], scores, columns[2], contiguous=True)
