"""Best paths through lattices, and lattices laid end to end."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

import numpy as np

from hpbgpu.core.arrays import Array, offsets_of
from hpbgpu.text.lattice import Lattice
from hpbgpu.text.limits import MOST_LATTICE_ARCS, MOST_LATTICE_NODES


def best_arcs(lattice: Lattice) -> Array:
    """The path whose scores have the highest sum."""
    totals, last = [0.0] + [-np.inf] * (lattice.nodes - 1), [-1] * lattice.nodes
    starts, scores = lattice.starts.tolist(), lattice.scores.sum(1).tolist()
    for arc, end in enumerate(lattice.ends.tolist()):
        if (total := totals[starts[arc]] + scores[arc]) > totals[end]:
            totals[end], last[end] = total, arc
    arcs = [last[-1]]
    while arcs[-1] >= 0:
        arcs.append(last[starts[arcs[-1]]])
    return np.array(arcs[-2::-1], np.int64)


def joined(pieces: Sequence[Lattice]) -> Lattice:
    """The lattices of a line's pieces as one. Past the limits, the largest keep one path each."""
    if len(pieces) == 1:
        return pieces[0]
    kept = list(pieces)
    size = np.sum([_size(piece) for piece in pieces], axis=0)
    for number in np.argsort([-piece.nodes for piece in pieces], kind="stable"):
        if size[0] >= MOST_LATTICE_NODES or size[1] > MOST_LATTICE_ARCS:
            kept[number] = _best_path(pieces[number])
            size += np.subtract(_size(kept[number]), _size(pieces[number]))
    owners = np.repeat(np.arange(len(kept)), [len(piece.words) for piece in kept])
    nodes = offsets_of([piece.nodes - 1 for piece in kept]).astype(np.int32)[owners]
    places = offsets_of(list(map(len, kept))).astype(np.int32)[owners]
    return Lattice(
        list(chain.from_iterable(piece.words for piece in kept)),
        np.concatenate([piece.starts for piece in kept]) + nodes,
        np.concatenate([piece.ends for piece in kept]) + nodes,
        np.concatenate([piece.scores for piece in kept]),
        np.concatenate([piece.positions for piece in kept]) + places,
        kept[0].contiguous,
    )


def _size(lattice: Lattice) -> tuple[int, int]:
    return lattice.nodes - 1, len(lattice.words)


def _best_path(lattice: Lattice) -> Lattice:
    arcs = best_arcs(lattice)
    words, nodes = [lattice.words[arc] for arc in arcs], np.arange(len(arcs), dtype=np.int32)
    scores, positions = lattice.scores[arcs], lattice.positions[arcs]
    return Lattice(words, nodes, nodes + 1, scores, positions, lattice.contiguous)
