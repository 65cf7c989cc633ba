"""Word links between sentences and their translations, read from the derivations."""

from __future__ import annotations

import numpy as np

from hpbgpu.align.links import sorted_links
from hpbgpu.core.arrays import Array, Ragged, offsets_of
from hpbgpu.core.trie import pack
from hpbgpu.grammar.table import MAX_GAPS, SHAPE
from hpbgpu.search.contract import CELL, COPY, RULE, TABLE, Batch
from hpbgpu.search.stack.contract import LABEL_BITS, StackBatch
from hpbgpu.search.translations import Rewriting, Trace, Translations


def word_links(found: Translations) -> Ragged:
    """For each translation, rows of (source token, target token). It needs the trace."""
    if found.rewriting:
        return _rewritten_links(word_links(found.as_derived()), found.words, found.rewriting)
    assert found.trace is not None
    batch, edges, tours = found.trace.batch, found.trace.edges, found.trace.tours
    table, rules = found.trace.batch.table, batch.rules.take(edges[:, RULE])
    if isinstance(batch, StackBatch):
        return _phrase_links(found.trace, batch)
    start, width = np.divmod(edges[:, CELL], batch.stride)
    edge, run = tours.values.T

    # A tour enters a child straight after the parent's run that stands before it.
    is_entry = run == 0
    is_entry[tours.offsets[:-1]] = False
    entries = np.flatnonzero(is_entry)
    stretch = np.zeros((len(edges), MAX_GAPS), np.int64)  # a gap's source words, less one
    stretch[edge[entries - 1], run[entries - 1]] = width[edge[entries]] - 1

    # Where each visit's words start in its translation. The glue rules write none.
    kind, row = rules.kind[edge], tours.owners()
    lengths = batch.run_lengths(table.runs.levels, edges[edge, RULE], run)
    written = offsets_of(np.where((kind == TABLE) | (kind == COPY), lengths, 0))
    written = written[:-1] - written[tours.offsets[row]]

    visits = np.flatnonzero((kind == TABLE) & (lengths > 0))
    shapes = rules.targets[edge[visits], SHAPE]
    rule_links = table.shapes.links.take(shapes)
    owner, (source, target) = rule_links.owners(), rule_links.values.T
    gaps = table.shapes.gaps().take(shapes, axis=0)
    before_run = np.where(run[visits] > 0, gaps[np.arange(len(visits)), run[visits] - 1, 1], -1)
    visit, in_run = visits[owner], target - before_run[owner] - 1
    kept, passed = (in_run >= 0) & (in_run < lengths[visit]), np.zeros(len(visit), np.int64)
    for gap in range(MAX_GAPS):
        place = gaps[:, gap, 0][owner]
        kept &= place != source
        passed += stretch[:, gap][edge[visit]] * (place < source)

    copies = np.flatnonzero((kind == COPY) & (run == 0))
    copy_links = _copy_links(batch, rules.offer[edge[copies]])
    copies, (read, wrote) = copies[copy_links.owners()], copy_links.values.T
    sources = np.append((start[edge[visit]] + source + passed)[kept], start[edge[copies]] + read)
    targets = np.append((written[visit] + in_run)[kept], written[copies] + wrote)
    rows = row[np.concatenate([visit[kept], copies])]
    sources -= batch.sentences.offsets[found.sentences[rows]] + 1  # past the start mark
    return sorted_links(rows, np.column_stack([sources, targets]), tours.rows)


def _rewritten_links(links: Ragged, words: Ragged, rewriting: Rewriting) -> Ragged:
    """A word keeps its links from the derivation if that writes it as many times, the nth taking
    the nth's. Any other gets the token that the network looked at."""
    derived, attended = rewriting
    own, theirs = (pack(text.owners(), text.values) for text in (words, derived))
    by_own, by_theirs = (np.argsort(keys, kind="stable") for keys in (own, theirs))
    own, theirs = own[by_own], theirs[by_theirs]
    start, first = own.searchsorted(own), theirs.searchsorted(own)
    kept = own.searchsorted(own, "right") - start == theirs.searchsorted(own, "right") - first
    moved = np.full(len(theirs), -1)  # where each word of a derivation stands among all `words`
    moved[by_theirs[(first + np.arange(len(own)) - start)[kept]]] = by_own[kept]
    targets = moved[derived.offsets[links.owners()] + links.values[:, 1]]
    sources = np.append(links.values[:, 0], attended.values[by_own[~kept]])
    targets = np.append(targets, by_own[~kept])
    sources, targets = (side[(sources >= 0) & (targets >= 0)] for side in (sources, targets))
    rows = words.owners()[targets]
    return sorted_links(rows, np.column_stack([sources, targets - words.offsets[rows]]), words.rows)


def _phrase_links(trace: Trace, batch: StackBatch) -> Ragged:
    """A phrase writes its words at its second visit, after its predecessor's."""
    (edge, run), row = trace.tours.values.T, trace.tours.owners()
    rules = batch.rules.take(trace.edges[edge, RULE])
    writes = (run == 1) & ((rules.kind == TABLE) | (rules.kind == COPY))
    lengths = batch.run_lengths(trace.batch.table.runs.levels, trace.edges[edge, RULE], 1)
    written = offsets_of(lengths * writes)
    written = written[:-1] - written[trace.tours.offsets[row]]

    phrases, copies = (np.flatnonzero(writes & (rules.kind == kind)) for kind in (TABLE, COPY))
    phrase_links = trace.batch.table.shapes.links.take(rules.targets[phrases, SHAPE])
    copy_links = _copy_links(batch, rules.offer[copies])
    visit = np.concatenate([phrases[phrase_links.owners()], copies[copy_links.owners()]])
    source, target = np.concatenate([phrase_links.values, copy_links.values]).T
    tokens = batch.paths.tokens[trace.edges[edge[visit], CELL] >> LABEL_BITS, source]
    links = np.column_stack([batch.positions[tokens], written[visit] + target])
    return sorted_links(row[visit], links, trace.tours.rows)


def _copy_links(batch: Batch, offers: Array) -> Ragged:
    """For each copy rule, its offer's links; or for -1, the link of a word to itself."""
    single = Ragged.from_lengths(np.zeros((1, 2), np.int32), [1])
    return (Ragged.concatenate([single, batch.offers.links]) if batch.offers else single).take(
        offers + 1
    )


def in_original(links: Ragged, sentences: Array, origins: list[Array] | None) -> Ragged:
    """The translations' links, from where their source words stood before the steps."""
    if not origins:
        return links
    table = Ragged.from_lengths(np.concatenate(origins), list(map(len, origins)))
    rows, (sources, targets) = links.owners(), links.values.T
    sources = table.values[table.offsets[sentences[rows]] + sources]
    return sorted_links(rows, np.column_stack([sources, targets]), links.rows)
