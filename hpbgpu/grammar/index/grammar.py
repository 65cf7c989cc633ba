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
    tail_keys,
)
from hpbgpu.grammar.index.rules import Extractor, check_rules, extract, joined
from hpbgpu.grammar.index.tables import rule_table
from hpbgpu.grammar.index.totals import Totals
from hpbgpu.grammar.instances import Limits
from hpbgpu.grammar.table import RuleTable
from hpbgpu.settings.tables import GrammarSettings
from hpbgpu.text.vocabulary import RESERVED

_ABSENT = -2
_OCCURRENCE_BYTES = 2000  # of working memory, for all that grows from one
_TABLE_OCCURRENCES = 50_000  # in a table of `tables`


class Index(NamedTuple):
    """The stored arrays."""

    corpus: IndexedBitext
    totals: Totals
    keys: Array  # (patterns,) int64, sorted: those of the stored patterns
    rules: Ragged  # `SIDES` rows for each


class _Tails(NamedTuple):
    """The last round's patterns that occur."""

    keys: Array  # sorted
    lists: Array  # each one's row of `Search.shorter`, or -1 if it is stored


def _places(keys: Array, wanted: Array) -> Array:
    """Where each is among the sorted keys, or -1."""
    places = np.searchsorted(keys, wanted)
    known = places < len(keys)
    known[known] = keys[places[known]] == wanted[known]
    return np.where(known, places, -1)


def extractor_of(corpus: IndexedBitext, totals: Totals, settings: GrammarSettings) -> Extractor:
    return Extractor(corpus, totals, Limits.of(settings), settings.most_rules())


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
        patterns, rules, heads, tails = list[Array](), [], np.full(1, -1), None
        while len(level.keys) or not patterns:  # each round's patterns have one more word
            pattern, first = group(level.keys)
            distinct = level.take(first)
            places = _places(index.keys, distinct.keys)
            stored, rare = np.flatnonzero(places >= 0), np.flatnonzero(places < 0)
            parents = np.column_stack([heads[distinct.parents[rare]]] * 2)
            if tails is not None:  # a pattern occurs only if its tail does
                tail = _places(tails.keys, tail_keys(text, distinct.bounds.take(rare, axis=0)))
                parents[:, 1] = tails.lists[tail]
                rare, parents = rare[tail >= 0], parents[tail >= 0]
            found = find(search, distinct.bounds.take(rare, axis=0), parents)
            occurs = np.flatnonzero(found.lengths)
            found, rare = found._replace(offsets=found.offsets[np.append(occurs, -1)]), rare[occurs]
            alive = np.concatenate([stored, rare])
            patterns.append(distinct.bounds.take(alive, axis=0))
            sides = (SIDES * places[stored, None] + np.arange(SIDES)).ravel()
            rules += [index.rules.take(sides), extract(self._extractor, found)]

            lists = np.full(len(first), _ABSENT)
            lists[stored], lists[rare] = -1, np.arange(len(rare))
            alive = alive[np.argsort(distinct.keys[alive])]
            growing = np.flatnonzero(lists[pattern] != _ABSENT)
            heads, tails = lists[pattern[growing]], _Tails(distinct.keys[alive], lists[alive])
            level, search = (
                extended(text, level.take(growing), reach),
                search._replace(shorter=found),
            )
        return rule_table(index.corpus, self._words, text, np.concatenate(patterns), joined(rules))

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
