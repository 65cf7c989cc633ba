"""The chart decoder: from sentences to a forest, and from the forest to translations."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of
from hpbgpu.core.devices import Runtime
from hpbgpu.core.hashing import group
from hpbgpu.search.chart.fill import Chart
from hpbgpu.search.chart.match import SIDE, find_matches, word_matches
from hpbgpu.search.chart.rules import FIRST_LIST, RuleLists, gather_rules, rank_rules
from hpbgpu.search.contract import COPY, RULE, Batch, Feature, Guide
from hpbgpu.search.forest import Forest, best_derivations, tours
from hpbgpu.search.kbest import distinct_derivations, run_hashes
from hpbgpu.search.scoring import Bound, CompiledScoring, Scoring, add_weighted
from hpbgpu.search.settings import SearchSettings
from hpbgpu.search.system import System
from hpbgpu.search.translations import Trace, Translations
from hpbgpu.text.vocabulary import RESERVED, UNKNOWN, Vocabulary, with_marks

if TYPE_CHECKING:
    from hpbgpu.core.transfer import Transfer


class ChartDecoder:
    """Safe to call from several threads. A sentence's result does not depend on its batch."""

    def __init__(
        self,
        system: System,
        settings: SearchSettings,
        runtime: Runtime,
        transfer: Transfer | None = None,
    ) -> None:
        self.system, self.settings, self.runtime = system, settings, runtime
        self._weights = system.split(system.weights.astype(np.float32))
        self._stateful = [feature for feature in system.features if feature.state_size]
        self._compiled = [f for f in self._stateful if runtime.backend == "compiled" and f.has_twin]
        self.uses_tensors = self._compiled != self._stateful
        if transfer is None and self.uses_tensors:
            from hpbgpu.core.transfer import Transfer

            transfer = Transfer(runtime.device)
        self.transfer = transfer
        # Estimates err by what the scorers add, so their weights set the unit of the beam.
        sizes = {
            feature: float(np.abs(weights).max()) for feature, weights in self._weights.items()
        }
        typical = float(np.median([size for size in sizes.values() if size] or [1.0]))
        self._scale = max([0.3 * typical, *(sizes[feature] for feature in self._stateful)])

    def decode(self, sentences: Sequence[Sequence[str]], size: int = 0) -> Translations:
        """The best translation of each; with a `size`, that many, with their feature values."""
        with self.transfer.batch() if self.transfer else nullcontext():
            batch, matches, lists = self._prepare(sentences)
            scorings = self._scorings(batch)
            forest = Chart(batch, matches, lists, self.settings, self._scale).fill(
                scorings, size > 1
            )
            return self._read(batch, forest, scorings, size)

    def _prepare(self, sentences: Sequence[Sequence[str]]) -> tuple[Batch, Array, RuleLists]:
        system, table = self.system, self.system.table
        marked = with_marks(system.source.encode(sentences))
        spellings = [word for sentence in sentences for word in ("", *sentence, "")]
        span = max(1, min(self.settings.max_span, max(map(len, sentences))))
        matches = find_matches(table, marked, span)

        words = marked.values
        no_rule = table.first_rule[words + 1] == table.first_rule[words + 2]
        copies = np.flatnonzero((words >= UNKNOWN) & (no_rule | system.copy_all))
        written = system.target.lookup(spellings[token] for token in copies)
        side, first = group(matches[:, SIDE].astype(np.int64))
        rules, offsets = gather_rules(table, matches[first, SIDE], copies, written)
        matches[:, SIDE] = FIRST_LIST + side
        copy_lists = FIRST_LIST + len(first) + np.arange(len(copies))
        matches = np.concatenate([matches, word_matches(copies, copy_lists)])

        batch, scores = Batch(marked, spellings, span + 1, rules), np.zeros(len(rules.kind))
        for feature, weights in self._weights.items():
            if (values := feature.rule_values(batch)) is not None:
                add_weighted(values, weights, scores)
        order, offsets = rank_rules(offsets, scores, self.settings.table_limit)
        batch.rules = rules.take(order)
        return (
            batch,
            matches,
            RuleLists.of(table, batch.rules, offsets, scores[order], self._guide(batch)),
        )

    def _guide(self, batch: Batch) -> Guide | None:
        guides = (f.guide(batch, self._weights[f], self.transfer) for f in self._stateful)
        offered = [guide for guide in guides if guide is not None]
        if not offered:
            return None
        classes = offered[0].classes
        alike = [guide.scores for guide in offered if np.array_equal(guide.classes, classes)]
        return Guide(classes, reduce(np.add, alike))

    def _scorings(self, batch: Batch) -> list[Scoring]:
        twins = [Bound(f, self._weights[f], f.compiled_scorer(batch)) for f in self._compiled]
        scorings: list[Scoring] = [CompiledScoring(twins)]
        if others := [feature for feature in self._stateful if feature not in self._compiled]:
            from hpbgpu.search.tensor_scoring import TensorScoring

            assert self.transfer is not None
            bound = [
                Bound(
                    f, self._weights[f], f.tensor_scorer(batch, self.transfer), f.tensor_plan(batch)
                )
                for f in others
            ]
            scorings.append(TensorScoring(bound, self.transfer))
        return scorings

    def _read(
        self, batch: Batch, forest: Forest, scorings: list[Scoring], size: int
    ) -> Translations:
        runs, targets = self.system.table.runs, batch.rules.targets
        copied, copies = self._copied_words(batch)
        deepest = int(batch.sentences.lengths.max()) + batch.stride
        if size > 1:
            found = distinct_derivations(forest, run_hashes(runs, targets, copied), size, deepest)
        else:
            found = best_derivations(forest)
        visits = tours(found, deepest)
        rule = forest.edges[visits.values[:, 0], RULE]
        spelled = runs.sequences(targets[rule, visits.values[:, 1]])
        words = np.where((copy := copied[rule][spelled.owners()]) > 0, copy, spelled.values)
        real = words >= RESERVED
        text = Ragged(words[real], offsets_of(real)[spelled.offsets[visits.offsets]])
        if not size:
            return Translations(found.sentences, text, copies, forest.scores[forest.goals])

        trace = self._trace(batch, forest, scorings, visits)
        entered = visits.values[:, 1] == 0
        by_edge = np.concatenate(list(trace.values.values()), axis=1)
        used = by_edge.take(trace.tours.values[entered, 0], axis=0)
        values = np.add.reduceat(used, offsets_of(entered)[visits.offsets[:-1]], dtype=np.float64)
        totals = np.einsum("tf,f->t", values, self.system.weights)
        return Translations(found.sentences, text, copies, totals, values, trace)

    def _copied_words(self, batch: Batch) -> tuple[Array, list[str]]:
        """For each rule, the id of the word that it copies if the target vocabulary lacks it."""
        rules, extra = batch.rules, Vocabulary()
        copied = np.zeros(len(rules.kind), np.int32)
        foreign = np.flatnonzero((rules.kind == COPY) & (rules.targets[:, 0] == 1 + UNKNOWN))
        ids = extra.encode([[batch.spellings[token] for token in rules.row[foreign]]], grow=True)
        copied[foreign] = ids.values - RESERVED + len(self.system.target)
        return copied, extra.words[RESERVED:]

    def _trace(
        self, batch: Batch, forest: Forest, scorings: list[Scoring], visits: Ragged
    ) -> Trace:
        number, first = group(visits.values[:, 0].astype(np.int64))
        edges = forest.edges.take(visits.values[first, 0], axis=0)
        used = replace(batch, rules=batch.rules.take(edges[:, RULE]))
        scored = {f: values for scoring in scorings for f, values in scoring.values(edges).items()}
        values: dict[Feature, Array] = {}
        for feature in self.system.features:
            parts = feature.rule_values(used), scored.get(feature)
            values[feature] = reduce(np.add, [part for part in parts if part is not None])
        renumbered = np.column_stack([number, visits.values[:, 1]])
        return Trace(batch, edges, values, Ragged(renumbered, visits.offsets))
