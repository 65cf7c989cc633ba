"""Indexing an aligned corpus: passes over its instances, and one over its frequent patterns."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array, Ragged, offsets_of, ranges
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.progress import progress
from hpbgpu.core.streaming.shards import ShardedBlock
from hpbgpu.core.streaming.workspace import Column, Spilled, Workspace
from hpbgpu.grammar.blocks import (
    SOURCE_END,
    SOURCE_START,
    TARGET_END,
    TARGET_START,
    LinkIndex,
    find_blocks,
)
from hpbgpu.grammar.index.corpus import (
    COST_UNITS,
    FIELD_BITS,
    MARGIN,
    MOST_COST,
    MOST_SIBLINGS,
    SOURCE_TOKEN,
    TARGET_TOKEN,
    IndexedBitext,
)
from hpbgpu.grammar.index.grammar import (
    Index,
    extractor_of,
    most_occurrences,
    patterns_from,
    word_groups,
)
from hpbgpu.grammar.index.instances import SIDES
from hpbgpu.grammar.index.patterns import frequent_lengths
from hpbgpu.grammar.index.rules import RULE, Extractor, extract, joined
from hpbgpu.grammar.index.totals import (
    RECORD_BYTES,
    Chunk,
    Pass,
    Totals,
    passes_over,
    records_of,
    sharded,
    summed,
    totals_of,
)
from hpbgpu.grammar.instances import Limits, PhrasePairs, find_instances
from hpbgpu.grammar.lexicon import lexical_sums
from hpbgpu.grammar.pieces import sentence_chunks, some_pairs
from hpbgpu.grammar.suffix_array import SuffixArray
from hpbgpu.settings.tables import GrammarSettings
from hpbgpu.text.vocabulary import BEGIN, END

_CHUNK_WORDS = 500  # so that a chunk's instances stay in the processor's cache
_WORD_BYTES = 4000  # of working memory, for a word's records


class Thresholds(NamedTuple):
    """Which patterns are stored. Lower ones give a larger model, and the same rules sooner."""

    frequent: int  # those that occur this often
    common: int  # those whose runs all occur more often than this, which are slow to find

    @classmethod
    def of(cls, tokens: int) -> Thresholds:
        """They grow with the corpus, or the model would grow faster than it does."""
        return cls(max(round(0.04 * tokens**0.5), 25), max(round(0.1 * tokens**0.75), 1500))


class _Indexed(NamedTuple):
    """Some sentence pairs' share of an `IndexedBitext`. `first_phrase` has counts for now."""

    columns: list[Spilled]  # the source text, both sides' tokens, and the phrase pairs
    records: ShardedBlock


class _Reading(NamedTuple):
    bitext: Bitext
    settings: GrammarSettings
    weights: tuple[Array, Array]  # from `lexical_sums`
    repeated: Array  # as in `Chunk`
    current: Pass


def build_index(
    bitext: Bitext,
    words: tuple[int, int],
    settings: GrammarSettings,
    thresholds: Thresholds,
    workspace: Workspace,
) -> tuple[Index, int]:
    """Also about how many rules the corpus has, before pruning."""
    workspace = workspace.holding(RECORD_BYTES * len(bitext.source.values))
    corpus, totals, rules = _read_corpus(bitext, words[0], settings, workspace)
    extractor = extractor_of(corpus, totals, settings)
    common = frequent_lengths(corpus.array.text, settings.max_symbols, thresholds.common + 1)
    tasks = word_groups(corpus, workspace, most_occurrences(workspace))
    work = partial(_stored, extractor, thresholds.frequent, common, workspace)
    stored = list(progress(workspace.workers.spread(work, tasks), "storing rules", len(tasks)))
    return Index(corpus, totals, *_by_key(stored, workspace)), rules


