"""The Transformer's judgement of given translations. Those of a sentence share their beginnings,
so they are read as a tree of prefixes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hpbgpu.core.arrays import Array, Ragged, offsets_of, ranges
from hpbgpu.core.hashing import MULTIPLIER, PILOT_MULTIPLIER, group
from hpbgpu.core.transfer import Transfer, rows
from hpbgpu.rescoring.guided.network import Transformer
from hpbgpu.rescoring.guided.reading import Encoded, like_sizes, of_nodes

_TREE_PIECES = 1_000  # a longer list is cut up, since attention takes the square of a tree's size
_BLOCK_NODES = 600  # times `Transfer.scale`. With more, a CPU's cache no longer holds the logits


class Judged(NamedTuple):
    """For each piece of each translation, and its end mark."""

    log_probs: Array
    stray_jumps: Array
    attended: Array  # the source piece


class _Trees(NamedTuple):
    """A prefix is a node, and predicts the piece after it."""

    sentences: Array  # each tree's
    offsets: Array  # of each tree's nodes
    pieces: Array  # each node's last
    depths: Array
    parents: Array  # counted within the tree; a root is its own
    witnesses: Array  # a translation that starts with the node
    paths: Ragged  # each translation's nodes, counted within the tree
    following: Array  # the piece after each of those
    rows: Array  # offsets of each tree's translations


def judge(
    network: Transformer, encoded: Encoded, texts: Ragged, sentences: Array, transfer: Transfer
) -> Judged:
    """`texts` have both marks. `sentences` has their rows of `encoded`, in order."""
    trees = _trees(texts, sentences)
    blocks = like_sizes(np.diff(trees.offsets), _BLOCK_NODES * transfer.scale)
    results, places = zip(
        *(_judged(network, encoded, trees, block, transfer) for block in blocks), strict=True
    )
    found = np.empty((3, len(trees.following)))
    found[:, np.concatenate(places)] = transfer.download(torch.cat(results, 1))
    return Judged(found[0], found[1], found[2].astype(np.int64))


def _trees(texts: Ragged, sentences: Array) -> _Trees:
    firsts, lengths = sentences.searchsorted(sentences), texts.lengths - 1
    starts = (np.arange(texts.rows) - firsts) % np.maximum(_TREE_PIECES // lengths[firsts], 1) == 0
    tree, offsets = np.cumsum(starts) - 1, offsets_of(lengths)
    places, owner = ranges(texts.offsets[:-1], lengths), np.repeat(np.arange(texts.rows), lengths)
    pieces, depths = texts.values[places].astype(np.int64), places - texts.offsets[owner]
    # A prefix's hash is the sum of a hash for each of its pieces in its place. Sums need more
    # mixing than keys do: after one round, those of a few hundred trees collide.
    terms = ((tree[owner] << 16) + depths << 24) + pieces
    for factor in (MULTIPLIER, PILOT_MULTIPLIER, MULTIPLIER):
        terms *= factor
        terms ^= terms >> 32 & 0xFFFFFFFF
    sums = np.cumsum(terms)
    node, first = group(sums - np.append(0, sums)[offsets[owner]])
    bounds = offsets_of(np.bincount(tree[owner[first]]))
    paths = Ragged(node - bounds[tree[owner]], offsets)
    parents = paths.values[first - (depths[first] > 0)]
    listed = np.append(np.flatnonzero(starts), texts.rows)
    by_node = pieces[first], depths[first], parents, owner[first]
    return _Trees(sentences[starts], bounds, *by_node, paths, texts.values[places + 1], listed)


def _judged(
    network: Transformer, encoded: Encoded, trees: _Trees, block: Array, transfer: Transfer
) -> tuple[Tensor, Array]:
    """The fields of `Judged` for these trees' translations, and their places in those."""
    sizes, counts = np.diff(trees.offsets)[block], np.diff(trees.rows)[block]
    listed, width = ranges(trees.rows[block], counts), int(sizes.max())
    paths, tree = trees.paths.take(listed), np.repeat(np.arange(len(block)), counts)
    # Padding repeats a tree's last node. No other node has it as an ancestor.
    nodes = trees.offsets[block, None] + np.minimum(np.arange(width), sizes[:, None] - 1)
    path = paths.offsets[
        trees.witnesses[nodes] + (offsets_of(counts)[:-1] - trees.rows[block])[:, None]
    ]
    by_node = np.stack([trees.pieces[nodes], trees.depths[nodes], trees.parents[nodes], path])
    places = ranges(trees.paths.offsets[listed], paths.lengths)
    flat = tree[paths.owners()] * width + paths.values
    pieces, depths, parents, path_starts = transfer.upload(by_node)
    own, node, following = transfer.upload(np.stack([paths.values, flat, trees.following[places]]))

    encoded = encoded.take(transfer.upload(trees.sentences[block]))
    ahead = depths[:, None] - depths[..., None]
    at_that_depth = rows(
        own, path_starts[..., None] + torch.minimum(depths[:, None], depths[..., None])
    )
    is_ancestor = at_that_depth == torch.arange(width, device=own.device)
    ahead = torch.where(is_ancestor & (ahead <= 0), ahead, -torch.inf)
    vectors = rows(network.places(int(paths.lengths.max())), depths)
    states, (*_, attention) = network.decode(encoded.memory, pieces, vectors, ahead)
    log_probs = network.logits(encoded.memory, states, attention).log_softmax(2, torch.float32)
    before = torch.where(
        depths[..., None] > 0, of_nodes(attention, parents), encoded.first_attention(1)
    )
    found = (
        rows(log_probs.flatten(), node * log_probs.shape[2] + following),
        rows(encoded.stray_jumps(before, attention).flatten(), node),
        rows(attention.argmax(2).flatten(), node).float(),
    )
    return torch.stack(found), places
