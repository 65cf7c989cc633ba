"""The Transformer as a translator of its own, with no forest."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.transfer import Transfer
from hpbgpu.rescoring.guided.beam import Beam, Limits, Weights
from hpbgpu.rescoring.guided.reading import Encoded, Sources
from hpbgpu.rescoring.guided.stored import stored_transformer

_LONGEST, _MORE = 2, 10  # times the source's pieces, and so many more
_MOST_LINES = 2_000  # at once, since each has a table of jumps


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

    def translate(numbers: Array) -> None:
        beam = Beam(network, width, Weights(np.zeros(0), bonus, 0.0), transfer)
        lines = [sentences[number] for number in numbers]
        sizes = np.array([(len(tokens) + 2) ** 2 for tokens in lines], np.int64)
        any_jump = Ragged.from_lengths(np.ones(sizes.sum(), np.float32), sizes)
        sources = Sources.of(pieces, lines, any_jump)
        for block in sources.blocks(transfer):
            some, never = sources.take(block), np.zeros(len(block), np.bool_)
            limits = Limits(np.ones_like(block), _LONGEST * some.pieces.lengths + _MORE, never)
            texts, rows = beam.search(Encoded.of(network, some, transfer), None, block, limits)
            for row, best in zip(*np.unique(rows, return_index=True), strict=True):
                found[numbers[block[row]]] = pieces.words(texts.row(best).tolist())

    order, most = np.argsort(list(map(len, sentences)), kind="stable"), _MOST_LINES
    while len(order):
        try:
            with transfer.batch():
                translate(order[:most])
            order = order[most:]
        except MemoryError as error:
            if (most := min(most, len(order)) // 2) == 0:
                raise HpbgpuError(
                    f"Out of memory on a sentence of {len(sentences[order[0]])} words. "
                    "Lower transformer.hidden, or use device=cpu."
                ) from error
    return found
