"""Plain in-memory forms of what the package does in blocks, to compare it with."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.hashing import group, perfect_table
from hpbgpu.core.trie import Trie, _Builder, build_trie
from hpbgpu.lm.join import score_trie
from hpbgpu.lm.packed import Table
from hpbgpu.lm.seams import SCORE
from hpbgpu.lm.table import UNIT
from hpbgpu.reordering.orientation.instances import Instances
from hpbgpu.reordering.orientation.relfreq import SMOOTHING, Frequencies, _keys
from hpbgpu.text.vocabulary import BLANK, with_marks

if TYPE_CHECKING:
    pass


def index_substrings(text: Ragged, longest: int, symbols: int) -> tuple[Trie, Array]:
    """The trie of all substrings of the rows, and `nodes[position, length]` (0 past a row)."""
    starts = np.arange(len(text.values))
    lengths = np.minimum(np.repeat(text.offsets[1:], text.lengths) - starts, longest)
    builder, table = _Builder(symbols), np.zeros((len(starts) + 1, longest + 1), np.int32)
    for depth, (alive, nodes) in enumerate(builder.descend(text.values, starts, lengths), 1):
        table[alive, depth] = nodes
    return builder.trie(), table


def count_frequencies(instances: Instances, rows: Array) -> Frequencies:
    source, target = instances.words(rows)
    keys = np.concatenate([_keys(source, target), _keys(source, np.full_like(target, BLANK))])
    kind, first = group(keys)
    cells = 6 * (1 + kind.astype(np.int64))[:, None] + np.tile(
        instances.labels[rows] + [0, 3], (2, 1)
    )
    seen = np.bincount(cells.ravel(), minlength=6 * (len(first) + 1)).reshape(-1, 2, 3)
    counts = seen.astype(np.float32) + SMOOTHING
    log_probs = np.log(counts / counts.sum(2, keepdims=True)).reshape(-1, 6)
    return Frequencies(*perfect_table(keys[first], np.arange(1, len(first) + 1)), log_probs)


def score_sentences(table: Table, text: Ragged) -> Array:
    """The natural log probability of each sentence, with its end mark."""
    marked, words = with_marks(text), len(table.words)
    trie, nodes = build_trie(marked.values, marked.offsets[:-1], marked.lengths, words)
    return score_trie(table, trie, np.arange(words, dtype=np.int32))[nodes, SCORE] * UNIT
