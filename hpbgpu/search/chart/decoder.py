"""The chart decoder: from sentences to a forest."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.hashing import group
from hpbgpu.search.chart.fill import Chart
from hpbgpu.search.chart.match import SIDE, find_matches, word_matches
from hpbgpu.search.chart.rules import RuleLists
from hpbgpu.search.chart.span_guide import SpanGuide, SpanGuided
from hpbgpu.search.contract import Batch, Guide
from hpbgpu.search.decoder import Decoder, Searched
from hpbgpu.search.gathering import FIRST_LIST, gather_rules, rank_rules
from hpbgpu.search.offers import find_offers
from hpbgpu.text.lattice import Lattice, Source
from hpbgpu.text.vocabulary import with_marks


class ChartDecoder(Decoder):
    def search(self, sentences: Sequence[Source], all_edges: bool) -> Searched:
        plain = [sentence for sentence in sentences if not isinstance(sentence, Lattice)]
        if len(plain) < len(sentences):
            raise HpbgpuError("The chart reads no lattices. Train the model with system=phrase.")
        batch, matches, lists = self._prepare(plain)
        if self.runtime.backend == "torch" and self.uses_tensors:
            from hpbgpu.search.chart.tensors.fill import TensorChart

            assert self.transfer is not None
            scoring = self._tensor_scoring(batch)  # first, as the model's tables may not fit
            there = TensorChart(batch, matches, lists, self.settings, self._scale, self.transfer)
            return Searched(batch, there.fill_on_device(scoring, all_edges), [scoring])
        scorings = self._scorings(batch)
        chart = Chart(batch, matches, lists, self.settings, self._scale)
        return Searched(batch, chart.fill(scorings, all_edges), scorings)

    def _prepare(self, sentences: Sequence[Sequence[str]]) -> tuple[Batch, Array, RuleLists]:
        marked = with_marks(self.system.source.encode(sentences))
        spellings = [word for sentence in sentences for word in ("", *sentence, "")]
        span = max(1, min(self.settings.max_span, max(map(len, sentences))))
        table = self.system.table_for(sentences, span)
        offers = find_offers(spellings, self.system.target, span)
        matchable = offers.without_terms(marked.values) if offers else marked.values
        matches = find_matches(table, marked._replace(values=matchable), span)

        copies, written, widths = self._copies(table, marked.values, spellings, offers)
        side, first = group(matches[:, SIDE].astype(np.int64))
        sides = matches[first, SIDE]
        rules, offsets = gather_rules(table, sides, copies, written, offers)
        matches[:, SIDE] = FIRST_LIST + side
        copy_lists = FIRST_LIST + len(first) + np.arange(len(copies))
        matches = np.concatenate([matches, word_matches(copies, widths, copy_lists)])

        batch = Batch(marked, spellings, span + 1, rules, table, offers=offers)
        scores = self._rule_scores(batch)
        bans = self._bans(table, sides, scores)
        order, offsets = rank_rules(offsets, scores, self.settings.table_limit)
        batch.rules = rules.take(order)
        guides = self._guide(batch), self._span_guide(batch)
        lists = RuleLists.of(table, batch.rules, offsets, scores[order], *guides)
        if keeping := self.system.keeping:
            before = keeping.ordered_before(marked.values, spellings)
            if np.diff(before[marked.offsets]).max() > 1:
                token, width = np.divmod(np.arange(batch.cells), batch.stride)
                holds = before[np.minimum(token + width, len(spellings))] > before[token]
                lists = lists._replace(bans=bans[order], holds=holds.astype(np.uint8))
        return batch, matches, lists

    def _span_guide(self, batch: Batch) -> SpanGuide:
        for feature in self._stateful:
            if isinstance(feature, SpanGuided):
                return feature.span_guide(batch, self._weights[feature], self.transfer)
        return SpanGuide.absent()

    def _guide(self, batch: Batch) -> Guide | None:
        guides = (f.guide(batch, self._weights[f], self.transfer) for f in self._stateful)
        offered = [guide for guide in guides if guide is not None]
        if not offered:
            return None
        classes = offered[0].classes
        alike = [guide.scores for guide in offered if np.array_equal(guide.classes, classes)]
        return Guide(classes, reduce(np.add, alike))
