"""All applications of chunk rules to a batch of sentences, as one graph."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of, ranges
from hpbgpu.core.hashing import group, hash_rows
from hpbgpu.parser.chunks import Chunks
from hpbgpu.preorder.chunk.rule_file import Rule
from hpbgpu.preorder.chunk.runs import chunk_tokens, code_of, runs
from hpbgpu.preorder.link_order import places_in


class Graph(NamedTuple):
    """Each path from a sentence's start to its goal holds each of its words once."""

    first_arc: Array  # (nodes + 1,): arcs are sorted by the node that they leave
    ends: Array  # (arcs,) nodes
    tokens: Array  # (arcs,) counted through the batch
    starts: Array  # (sentences,) nodes
    goals: Array


class ChunkRules:
    def __init__(self, rules: Sequence[Rule]) -> None:
        cores = [(code_of(rule.kinds), *rule.core()) for rule in set(rules)]
        moving = sorted(entry for entry in cores if entry[2].order)
        self._codes = np.array([code for code, _, _ in moving], np.int64)
        self._contexts = np.array([start for _, start, _ in moving], np.int64)
        # The last row leaves a chunk where it is.
        self._orders = Ragged.from_rows([*(core.order for _, _, core in moving), (0,)])
        self._longest = max((len(rule.kinds) for rule in rules), default=0)

    def graph(self, chunks: Chunks) -> Graph:
        """An application is a path between two seams of chunks. Like beginnings are shared."""
        firsts, rules = self._applications(chunks)
        orders = self._orders.take(rules)
        words = chunk_tokens(chunks).take(orders.values + firsts[orders.owners()])
        paths = Ragged(words.values, words.offsets[orders.offsets])
        path, opening, closing = paths.owners(), paths.offsets[:-1], paths.offsets[1:] - 1
        places = places_in(paths.offsets) + chunks.starts[firsts][path]
        steps = np.column_stack([paths.values, places]).ravel()
        sums = offsets_of(hash_rows(steps, 2 * np.arange(len(path) + 1)))  # they may wrap around
        beginnings = 2 * (sums[1:] - sums[opening][path])
        beginnings[closing] += 1
        arcs, distinct = group(beginnings)

        # Seams are the first nodes, and then each arc has a number for the node at its end.
        sentences = np.arange(len(chunks.offsets) - 1)
        seams = firsts + np.repeat(sentences, np.diff(chunks.offsets))[firsts]
        inner = len(chunks.kinds) + len(sentences)
        ends = inner + arcs.astype(np.int64)
        ends[closing] = seams + orders.lengths
        starts = np.roll(ends, 1)
        starts[opening] = seams
        kept = distinct[np.argsort(starts[distinct], kind="stable")]
        first_arc = offsets_of(np.bincount(starts[kept], minlength=inner + len(kept)))
        bounds = chunks.offsets[:-1] + sentences, chunks.offsets[1:] + sentences
        return Graph(first_arc, ends[kept], paths.values[kept], *bounds)

    def _applications(self, chunks: Chunks) -> tuple[Array, Array]:
        """Each one's first chunk that moves, and its row of `_orders`."""
        firsts = [np.arange(len(chunks.kinds))]
        rules = [np.full(len(chunks.kinds), len(self._codes))]
        for _, starts, codes in runs(chunks, self._longest):
            lowest = np.searchsorted(self._codes, codes)
            counts = np.searchsorted(self._codes, codes, side="right") - lowest
            rules.append(ranges(lowest, counts))
            firsts.append(np.repeat(starts, counts) + self._contexts[rules[-1]])
        return np.concatenate(firsts), np.concatenate(rules)
