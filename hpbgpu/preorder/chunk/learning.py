"""Learning chunk rules from word links (Zhang, Zens and Ney, 2007)."""

from __future__ import annotations

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array, Ragged, offsets_of
from hpbgpu.core.trie import pack
from hpbgpu.parser.chunks import Chunks
from hpbgpu.preorder.chunk.rule_file import Rule, format_rule
from hpbgpu.preorder.chunk.runs import chunk_tokens, runs, word_order
from hpbgpu.settings.preorder import ChunkSettings

_HEADER = """\
# Learnt from word links: kinds of chunk, their new order, and how often those kinds had it.
# Chunks that keep their place at either end are context. The original order needs no rule."""


def learn_rules(chunks: Chunks, bitext: Bitext, settings: ChunkSettings) -> list[str]:
    """The lines of a rules file, the commonest rule first."""
    spans, found = _TargetSpans(chunks, bitext), dict[Rule, tuple[int, int]]()
    for length, firsts, codes in runs(chunks, settings.longest):
        kept, orders = spans.orders(firsts[:, None] + np.arange(length))
        _, side, totals = np.unique(codes[kept], return_inverse=True, return_counts=True)
        order = np.unique(orders @ length ** np.arange(length), return_inverse=True)[1]
        _, seen, counts = np.unique(pack(side, order), return_index=True, return_counts=True)
        totals = totals[side[seen]]
        common = (counts >= settings.min_count) & (counts >= settings.min_share * totals)
        for row in np.flatnonzero(common & np.any(orders[seen] != np.arange(length), axis=1)):
            kinds = chunks.kinds[firsts[kept[seen[row]]] :][:length]
            rule = Rule(tuple(kinds.tolist()), tuple(orders[seen[row]].tolist()))
            if rule.core()[1] not in found:  # which applies wherever this does
                found[rule] = int(counts[row]), int(totals[row])
    listed = sorted(found.items(), key=lambda entry: -entry[1][0])
    lines = [f"{format_rule(rule)}  # {count} of {total}" for rule, (count, total) in listed]
    return [*_HEADER.split("\n"), *lines]


def linked_order(chunks: Chunks, bitext: Bitext) -> Ragged:
    """Words in the order of their chunks' links. A chunk with none follows the one before."""
    owners, size = _link_chunks(chunks, bitext), len(chunks.kinds)
    counts, sentences = np.bincount(owners, minlength=size), Ragged(chunks.kinds, chunks.offsets)
    means = np.bincount(owners, bitext.links.values[:, 1], size) / counts.clip(1)
    leaders = np.maximum.accumulate(np.arange(size) * ((counts > 0) | (chunks.starts == 0)))
    sequence = np.lexsort((means[leaders], sentences.owners()))
    return Ragged(word_order(chunks, sequence), bitext.source.offsets)


def _link_chunks(chunks: Chunks, bitext: Bitext) -> Array:
    return chunk_tokens(chunks).owners()[bitext.link_tokens()[0]]


class _TargetSpans:
    """The first and the last target token that each chunk links to."""

    def __init__(self, chunks: Chunks, bitext: Bitext) -> None:
        owners, targets = _link_chunks(chunks, bitext), bitext.link_tokens()[1]
        size, tokens = len(chunks.kinds), len(bitext.target.values)
        self._links = np.bincount(owners, minlength=size)
        self._low, self._high = np.full(size, tokens), np.full(size, -1)
        np.minimum.at(self._low, owners, targets)
        np.maximum.at(self._high, owners, targets)
        self._links_before = offsets_of(np.bincount(targets, minlength=tokens))

    def orders(self, members: Array) -> tuple[Array, Array]:
        """Of (runs, length) chunks: those that are phrases and don't cross, and their order."""
        low, high, links = self._low[members], self._high[members], self._links[members]
        inside = self._links_before[high.max(1) + 1] - self._links_before[low.min(1)]
        phrases = np.flatnonzero((inside == links.sum(1)) & (np.count_nonzero(links, axis=1) > 1))
        low, high, linked = low[phrases], high[phrases], links[phrases] > 0
        leaders = np.maximum.accumulate(np.arange(members.shape[1]) * linked, axis=1)
        keys = np.take_along_axis(np.where(linked, low, -1), leaders, axis=1)
        orders = np.argsort(keys, axis=1, kind="stable")
        low, high = (np.take_along_axis(ends, orders, axis=1) for ends in (low, high))
        apart = np.all(np.maximum.accumulate(high, axis=1)[:, :-1] < low[:, 1:], axis=1)
        return phrases[apart], orders[apart]
