"""What the chart and the stack decoder share: running the features, and reading the forest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of
from hpbgpu.core.hashing import group
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.grammar.table import RuleTable
from hpbgpu.search.contract import COPY, RULE, Batch, Feature
from hpbgpu.search.forest import Forest, best_derivations, sum_edges, tours
from hpbgpu.search.gathering import FIRST_LIST, rule_gaps
from hpbgpu.search.kbest import distinct_derivations, run_hashes
from hpbgpu.search.offers import Offers
from hpbgpu.search.sampling import Sampling, sampled_derivations
from hpbgpu.search.scoring import Bound, CompiledScoring, Scoring, add_weighted
from hpbgpu.search.system import System
from hpbgpu.search.translations import Trace, Translations
from hpbgpu.settings.search import SearchSettings
from hpbgpu.text.lattice import Source
from hpbgpu.text.vocabulary import RESERVED, UNKNOWN, Vocabulary

if TYPE_CHECKING:
    from hpbgpu.core.transfer import Transfer
    from hpbgpu.search.tensor_scoring import TensorScoring


class Searched(NamedTuple):
    """A batch's finished forest, with what can say more about its edges."""

    batch: Batch
    forest: Forest
    scorings: list[Scoring]


class Decoder:
    """The base of both decoders.

    Safe to call from several threads. A sentence's result does not depend on its batch.
    """

    enough_sentences: int | None = None  # a batch of more is no faster on the compiled backend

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
        # Several models of the words share the weight that one would have, and their errors add.
        words = math.hypot(*(size for feature, size in sizes.items() if feature.predicts_words))
        self._scale = max([0.3 * typical, words, *(sizes[feature] for feature in self._stateful)])

    def with_weights(self, weights: Array) -> Self:
        system = replace(self.system, weights=weights)
        return type(self)(system, self.settings, self.runtime, self.transfer)

    def on_device(self) -> AbstractContextManager[None]:
        """Surrounds `search` and all reading of its result."""
        return self.transfer.batch() if self.transfer else nullcontext()

    def search(self, sentences: Sequence[Source], all_edges: bool) -> Searched:
        """Build the batch's forest. With `all_edges`, recombined candidates stay in it."""
        raise NotImplementedError

    def decode(self, sentences: Sequence[Source], size: int = 0) -> Translations:
        """The best translation of each; with a `size`, that many, with their feature values."""
        with self.on_device():
            return self._read(self.search(sentences, size > 1), size)

    def decode_and_sample(
        self, sentences: Sequence[Source], size: int, sampling: Sampling
    ) -> tuple[Translations, Translations]:
        """The lists, and samples of the same forests. Those have a trace, but no values.

        The sharpness counts in the beam's unit, so that rescaling the weights changes nothing.
        """
        with self.on_device():
            searched = self.search(sentences, True)
            scaled = sampling._replace(sharpness=sampling.sharpness / self._scale)
            return self._read(searched, size), self._read(searched, 0, scaled)

    def edge_values(self, searched: Searched, edges: Array) -> list[Array]:
        """For each feature, the (edges, size) values of these rows of the forest's edges."""
        used = replace(searched.batch, rules=searched.batch.rules.take(edges[:, RULE]))
        scored = {
            f: scores for each in searched.scorings for f, scores in each.values(edges).items()
        }
        values = []
        for feature in self.system.features:
            parts = feature.rule_values(used), scored.get(feature)
            nothing = np.zeros((len(edges), feature.size), np.float32)
            values.append(reduce(np.add, [part for part in parts if part is not None], nothing))
        return values

    def unlisted_scores(self, batch: Batch, edges: Array) -> Array:
        """What these edges add to a total, beyond their weighted values."""
        return np.zeros(len(edges))

    def copied_words(self, batch: Batch) -> tuple[Array, list[str]]:
        """For each rule, the id of the word that it copies if the target vocabulary lacks it."""
        rules, extra = batch.rules, Vocabulary()
        copied = np.zeros(len(rules.kind), np.int32)
        unknown = rules.targets[:, batch.word_run] == 1 + UNKNOWN
        foreign = np.flatnonzero((rules.kind == COPY) & unknown & (rules.offer < 0))
        ids = extra.encode([[batch.spellings[token] for token in rules.row[foreign]]], grow=True)
        copied[foreign] = ids.values - RESERVED + len(self.system.target)
        return copied, extra.words[RESERVED:]

    def _deepest(self, batch: Batch) -> int:
        """A bound on the depth of a derivation."""
        return int(batch.sentences.lengths.max()) + batch.stride

    def _copies(
        self, table: RuleTable, words: Array, spellings: list[str], offers: Offers | None
    ) -> tuple[Array, Array, Array]:
        """The tokens that may be copied, the target words that they become, and their widths.

        The offers come last, each with its first word.
        """
        no_rule = table.first_rule[words + 1] == table.first_rule[words + 2]
        if keeping := self.system.keeping:
            no_rule |= keeping.stranded(table, words)
        may_copy = (words >= UNKNOWN) & (no_rule | self.system.copy_all)
        if offers:
            may_copy[offers.terms] = False
        copies = np.flatnonzero(may_copy)
        written = self.system.target.lookup(spellings[token] for token in copies)
        if not offers:
            return copies, written, np.ones_like(copies)
        return (
            np.append(copies, offers.tokens),
            np.append(written, offers.words.values[offers.words.offsets[:-1]]),
            np.append(np.ones_like(copies), offers.widths),
        )

    def _rule_scores(self, batch: Batch) -> Array:
        scores = np.zeros(len(batch.rules.kind))
        for feature, weights in self._weights.items():
            if (values := feature.rule_values(batch)) is not None:
                add_weighted(values, weights, scores)
        return scores

    def _bans(self, table: RuleTable, sides: Array, scores: Array) -> Array:
        """The `Keeping.bans` of the rules gathered for `sides`. One that is banned everywhere
        gets a score of -inf, so that it ranks last and is never chosen."""
        bans = np.zeros(len(scores), np.uint8)
        if keeping := self.system.keeping:
            found = keeping.bans(table, sides)
            bans[FIRST_LIST : FIRST_LIST + len(found)] = found
            scores[bans & 1 == 1] = -np.inf
        return bans

    def _scorings(self, batch: Batch) -> list[Scoring]:
        twins = [Bound(f, self._weights[f], f.compiled_scorer(batch)) for f in self._compiled]
        scorings: list[Scoring] = [CompiledScoring(twins)]
        return [*scorings, self._tensor_scoring(batch)] if self.uses_tensors else scorings

    def _tensor_scoring(self, batch: Batch) -> TensorScoring:
        from hpbgpu.search.tensor_scoring import TensorScoring

        assert self.transfer is not None
        gaps = rule_gaps(batch)
        bound = [
            Bound(
                f,
                self._weights[f],
                f.tensor_scorer(batch, self.transfer),
                f.tensor_plan(batch, gaps),
            )
            for f in self._stateful
            if f not in self._compiled
        ]
        return TensorScoring(bound, self.transfer)

    def _read(
        self, searched: Searched, size: int, sampling: Sampling | None = None
    ) -> Translations:
        batch, forest, _ = searched
        word_runs, targets = batch.table.runs, batch.rules.targets
        copied, copies = self.copied_words(batch)
        if batch.offers:  # each is one word, with an id of its own, until it is spelt out
            offered, offer = batch.offered()
            copied[offered] = len(self.system.target) + len(copies) + offer
        deepest = self._deepest(batch)
        if sampling:
            found = sampled_derivations(forest, sampling, deepest)
        elif size > 1:
            hashes = run_hashes(forest, word_runs, targets, copied)
            found = distinct_derivations(forest, hashes, size, deepest)
        else:
            found = best_derivations(forest)
        visits = tours(found, deepest)
        rule = forest.edges[visits.values[:, 0], RULE]
        spelled = word_runs.sequences(targets[rule, visits.values[:, 1]])
        words = np.where((copy := copied[rule][spelled.owners()]) > 0, copy, spelled.values)
        real = words >= RESERVED
        text = Ragged(words[real], offsets_of(real)[spelled.offsets[visits.offsets]])
        if batch.offers:
            text, copies = batch.offers.spelt_out(text, len(self.system.target), copies)
        if sampling:
            edges, visits = _used_edges(forest, visits)
            trace = Trace(batch, edges, {}, visits)
            return Translations(found.sentences, text, copies, np.zeros(text.rows), None, trace)
        if not size:
            return Translations(found.sentences, text, copies, forest.scores[forest.goals])

        trace = self._trace(searched, visits)
        by_edge = [*trace.values.values(), self.unlisted_scores(batch, trace.edges)[:, None]]
        sums = sum_edges(trace.tours, np.concatenate(by_edge, axis=1, dtype=np.float64))
        values, unlisted = np.ascontiguousarray(sums[:, :-1]), sums[:, -1]
        totals = np.einsum("tf,f->t", values, self.system.weights) + unlisted
        return Translations(found.sentences, text, copies, totals, values, trace, unlisted)

    def _trace(self, searched: Searched, visits: Ragged) -> Trace:
        edges, tours = _used_edges(searched.forest, visits)
        by_feature: list[Array] = self.edge_values(searched, edges)
        values: dict[Feature, Array] = dict(zip(self.system.features, by_feature, strict=True))
        return Trace(searched.batch, edges, values, tours)


def _used_edges(forest: Forest, visits: Ragged) -> tuple[Array, Ragged]:
    """The edges of these tours, and the tours with rows of those."""
    number, first = group(visits.values[:, 0].astype(np.int64))
    tours = Ragged(np.column_stack([number, visits.values[:, 1]]), visits.offsets)
    return forest.edges.take(visits.values[first, 0], axis=0), tours