def _read_corpus(
    bitext: Bitext, words: int, settings: GrammarSettings, workspace: Workspace
) -> tuple[IndexedBitext, Totals, int]:
    first, *later = passes_over(len(bitext.source.values))
    repeated = frequent_lengths(bitext.target.values, settings.max_span, 2)
    reading = _Reading(bitext, settings, lexical_sums(bitext, workspace), repeated, first)
    tasks = workspace.groups(bitext.source.lengths, _WORD_BYTES)
    results = workspace.workers.spread(partial(_index_pairs, reading, workspace), tasks)

    text, phrases = Column(workspace, np.int32), Column(workspace, np.uint32)
    source, target = Column(workspace, SOURCE_TOKEN), Column(workspace, TARGET_TOKEN)
    target.append(np.zeros(MARGIN, TARGET_TOKEN))
    records = []
    for some in progress(results, "indexing", len(tasks)):
        marked, tokens, target_tokens, pairs = (column.pop() for column in some.columns)
        first_phrase = phrases.rows + offsets_of(tokens["first_phrase"])
        if first_phrase[-1] >= 2**32:
            raise HpbgpuError(
                "The corpus has over four billion phrase pairs. Lower grammar.max_span, or set "
                "grammar.loose=false."
            )
        tokens["first_phrase"] = first_phrase[:-1]
        text.append(marked)
        source.append(tokens)
        target.append(target_tokens)
        phrases.append(pairs)
        records.append(some.records)
    source.append(np.array([(phrases.rows, MARGIN, 0, False)], SOURCE_TOKEN))
    target.append(np.zeros(MARGIN, TARGET_TOKEN))

    sums = summed(records, workspace)
    for current in later:
        work = partial(_count_pairs, reading._replace(current=current), workspace)
        counted = progress(workspace.workers.spread(work, tasks), "counting", len(tasks))
        sums += summed(list(counted), workspace)
    totals, rules = totals_of(sums, first.sample, workspace)
    if settings.smoothing == "none":
        totals = totals._replace(discounts=np.zeros(1))
    array = SuffixArray.of(text.finish(), words, Limits.of(settings).longest_run, workspace)
    return IndexedBitext(array, source.finish(), target.finish(), phrases.finish()), totals, rules


def _chunks(reading: _Reading, pairs: range) -> Iterator[tuple[list[int], Chunk]]:
    """Each with where its source and its target start within these pairs."""
    bitext, start = some_pairs(reading.bitext, pairs), reading.bitext.target.offsets[pairs.start]
    for chunk in sentence_chunks(bitext, _CHUNK_WORDS):
        origin = [side.offsets[chunk.start] for side in bitext[:2]]
        repeated = reading.repeated[start + origin[1] :]
        yield origin, _instances(some_pairs(bitext, chunk), repeated, reading.settings)


def _count_pairs(reading: _Reading, workspace: Workspace, pairs: range) -> ShardedBlock:
    span = reading.settings.max_span
    records = [records_of(found, span, reading.current) for _, found in _chunks(reading, pairs)]
    workspace.relieve()
    return sharded(np.concatenate(records), workspace)


def _index_pairs(reading: _Reading, workspace: Workspace, pairs: range) -> _Indexed:
    bitext = some_pairs(reading.bitext, pairs)
    source_start, target_start = (int(side.offsets[pairs.start]) for side in reading.bitext[:2])
    blocks, siblings, records = [], [], []
    for origin, found in _chunks(reading, pairs):
        blocks.append(found.phrases + np.repeat(origin, 2))
        siblings.append(found.siblings)
        records.append(records_of(found, reading.settings.max_span, reading.current))
    workspace.relieve()

    # Where each source token stands among the marks, within these pairs and in the whole text.
    marked = np.arange(len(bitext.source.values)) + 2 * bitext.source.owners() + 1
    text = np.full(len(marked) + 2 * len(pairs), END, np.int32)
    text[bitext.source.offsets[:-1] + 2 * np.arange(len(pairs))] = BEGIN
    text[marked] = bitext.source.values
    source, target = (
        np.zeros(len(text), SOURCE_TOKEN),
        np.zeros(len(bitext.target.values), TARGET_TOKEN),
    )
    source["cost"][marked] = _costs(reading.weights[0][source_start:], len(marked))
    target["cost"] = _costs(reading.weights[1][target_start:], len(target))
    target["word"] = bitext.target.values

    sources, targets = bitext.link_tokens()
    source["linked"][marked[sources]] = True
    first = np.flatnonzero(np.diff(targets, prepend=-1))
    target["first_link"][targets[first]] = marked[sources[first]] + source_start + 2 * pairs.start
    reach = sources - np.repeat(sources[first], np.diff(first, append=len(sources)))
    # A word with links further apart is in no phrase pair.
    target["links"][targets[first]] = np.add.reduceat((reach < MARGIN) << reach % MARGIN, first)

    phrases, counts, anchors = _packed(
        np.concatenate(blocks), np.concatenate(siblings), len(marked)
    )
    source["first_phrase"][marked], source["anchor"] = counts, MARGIN
    source["anchor"][marked] += (anchors + target_start) * (counts > 0)
    kept = [workspace.keep(column) for column in (text, source, target, phrases)]
    return _Indexed(kept, sharded(np.concatenate(records), workspace))


