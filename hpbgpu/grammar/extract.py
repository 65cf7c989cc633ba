"""From an aligned corpus to a scored, pruned rule table.

Sentences are read in chunks. Their instances are partitioned into shards by source side, so that
each shard is counted, scored and pruned alone. An instance's record holds all that those steps
need, so they never go back to the corpus. Rules are told apart by 64-bit hashes.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array, offsets_of, ranges
from hpbgpu.core.hashing import MULTIPLIER, group, hash_rows
from hpbgpu.core.memory import release_freed_memory
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.core.progress import progress
from hpbgpu.core.streaming.shards import MOST_SHARDS, ShardedBlock, Shards, shard_of, shard_order
from hpbgpu.core.streaming.trie import grow_substrings
from hpbgpu.core.streaming.workspace import IN_MEMORY, Column, Spilled, Workspace
from hpbgpu.core.trie import Trie
from hpbgpu.grammar.assembly import RULE, Scored, ShapeExamples, assemble
from hpbgpu.grammar.blocks import find_blocks
from hpbgpu.grammar.instances import (
    SHAPE_HASH,
    SOURCE_HASH,
    Corpus,
    Limits,
    describe,
    find_instances,
)
from hpbgpu.grammar.lexicon import lexical_sums
from hpbgpu.grammar.pieces import link_index, sentence_chunks
from hpbgpu.grammar.smoothing import PRUNING_WEIGHTS, count_histogram, discounts_of, whole_counts
from hpbgpu.grammar.table import SHAPE, RuleTable
from hpbgpu.settings.tables import GrammarSettings

CHUNK_WORDS = 5_000
SHARD_PHRASES = 20_000
_INSTANCES_A_PHRASE = 6  # about, with gaps; it only sizes the tasks
_COPIES = 3  # of its records that a step has in memory at once
# A record's "rule" is its source symbols, then its first gap's place, then its three runs.
_SYMBOLS, _FIRST_GAP, _WORD_RUNS = slice(-4), -4, slice(-3, None)
_TARGET = np.dtype([("hash", np.int64), ("count", np.float32)])


@dataclass(frozen=True)
class Extraction:
    """A corpus ready to give rule instances, a chunk of phrases at a time."""

    corpus: Corpus
    limits: Limits
    chunks: list[range]
    runs: Trie

    @classmethod
    def of(
        cls,
        bitext: Bitext,
        target_words: int,
        settings: GrammarSettings,
        workspace: Workspace = IN_MEMORY,
    ) -> Extraction:
        span, index = settings.max_span, link_index(bitext, workspace)
        phrases, bounds = Column(workspace, np.int32, 4), [0]
        for pairs in sentence_chunks(bitext, CHUNK_WORDS):
            workspace.relieve()
            phrases.append(find_blocks(index, pairs, (span, span), bool(settings.loose)))
            bounds.append(phrases.rows)
        word_runs, run_at = _word_runs(bitext, span, target_words, workspace)
        weights = lexical_sums(bitext, workspace)
        corpus = Corpus(bitext.source.values, index, phrases.finish(), run_at, *weights)
        chunks = [range(*bound) for bound in pairwise(bounds)]
        return cls(corpus, Limits.of(settings), chunks, word_runs)

    def instances(self, chunk: range) -> tuple[Array, Array]:
        """A chunk's instances, and how much each counts: a phrase pair's rules share 1."""
        found = find_instances(self.corpus, chunk, self.limits)
        return found, 1 / _siblings(found, chunk)


def _word_runs(bitext: Bitext, span: int, words: int, workspace: Workspace) -> tuple[Trie, Array]:
    """The trie of runs of target words, and `Corpus.runs`."""
    (word_runs, nodes), _ = grow_substrings(bitext.target, span, words, workspace)
    run_at = Column(workspace, np.int32, span + 1)
    for by_depth in nodes:
        table = np.zeros((by_depth[0].rows, span + 1), np.int32)
        for depth, level in enumerate(by_depth, 1):
            table[:, depth] = level.pop()
        run_at.append(table)
    run_at.append(np.zeros((1, span + 1)))
    return word_runs, run_at.finish()


def _siblings(instances: Array, chunk: range) -> Array:
    phrase = instances[:, 0] - chunk.start
    return np.bincount(phrase)[phrase]


def _record(limits: Limits) -> np.dtype[Any]:
    return np.dtype(
        [
            ("shape", np.int64),  # a hash
            ("rule", np.int32, (limits.source_symbols + 4,)),  # -1 for what the rule lacks
            ("lexical", np.float32, (2,)),
            ("siblings", np.int32),  # the instances of its phrase pair
        ]
    )


class _Counted(NamedTuple):
    """The rules of some shards."""

    examples: Spilled  # the record of an instance with the rule's most frequent links
    counts: Spilled
    bounds: Array  # (shards + 1,)
    targets: ShardedBlock  # the rules' target sides, partitioned by their hashes
    target_order: Spilled  # the rule of each record of `targets`
    histogram: Array  # of the whole counts


def extract_rules(
    bitext: Bitext,
    words: tuple[int, int],
    settings: GrammarSettings,
    workers: Workers,
    workspace: Workspace = IN_MEMORY,
) -> RuleTable:
    """Extract, score and prune the rules. `words` has the two vocabularies' sizes."""
    workspace = replace(workspace, workers=workers)
    extraction = Extraction.of(bitext, words[1], settings, workspace)
    corpus, limits, chunks = extraction.corpus, extraction.limits, extraction.chunks
    shards = min(len(corpus.phrases) // SHARD_PHRASES + 1, MOST_SHARDS)
    record_bytes = _record(limits).itemsize
    phrase_bytes = record_bytes * (_INSTANCES_A_PHRASE if limits.gaps else 1)
    workspace = workspace.holding(2 * phrase_bytes * len(corpus.phrases))

    tasks = workspace.groups(list(map(len, chunks)), _COPIES * phrase_bytes)
    partition = partial(_partition, corpus, limits, shards, workspace)
    partitioned = workers.spread(partition, [chunks[task.start : task.stop] for task in tasks])
    sharded_blocks, shape_examples = zip(
        *chain(*progress(partitioned, "extracting", len(tasks))), strict=True
    )
    counted = _count_all(Shards(sharded_blocks), shards, _COPIES * record_bytes, workspace)
    discounts = np.ones(1)
    if settings.smoothing == "good_turing":
        discounts = discounts_of(np.sum([some.histogram for some in counted], 0))
    targets = Shards([some.targets for some in counted])
    totals = targets.map_shards(_target_totals, workspace, 64)
    targets.discard()

    score = partial(_score, totals, discounts, settings, workspace)
    scored = []
    results = progress(workers.spread(score, enumerate(counted)), "scoring", len(counted))
    for some, result in zip(counted, results, strict=True):
        scored.append(result)
        for spilled in (some.examples, some.counts, some.target_order):
            spilled.discard()
    totals.discard()
    release_freed_memory()
    return assemble(corpus, limits, extraction.runs, scored, shape_examples, words[0], workspace)


def _partition(
    corpus: Corpus, limits: Limits, shards: int, workspace: Workspace, chunks: list[range]
) -> list[tuple[ShardedBlock, ShapeExamples]]:
    sharded_blocks, held = [], list[tuple[Array, Array, Array]]()
    for number, chunk in enumerate(chunks, 1):
        workspace.relieve()
        held.append(_records(corpus, limits, shards, chunk))
        if (
            number == len(chunks)
            or _COPIES * sum(chunk_records[0].nbytes for chunk_records in held) > workspace.block
        ):
            records, shard, found = map(np.concatenate, zip(*held, strict=True))
            held.clear()
            _, first = group(records["shape"].copy())
            examples = records["shape"][first], found.take(first, axis=0)
            sharded = ShardedBlock.partition(workspace, records, shard, shards)
            sharded_blocks.append((sharded, ShapeExamples(*map(workspace.keep, examples))))
            del records, shard, found
    return sharded_blocks


def _records(
    corpus: Corpus, limits: Limits, shards: int, chunk: range
) -> tuple[Array, Array, Array]:
    """The record, the shard and the phrases of each instance."""
    found = find_instances(corpus, chunk, limits)
    seen = describe(corpus, found, limits)
    seen.runs[:, 1:][found[:, 1:] < 0] = -1
    records = np.empty(len(found), _record(limits))
    rule = records["rule"]
    rule[:, _SYMBOLS], rule[:, _FIRST_GAP], rule[:, _WORD_RUNS] = (
        seen.symbols,
        seen.first_gap,
        seen.runs,
    )
    records["shape"], records["lexical"] = seen.hashes[:, SHAPE_HASH], seen.lexical
    records["siblings"] = _siblings(found, chunk)
    return records, shard_of(seen.hashes[:, SOURCE_HASH], shards), found.copy()


def _hashed(rows: Array) -> Array:
    flat = np.ascontiguousarray(rows).reshape(-1)
    return hash_rows(flat, np.arange(len(rows) + 1) * rows.shape[1])


def _count_all(
    instances: Shards, shards: int, record_bytes: int, workspace: Workspace
) -> list[_Counted]:
    groups, counted = instances.groups(workspace, record_bytes)[::-1], []
    results = workspace.workers.spread(partial(_count, instances, shards, workspace), groups)
    for shard_range, result in zip(groups, progress(results, "counting", len(groups)), strict=True):
        counted.append(result)
        instances.discard_from(shard_range.start)
    instances.discard()
    release_freed_memory()
    return counted[::-1]


def _count(instances: Shards, shards: int, workspace: Workspace, shard_range: range) -> _Counted:
    if len(shard_range) == 1:
        found = [_count_shard(instances.in_blocks(shard_range.start, workspace, 256))]
    else:
        found = [_count_shard([records]) for records in instances.by_shard(shard_range)]
    bounds = offsets_of([len(counts) for _, counts in found])
    examples, counts = map(np.concatenate, zip(*found, strict=True))
    del found
    targets = np.empty(len(counts), _TARGET)
    targets["hash"], targets["count"] = _hashed(examples["rule"][:, _WORD_RUNS]), counts
    shard = shard_of(targets["hash"], shards)
    target_order = shard_order(shard).astype(np.int32)
    sharded = ShardedBlock.of(
        workspace, targets.take(target_order), np.bincount(shard, minlength=shards)
    )
    keep = workspace.keep
    return _Counted(
        keep(examples), keep(counts), bounds, sharded, keep(target_order), count_histogram(counts)
    )


def _count_shard(blocks: Iterable[Array]) -> tuple[Array, Array]:
    """Each rule's example and count. A variant is a rule with one set of links."""
    variants: Array | None = None
    variant_counts: Array = np.zeros(0)
    for records in blocks:
        weights = np.concatenate([variant_counts, 1 / records["siblings"]])
        records = records if variants is None else np.concatenate([variants, records])
        hashes = _hashed(records["rule"])
        variant, example = group(hashes * MULTIPLIER + records["shape"])
        variants, variant_counts = records.take(example), np.bincount(variant, weights)
    assert variants is not None
    rule, first = group(hashes[example])
    highest = np.zeros(len(first))
    np.maximum.at(highest, rule, variant_counts)
    winners = np.flatnonzero(variant_counts == highest[rule])
    best = np.full(len(first), len(rule))
    np.minimum.at(best, rule[winners], winners)  # the first seen, among equals
    return variants.take(best), np.bincount(rule, variant_counts).astype(np.float32)


def _target_totals(targets: Array) -> Array:
    """For each rule, the count of its target side."""
    target, _ = group(targets["hash"].copy())
    return np.bincount(target, targets["count"]).astype(np.float32)[target]


def _score(
    target_totals: Shards,
    discounts: Array,
    settings: GrammarSettings,
    workspace: Workspace,
    task: tuple[int, _Counted],
) -> Scored:
    number, counted = task
    counts, totals = counted.counts.read(), np.empty(counted.counts.rows, np.float32)
    totals[counted.target_order.read()] = target_totals.read(range(number, number + 1))
    found = []
    for start, end in pairwise(counted.bounds.tolist()):
        examples = counted.examples.read_into(counted.examples.empty(end - start), start)
        shard_counts = counts[start:end], totals[start:end]
        found.append(_score_shard(examples, *shard_counts, discounts, settings))
    sources, sizes, rules, shape_hashes = map(np.concatenate, zip(*found, strict=True))
    del found
    rules["target"][:, SHAPE], first = group(shape_hashes)
    return Scored(*map(workspace.keep, (sources.T.ravel(), sizes, rules, shape_hashes[first])))


def _score_shard(
    examples: Array, counts: Array, totals: Array, discounts: Array, settings: GrammarSettings
) -> tuple[Array, Array, Array, Array]:
    """The source sides and how many rules each keeps; those rules, and their shapes' hashes."""
    symbols = np.ascontiguousarray(examples["rule"][:, _SYMBOLS])
    source, first = group(_hashed(symbols))
    smoothed = counts * discounts[np.minimum(whole_counts(counts), len(discounts) - 1)]
    scores = np.empty((len(source), 4), np.float32)
    scores[:, 0] = np.log(smoothed / totals)
    scores[:, 2] = np.log(smoothed / np.bincount(source, counts)[source])
    scores[:, 1::2] = examples["lexical"]

    # Bit patterns of positive floats sort as the floats do, so one key orders both.
    cost = (1 - np.einsum("rs,s->r", scores, PRUNING_WEIGHTS)).view(np.int32)
    order = np.argsort((source.astype(np.int64) << 32) | cost, kind="stable")
    sizes = np.bincount(source)
    starts = offsets_of(sizes)[:-1]
    gapped = examples["rule"][first, _FIRST_GAP] >= 0
    sizes = np.minimum(sizes, np.take(settings.most_rules(), gapped))
    kept = order[ranges(starts, sizes)]
    examples, rules = examples.take(kept), np.zeros(len(kept), RULE)
    rules["target"][:, :SHAPE] = np.maximum(examples["rule"][:, _WORD_RUNS], 0)
    rules["scores"], rules["count"] = scores.take(kept, axis=0), counts[kept]
    return symbols.take(first, axis=0), sizes.astype(np.int32), rules, examples["shape"].copy()
