"""The indexed grammar, and the table that it gives for some sentences."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, check_array, require
from hpbgpu.core.hashing import group
from hpbgpu.core.streaming.workspace import IN_MEMORY, Workspace
from hpbgpu.grammar.index.corpus import IndexedBitext
from hpbgpu.grammar.index.instances import SIDES
from hpbgpu.grammar.index.patterns import (
    BOUNDS,
    Occurrences,
    Query,
    Search,
    extended,
    find,
    single_words,
)
from hpbgpu.grammar.index.rules import Extractor, check_rules, extract, joined
from hpbgpu.grammar.index.tables import rule_table
from hpbgpu.grammar.index.totals import Totals
from hpbgpu.grammar.instances import Limits
from hpbgpu.grammar.table import RuleTable
from hpbgpu.settings.tables import GrammarSettings
from hpbgpu.text.vocabulary import RESERVED

_OCCURRENCE_BYTES = 2000  # of working memory, for all that grows from one
_TABLE_OCCURRENCES = 50_000  # in a table of `tables`


class Index(NamedTuple):
    """The stored arrays."""

    corpus: IndexedBitext
    totals: Totals
    keys: Array  # (patterns,) int64, sorted: those of the stored patterns
    rules: Ragged  # `SIDES` rows for each


def extractor_of(corpus: IndexedBitext, totals: Totals, settings: GrammarSettings) -> Extractor:
    return Extractor(corpus, totals, Limits.of(settings), settings.max_rules or 2**31)


class IndexedGrammar:
    """Threads may share one. A source side's rules don't depend on the other sentences.

    `words` has the vocabularies' sizes, and `common` is as in `patterns.Search`.
    """

    def __init__(
        self, index: Index, words: tuple[int, int], settings: GrammarSettings, common: int
    ) -> None:
        self._index, self._words, self._common = index, words, common
        self._extractor = extractor_of(index.corpus, index.totals, settings)
        self._limits = self._extractor.limits

    def check(self) -> None:
        corpus, totals, keys, rules = self._index
        corpus.check(self._words, self._limits.longest_run)
        totals.check()
        check_array("stored patterns", keys, np.int64, (None,))
        require(np.all(keys[1:] > keys[:-1]), "stored patterns are out of order")
        check_rules(rules, len(keys), corpus)

    def table(self, text: Array, max_span: int) -> RuleTable:
        """Every rule that fits some `max_span` words of a sentence. `text` has marks."""
        index, reach = self._index, self._limits._replace(span=max_span)
        query = Query.of(text, index.corpus.array, min(self._limits.source_symbols, max_span))
        nothing = Ragged(np.zeros((0, BOUNDS), np.int32), np.zeros(1, np.int64))
        search = Search(index.corpus.array, query, self._limits.span, self._common, nothing)
        level = single_words(text, np.flatnonzero(text >= RESERVED))
        patterns, rules, lists = [], [], np.full(1, -1)
        while True:
            pattern, first = group(level.keys)
            distinct = level.take(first)
            places = np.searchsorted(index.keys, distinct.keys)
            alive = places < len(index.keys)
            alive[alive] = index.keys[places[alive]] == distinct.keys[alive]
            stored, rare = np.flatnonzero(alive), np.flatnonzero(~alive)
            found = find(search, distinct.bounds.take(rare, axis=0), lists[distinct.parents[rare]])
            occurs = np.flatnonzero(found.lengths)
            found, rare = found._replace(offsets=found.offsets[np.append(occurs, -1)]), rare[occurs]
            patterns += [distinct.bounds.take(rows, axis=0) for rows in (stored, rare)]
            sides = (SIDES * places[stored, None] + np.arange(SIDES)).ravel()
            rules += [index.rules.take(sides), extract(self._extractor, found)]

            alive[rare], rows = True, np.full(len(first), -1)
            rows[rare] = np.arange(len(rare))
            growing = np.flatnonzero(alive[pattern])
            level, lists = extended(text, level.take(growing), reach), rows[pattern[growing]]
            search = search._replace(shorter=found)
            if not len(level.keys):
                found_all = np.concatenate(patterns), joined(rules)
                return rule_table(index.corpus, self._words, text, *found_all)

    def tables(self) -> Iterator[RuleTable]:
        """The whole grammar, a few source sides at a time."""
        corpus = self._index.corpus
        for words in word_groups(corpus, IN_MEMORY, _TABLE_OCCURRENCES):
            for _, found in patterns_from(corpus, words, self._limits, _TABLE_OCCURRENCES, None):
                patterns, rules = found.values[found.offsets[:-1]], extract(self._extractor, found)
                yield rule_table(corpus, self._words, corpus.array.text, patterns, rules)


def most_occurrences(workspace: Workspace) -> int:
    """How many occurrences may grow at once."""
    return max(workspace.block // _OCCURRENCE_BYTES, 1)


def word_groups(corpus: IndexedBitext, workspace: Workspace, most: int) -> list[range]:
    """Ranges of source words that have at most `most` tokens, or are one word."""
    counts = np.diff(corpus.array.starts)
    counts[:RESERVED] = 0
    groups = workspace.groups(counts, max(workspace.block // most, 1))
    return [range(max(words.start, RESERVED), max(words.stop, RESERVED)) for words in groups]


def patterns_from(
    corpus: IndexedBitext,
    words: range,
    limits: Limits,
    most: int,
    wanted: Callable[[Array, Array], Array] | None,
) -> Iterator[tuple[Array, Ragged]]:
    """The corpus's patterns that start with these words: some keys at a time, with occurrences.

    `wanted` gets an occurrence of each pattern and its count. A pattern that it refuses is not
    grown either. About `most` occurrences are handled at once.
    """
    text, suffixes, starts = corpus.array

    def grown(level: Occurrences) -> Iterator[tuple[Array, Ragged]]:
        pattern, first = group(level.keys)
        counts, chosen = np.bincount(pattern), np.ones(len(first), np.bool_)
        if wanted:
            chosen = wanted(level.bounds.take(first, axis=0), counts)
        rows = np.flatnonzero(chosen[pattern])
        level = level.take(rows[np.argsort(pattern[rows], kind="stable")])
        offsets, start = Ragged.from_lengths(rows, counts[chosen]).offsets, 0
        del pattern, first, counts, chosen, rows
        while start < len(offsets) - 1:
            end = max(int(np.searchsorted(offsets, offsets[start] + most, "right")) - 1, start + 1)
            some = Occurrences(*(column[offsets[start] : offsets[end]] for column in level))
            bounds, start = offsets[start : end + 1] - offsets[start], end
            yield some.keys[bounds[:-1]], Ragged(some.bounds, bounds)
            yield from grown(extended(text, some, limits))

    # In the text's order, so that a sample of them spreads over the corpus.
    return grown(single_words(text, np.sort(suffixes[starts[words.start] : starts[words.stop]])))
