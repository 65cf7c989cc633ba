"""The Transformer as a translator of its own, with no forest."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.transfer import Transfer
from hpbgpu.rescoring.guided.beam import Beam, Limits, Weights
from hpbgpu.rescoring.guided.reading import Encoded, Sources
from hpbgpu.rescoring.guided.stored import stored_transformer

_LONGEST, _MORE = 2, 10  # times the source's pieces, and so many more


def translate_alone(
    arrays: dict[str, Array],
    sentences: Sequence[Sequence[str]],
    transfer: Transfer,
    width: int = 5,
    bonus: float = 0.5,
) -> list[list[str]]:
    """`arrays` are a saved Transformer's. Each piece earns `bonus`, in natural logs."""
    stored, pieces = stored_transformer(arrays)
    network, found = stored.on(transfer.device), [list[str]() for _ in sentences]
    sizes = np.array([(len(tokens) + 2) ** 2 for tokens in sentences], np.int64)
    any_jump = Ragged.from_lengths(np.ones(sizes.sum(), np.float32), sizes)
    sources = Sources.of(pieces, sentences, any_jump)
    with transfer.batch():
        beam = Beam(network, width, Weights(np.zeros(0), bonus, 0.0), transfer)
        for block in sources.blocks(transfer):
            some, never = sources.take(block), np.zeros(len(block), np.bool_)
            limits = Limits(np.ones_like(block), _LONGEST * some.pieces.lengths + _MORE, never)
            texts, rows = beam.search(Encoded.of(network, some, transfer), None, block, limits)
            for row, best in zip(*np.unique(rows, return_index=True), strict=True):
                found[block[row]] = pieces.words(texts.row(best).tolist())
    return found
