"""Building and walking a `Trie` a block at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.streaming.external_sort import KEY_BYTES, Ranking
from hpbgpu.core.streaming.workspace import IN_MEMORY, Column, Spilled, Workspace, some_rows
from hpbgpu.core.trie import Trie, pack

Block = TypeVar("Block")

MOST_NODES = 2**31 - 1


class Grown(NamedTuple):
    trie: Trie
    nodes: list[list[Spilled]]  # by block, then depth from 1: each sequence's, or 0 past its end


def grow_trie(
    symbols_at: Callable[[Block, int], Array],
    blocks: Sequence[Block],
    symbols: int,
    deepest: int,
    workspace: Workspace,
) -> Grown:
    """Build the trie of the blocks' sequences, one depth at a time.

    `symbols_at(block, place)` has a symbol for each of the block's sequences, or -1 past its end.
    """
    parent, symbol = Column(workspace, np.int32), Column(workspace, np.int32)
    parent.append(np.zeros(1 + symbols))
    symbol.append(np.append(0, np.arange(symbols)))
    levels = [0, 1, 1 + symbols]
    nodes = [[workspace.keep(symbols_at(block, 0).astype(np.int32) + 1)] for block in blocks]
    for place in range(1, deepest):
        tasks = [(block, by_depth[-1]) for block, by_depth in zip(blocks, nodes, strict=True)]
        ranking = Ranking.of(partial(_keys, symbols_at, place), tasks, workspace)
        if not ranking.size:
            break
        if levels[-1] + ranking.size > MOST_NODES:
            raise HpbgpuError(
                f"The text has over {MOST_NODES:,} distinct sequences. Use less of it, or lower "
                "lm.order, grammar.max_span or grammar.max_symbols."
            )
        for keys in ranking.distinct():
            parent.append(keys >> 32)
            symbol.append(keys)
        for number, (block, by_depth) in enumerate(zip(blocks, nodes, strict=True)):
            workspace.relieve()
            deeper = np.zeros(by_depth[-1].rows, np.int32)
            deeper[symbols_at(block, place) >= 0] = ranking.ranks(number) + levels[-1]
            by_depth.append(workspace.keep(deeper))
        levels.append(levels[-1] + ranking.size)
        ranking.discard()
    return Grown(Trie(parent.finish(), symbol.finish(), np.array(levels, np.int64)), nodes)


def _keys(
    symbols_at: Callable[[Block, int], Array], place: int, task: tuple[Block, Spilled]
) -> Array:
    following = symbols_at(task[0], place)
    alive = following >= 0
    return pack(task[1].read()[alive], following[alive])


def grow_substrings(
    text: Ragged, longest: int, symbols: int, workspace: Workspace
) -> tuple[Grown, list[range]]:
    """The trie of all substrings of up to `longest` words, and each block's rows of `text`."""
    # A caller may put a block's nodes of all depths side by side.
    blocks = workspace.groups(text.lengths, KEY_BYTES + 4 * longest) or [range(0)]
    workspace = workspace.holding(len(text.values) * (4 * longest + 24))
    return grow_trie(partial(_words_at, text), blocks, symbols, longest, workspace), blocks


def _words_at(text: Ragged, rows: range, place: int) -> Array:
    block = some_rows(text, rows)
    words = np.full(len(block.values), -1, np.int32)
    words[: max(len(words) - place, 0)] = block.values[place:]
    for back in range(1, place + 1):
        words[block.offsets[1:][block.lengths >= back] - back] = -1
    return words


def first_symbols(trie: Trie, workspace: Workspace = IN_MEMORY) -> Array:
    first = workspace.zeros(trie.size, np.int32)
    first[trie.level(1)] = trie.symbol[trie.level(1)]
    for depth in range(2, trie.deepest + 1):
        for here in workspace.blocks(trie.level(depth), 32):
            first[here] = workspace.take(first, trie.parent[here])
    return first


def suffixes(trie: Trie, workspace: Workspace) -> Array:
    """Each node less its first symbol, which the trie must have too."""
    suffix = workspace.zeros(trie.size, np.int32)
    for depth in range(2, trie.deepest + 1):
        for here in workspace.blocks(trie.level(depth), 128):
            wanted = pack(workspace.take(suffix, trie.parent[here]), trie.symbol[here])
            order = np.argsort(wanted)
            wanted, found = wanted[order], np.empty(len(order), np.int32)
            for above in workspace.blocks(trie.level(depth - 1), 64):
                known = pack(trie.parent[above], trie.symbol[above])
                in_block = slice(*np.searchsorted(wanted, [known[0], known[-1] + 1]))
                found[order[in_block]] = np.searchsorted(known, wanted[in_block]) + above.start
            suffix[here] = found
    return suffix


def first_children(trie: Trie, workspace: Workspace) -> Array:
    """(nodes + 1,) int64: node `n`'s children run up to those of node `n + 1`."""
    first = Column(workspace, np.int64)
    for nodes in workspace.blocks(trie.size + 1, 64):
        numbers = np.arange(nodes.start, nodes.stop, dtype=np.int32)
        low, high = 1 + np.searchsorted(trie.parent[1:], numbers[[0, -1]])
        first.append(low + np.searchsorted(trie.parent[low:high], numbers))
    return first.finish()
