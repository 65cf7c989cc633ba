"""Lexical weights (Koehn, Och and Marcu, 2003)."""

from __future__ import annotations

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array
from hpbgpu.core.streaming.workspace import IN_MEMORY, Column, Workspace
from hpbgpu.core.trie import pack
from hpbgpu.grammar.pieces import bitext_blocks
from hpbgpu.text.vocabulary import UNKNOWN

_NULL = UNKNOWN  # never occurs in training text


def lexical_sums(bitext: Bitext, workspace: Workspace = IN_MEMORY) -> tuple[Array, Array]:
    """Running sums of each source and each target token's log weight, both (tokens + 1,).

    No link leaves a rule, so a token weighs the same in every rule that holds it, and a
    rule's lexical weight is a difference of these sums.
    """
    kinds: Array = np.zeros(0, np.int64)
    counts: Array = np.zeros(0)
    for block in bitext_blocks(bitext, workspace):
        block_kinds, block_counts = np.unique(_links_with_nulls(block)[1], return_counts=True)
        kinds, kind = np.unique(np.concatenate([kinds, block_kinds]), return_inverse=True)
        counts = np.bincount(kind, np.concatenate([counts, block_counts]))
    # For each pair of linked words: the source word given the target word, and the reverse.
    chances = [counts / np.bincount(w, counts)[w] for w in (kinds & 0xFFFFFFFF, kinds >> 32)]

    sums, last = [Column(workspace, np.float64), Column(workspace, np.float64)], [0.0, 0.0]
    for column in sums:
        column.append(np.zeros(1))
    for block in bitext_blocks(bitext, workspace):
        tokens, pairs = _links_with_nulls(block)
        kind = np.searchsorted(kinds, pairs)
        for side, size in enumerate([len(block.source.values), len(block.target.values)]):
            total = np.bincount(tokens[side], chances[side][kind], size)[:size]
            weights = np.log(total / np.bincount(tokens[side])[:size])
            running = np.cumsum(np.append(last[side], weights))
            sums[side].append(running[1:])
            last[side] = running[-1]
    return sums[0].finish(), sums[1].finish()


def _links_with_nulls(bitext: Bitext) -> tuple[tuple[Array, Array], Array]:
    """Each link's two tokens, and its two words as one key."""
    texts = bitext.source.values, bitext.target.values
    linked = bitext.link_tokens()
    # Link each unaligned token to a NULL that stands after the other side's last token.
    loose = [
        np.flatnonzero(np.bincount(ends, minlength=len(text)) == 0)
        for text, ends in zip(texts, linked, strict=True)
    ]
    tokens = (
        np.concatenate([linked[0], loose[0], np.full(len(loose[1]), len(texts[0]))]),
        np.concatenate([linked[1], np.full(len(loose[0]), len(texts[1])), loose[1]]),
    )
    words = [np.append(text, _NULL)[ends] for text, ends in zip(texts, tokens, strict=True)]
    return tokens, pack(*words)
