"""Learning a corrected pair: its word links, and the words and phrases that it adds."""

from __future__ import annotations

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpbgpu.adapt.alignment import LinkCounts, chosen_links, folded, link_posteriors
from hpbgpu.adapt.store import Correction, Counted, Phrase, Store, writing
from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.parts import digest
from hpbgpu.core.progress import log
from hpbgpu.grammar.blocks import LinkIndex, find_blocks
from hpbgpu.model.description import Model
from hpbgpu.search.chart.match import END, GAP_ENDS, SIDE, START, find_matches
from hpbgpu.search.system import System
from hpbgpu.text.limits import MOST_SEGMENT_TOKENS
from hpbgpu.text.lines import normalise
from hpbgpu.text.processing import TextProcessor
from hpbgpu.text.vocabulary import with_marks

LONGEST_PHRASE = 7  # tokens a side
_PAIRS_AT_ONCE = 100  # in one transaction, for which other writers wait
_LEAST_POSTERIOR = 0.02
_MOST_LOOSE_WORDS, _LOOSE_SHARE = 2, 0.6  # each unlinked word at an edge lowers a count to this


def source_key(line: str) -> str:
    """Two sources with one key are the same."""
    return " ".join(normalise(line).split())


class Learner:
    def __init__(self, model: Model, system: System, text: TextProcessor) -> None:
        self._system, self._text = system, text
        names = sorted(model.parts.keys() & {"grammar", "index", "text", "subwords"})
        self.model_digest = digest([model.parts[name].digest() for name in names])

    def learn(self, folder: Path, pairs: Sequence[tuple[str, str]]) -> None:
        """Neither side of a pair may be blank."""
        for start in range(0, len(pairs), _PAIRS_AT_ONCE):
            with writing(folder) as store:
                if stale := store.of_other_models(self.model_digest):
                    log.info("Learning %d corrections again, for the new model.", len(stale))
                for correction in stale:
                    store.remove(correction.source)
                for correction in stale:
                    self._add(store, correction)
                for source, target in pairs[start : start + _PAIRS_AT_ONCE]:
                    store.remove(source_key(source))
                    target = " ".join(target.strip().splitlines())
                    self._add(store, Correction(0, source_key(source), target, 0, "", ""))

    def _add(self, store: Store, correction: Correction) -> None:
        source = self._text.source_tokens(correction.source)
        target = self._text.target_tokens(normalise(correction.target))
        links, counted = np.zeros((0, 2), np.int64), Counted()
        if source and target and max(len(source), len(target)) <= MOST_SEGMENT_TOKENS:
            words = list(map(folded, source)), list(map(folded, target))
            table = self._system.table_for([source], LONGEST_PHRASE)
            system = replace(self._system, table=table, rule_source=None)
            posteriors = link_posteriors(system, source, target, _link_counts(store, *words))
            links = chosen_links(posteriors)
            phrases = list(self._phrases(source, target, links, _trained_counts(system, source)))
            counted = Counted(_word_counts(*words, posteriors.mean(0)), phrases)
        correction = correction._replace(model=self.model_digest, links=json.dumps(links.tolist()))
        store.add(correction, counted)

    def _phrases(
        self,
        source: list[str],
        target: list[str],
        links: Array,
        trained: dict[tuple[int, int], float],
    ) -> Iterator[Phrase]:
        sides = (np.zeros(len(side), np.int32) for side in (source, target))
        bitext = Bitext(
            *(Ragged.from_lengths(v, [len(v)]) for v in (*sides, links.astype(np.int32)))
        )
        blocks = find_blocks(LinkIndex.of(bitext), range(1), (LONGEST_PHRASE,) * 2, loose=True)
        kept = [list(map(self._text.kept_class, side)) for side in (source, target)]
        for first, last, start, end in blocks.tolist():
            # A phrase must write the placeholders and brackets that it reads, in their order.
            if list(filter(None, kept[0][first:last])) == list(filter(None, kept[1][start:end])):
                inside = links[(start <= links[:, 1]) & (links[:, 1] < end)] - (first, start)
                unlinked = last - first + end - start - 2 - np.ptp(inside, axis=0).sum()
                if unlinked <= _MOST_LOOSE_WORDS:
                    texts = " ".join(source[first:last]), " ".join(target[start:end])
                    amount, count = _LOOSE_SHARE ** int(unlinked), trained.get((first, last), 0.0)
                    yield Phrase(*texts, amount, json.dumps(inside.tolist()), count)


def _trained_counts(system: System, source: list[str]) -> dict[tuple[int, int], float]:
    """For each span that the model has rules for, how often training saw them."""
    table = system.table
    marked = with_marks(system.source.encode([source]))
    matches = find_matches(table, marked, LONGEST_PHRASE)
    matches = matches[matches[:, GAP_ENDS] == 0]
    rules, offsets = table.rules_of(matches[:, SIDE])
    sums = np.add.reduceat(table.counts[rules], offsets[:-1])
    spans = map(tuple, (matches[:, [START, END]] - 1).tolist())
    return dict(zip(spans, np.maximum(sums, 1).tolist(), strict=True))


def _link_counts(store: Store, source: list[str], target: list[str]) -> LinkCounts:
    (sources, rows), (targets, columns) = (
        np.unique(np.array([*side, ""], object), return_inverse=True) for side in (source, target)
    )
    counts = np.zeros((len(sources), len(targets)))
    if found := store.word_counts(sources.tolist(), targets.tolist()):
        left, right, amounts = zip(*found, strict=True)
        counts[sources.searchsorted(left), targets.searchsorted(right)] = amounts
    counts = counts[rows][:, columns]
    return LinkCounts(counts[:-1, :-1], counts[:-1, -1], counts[-1, :-1])


def _word_counts(
    source: list[str], target: list[str], posteriors: Array
) -> list[tuple[str, str, float]]:
    counts = Counter([(word, "") for word in source] + [("", word) for word in target])
    amounts = defaultdict[tuple[str, str], float](float, counts)
    for row, column in np.argwhere(posteriors > _LEAST_POSTERIOR).tolist():
        amounts[source[row], target[column]] += round(float(posteriors[row, column]), 3)
    return [(*pair, amount) for pair, amount in amounts.items()]