def _instances(bitext: Bitext, repeated: Array, settings: GrammarSettings) -> Chunk:
    index, span = LinkIndex.of(bitext), settings.max_span
    blocks = find_blocks(index, range(bitext.source.rows), (span, span), bool(settings.loose))
    instances = find_instances(PhrasePairs(index, blocks), range(len(blocks)), Limits.of(settings))
    siblings = np.bincount(instances[:, 0], minlength=len(blocks))
    first = offsets_of(siblings)[np.searchsorted(blocks[:, TARGET_START], bitext.target.offsets)]
    texts = bitext.source.values, bitext.target.values
    return Chunk(*texts, repeated, blocks, siblings.clip(0, MOST_SIBLINGS), instances, first)


def _costs(sums: Array, tokens: int) -> Array:
    return np.rint(-np.diff(sums[: tokens + 1]) * COST_UNITS).clip(0, MOST_COST)


def _packed(blocks: Array, siblings: Array, tokens: int) -> tuple[Array, Array, Array]:
    """The phrase pairs in the index's order; and for each token, its count of them and anchor."""
    starts, anchors = blocks[:, SOURCE_START], np.zeros(tokens, np.int64)
    np.maximum.at(anchors, starts, blocks[:, TARGET_START])
    lengths, packed = blocks[:, SOURCE_END] - starts, siblings
    for value in (
        blocks[:, TARGET_END] - blocks[:, TARGET_START],
        anchors[starts] - blocks[:, TARGET_START],
        lengths,
    ):
        packed = packed << FIELD_BITS | value
    ordered = np.sort((starts << FIELD_BITS | lengths) << 32 | packed)
    return ordered.astype(np.uint32), np.bincount(starts, minlength=tokens), anchors


def _stored(
    extractor: Extractor, frequent: int, common: Array, workspace: Workspace, words: range
) -> tuple[Array, Array, Spilled]:
    """The stored patterns that start with these words: their keys, sides' sizes and rules."""

    def wanted(bounds: Array, counts: Array) -> Array:
        starts, ends = bounds[:, ::2], bounds[:, 1::2]
        return (counts >= frequent) | np.all(ends - starts <= common[starts], axis=1)

    keys, rules = [np.zeros(0, np.int64)], [Ragged(np.zeros(0, RULE), np.zeros(1, np.int64))]
    most = most_occurrences(workspace)
    for some, found in patterns_from(extractor.corpus, words, extractor.limits, most, wanted):
        workspace.relieve()
        keys.append(some)
        rules.append(joined([extract(extractor, found)]))  # a copy, without the spare room
    whole = joined(rules)
    return np.concatenate(keys), whole.lengths, workspace.keep(whole.values)


def _by_key(
    stored: list[tuple[Array, Array, Spilled]], workspace: Workspace
) -> tuple[Array, Ragged]:
    keys, sizes = (np.concatenate([some[column] for some in stored]) for column in (0, 1))
    unsorted, rules = Column(workspace, RULE), Column(workspace, RULE)
    for _, _, spilled in stored:
        unsorted.append(spilled.pop())
    order, listed = np.argsort(keys), unsorted.finish()
    starts, sizes = offsets_of(sizes)[:-1:SIDES][order], sizes.reshape(-1, SIDES)[order]
    for some in workspace.groups(sizes.sum(1), 4 * RULE.itemsize):
        block = slice(some.start, some.stop)
        rules.append(workspace.take(listed, ranges(starts[block], sizes[block].sum(1))))
    return keys[order], Ragged.from_lengths(rules.finish(), sizes.ravel())
