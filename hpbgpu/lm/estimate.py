"""Interpolated modified Kneser-Ney estimation (Chen and Goodman, 1998)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.progress import log, progress
from hpbgpu.core.streaming.trie import grow_substrings, suffixes
from hpbgpu.core.streaming.workspace import IN_MEMORY, Workspace, some_rows
from hpbgpu.core.trie import Trie
from hpbgpu.lm.ngrams import Ngrams
from hpbgpu.text.vocabulary import BEGIN, marked_in_blocks

FALLBACK_DISCOUNTS = (0.5, 1.0, 1.5)
NODE_BYTES = 128  # of working memory


class Counted(NamedTuple):
    """The n-grams of a text."""

    trie: Trie
    suffix: Array  # (nodes,)
    counts: Array  # (nodes,): Kneser and Ney's
    text: Array  # its tokens, with marks
    places: Array  # (nodes,), if asked for: where each n-gram last starts in `text`


def estimate(
    text: Ragged, words: int, order: int, workspace: Workspace = IN_MEMORY, quiet: bool = False
) -> Ngrams:
    """Estimate from sentences of word ids below `words`. `quiet` expects a very regular text."""
    return smoothed(counted(text, words, order, workspace), workspace, quiet)


def smoothed(found: Counted, workspace: Workspace, quiet: bool) -> Ngrams:
    trie, suffix, counts = found[:3]
    model = Ngrams(
        trie, workspace.zeros(trie.size, np.float32), workspace.zeros(trie.size, np.float32)
    )
    prob = workspace.zeros(trie.size, np.float64)
    prob[0] = 1 / (np.count_nonzero(counts[trie.level(1)]) + 1)  # uniform, with <unk>
    for depth in progress(range(1, trie.deepest + 1), "n-gram orders"):
        blocks = workspace.blocks(trie.level(depth), NODE_BYTES)
        seen = sum(np.bincount(np.minimum(counts[here], 5), minlength=6) for here in blocks)
        discounts = _discounts(np.asarray(seen), depth, quiet)
        for here in _whole_contexts(trie, depth, workspace):
            first = int(trie.parent[here.start])
            count, context = counts[here], trie.parent[here] - first
            discount = discounts[np.minimum(count, 3)]
            total = np.bincount(context, count)
            spare = np.ones(len(total))
            np.divide(np.bincount(context, discount), total, spare, where=total > 0)
            interpolated = (count - discount) / total[context]
            interpolated += spare[context] * workspace.take(prob, suffix[here])
            prob[here], model.log_prob[here] = interpolated, np.log(interpolated)
            model.backoff[first : first + len(spare)] = np.log(spare)
    model.backoff[0] = model.log_prob[1 + BEGIN] = 0
    return model


def counted(
    text: Ragged, words: int, order: int, workspace: Workspace, with_places: bool = False
) -> Counted:
    marked = marked_in_blocks(text, workspace)
    (trie, nodes), blocks = grow_substrings(marked, order, words, workspace)
    suffix, counts = suffixes(trie, workspace), workspace.zeros(trie.size, np.int64)
    places = workspace.zeros(trie.size * with_places, np.uint32)

    # Lower orders count distinct preceding words, unless nothing can precede them.
    for rows, by_depth in zip(blocks, nodes, strict=True):
        starts = some_rows(marked, rows).offsets[:-1]
        for depth, spilled in enumerate(by_depth, 1):
            every, first = spilled.pop(), int(marked.offsets[rows.start])
            if with_places:
                workspace.raise_to(
                    places, every, np.arange(first, first + len(every), dtype=np.uint32)
                )
            seen = every if depth == order else every[starts]
            workspace.add(counts, seen, np.ones(len(seen), np.int64))
    for here in workspace.blocks(slice(int(trie.levels[2]), trie.size), NODE_BYTES):
        workspace.add(counts, suffix[here], np.ones(here.stop - here.start, np.int64))
    counts[1 + BEGIN] = 0
    return Counted(trie, suffix, counts, marked.values, places)


def _whole_contexts(trie: Trie, depth: int, workspace: Workspace) -> Iterator[slice]:
    """Blocks of a level that keep the n-grams of one context together."""
    level = trie.level(depth)
    start = level.start
    for block in workspace.blocks(level, NODE_BYTES):
        if block.stop > start:
            later, last = trie.parent[block.stop : level.stop], trie.parent[block.stop - 1]
            stop = block.stop + int(np.searchsorted(later, last, side="right"))
            yield slice(start, stop)
            start = stop


def _discounts(seen: Array, order: int, quiet: bool) -> Array:
    """What to take from counts of 0, 1, 2, and 3 or more, given how many n-grams have each."""
    frequency = seen[1:5].astype(np.float64)
    if np.all(frequency[:3] > 0):
        count = np.arange(1, 4)
        scale = frequency[0] / (frequency[0] + 2 * frequency[1])
        discounts = count - (count + 1) * scale * frequency[1:] / frequency[:3]
        if np.all(discounts > 0):
            return np.array([0, *discounts])
    if not quiet:
        log.warning(
            "The text is too small or too regular to estimate %d-gram discounts; "
            "using 0.5, 1 and 1.5.",
            order,
        )
    return np.array([0, *FALLBACK_DISCOUNTS])
