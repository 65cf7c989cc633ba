"""Crossing seams with a `PackedTable`, as tensors: `lm/packed_seams.py` with masks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import kernel
from hpbgpu.core.transfer import rows, slots_of
from hpbgpu.lm import packed
from hpbgpu.lm.packed import BASE, GUESS_SHIFT, LENGTH, LENGTH_MASK, PackedTable
from hpbgpu.lm.table import EXTENDS_LEFT, EXTENDS_RIGHT


class PackedTensors(NamedTuple):
    pilots: Tensor
    entries: Tensor
    # The key of the text up to each place. Any stretch's key follows from two of them, so an
    # entry is checked by its whole key, and not word by word. Both ends are padded by `reach`.
    prefixes: Tensor
    powers: Tensor  # of BASE, from 0 to the order
    spans: Tensor  # (2, n-grams across a seam, 1): each one's words before it, and after it
    first: int
    mask: int

    @classmethod
    def of(cls, table: PackedTable, device: torch.device) -> PackedTensors:
        first, reach, mask = table.sizes.tolist()
        prefixes = np.zeros(len(table.text) + 1 + 2 * reach, np.int64)
        _prefix_keys(table.text, prefixes[reach:])
        powers = np.cumprod([1] + [BASE] * (reach + 1), dtype=np.int64)
        order = np.arange(1, reach + 1)
        spans = 1 + np.array(np.nonzero(order[:, None] + order <= reach + 1))[..., None]
        arrays = table.pilots, table.entries, prefixes, powers, spans
        pilots, entries, keys, factors, pairs = (torch.from_numpy(a).to(device) for a in arrays)
        return cls(pilots, entries, keys, factors, pairs, first, mask)

    def cross(self, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """As `TensorTable.cross`."""
        reach, (context, words) = len(self.powers) - 2, self.spans
        behind, ahead = rows(self.entries, before), rows(self.entries, after)
        lengths = behind >> LENGTH & LENGTH_MASK, ahead >> LENGTH & LENGTH_MASK
        steps = torch.arange(reach + 1, device=before.device)[:, None]
        back = rows(self.prefixes, (behind & self.mask) + lengths[0] + reach - steps)
        forth = rows(self.prefixes, (ahead & self.mask) + reach + steps)
        # By their number of words: the keys of the contexts, and of what follows them.
        powers = self.powers[:-1, None]
        back, forth = back[0] - back * powers, forth - forth[0] * powers
        keys = rows(back, context[:, 0]).mul_(rows(self.powers, words))
        keys += rows(forth, words[:, 0])

        nodes = slots_of(self.pilots, len(self.entries) - self.first, keys).add_(self.first)
        found, size = rows(self.entries, nodes), context + words
        length, place = (found >> LENGTH).bitwise_and_(LENGTH_MASK), (found & self.mask).add_(reach)
        keys += rows(self.prefixes, place).mul_(rows(self.powers, size))
        known = (keys == rows(self.prefixes, place.add_(length))) & (length == size)
        found *= known & (context <= lengths[0]) & (words <= lengths[1])
        gained = (found >> packed.GAIN).sum(0) << packed.GAIN_SHIFT

        flags, ranked = (found >> packed.FLAGS).byte(), nodes.add_(size << 32)
        starts = (context == lengths[0]) & (flags & EXTENDS_LEFT).bool()
        ends = (words == lengths[1]) & (flags & EXTENDS_RIGHT).bool()
        left = torch.maximum((ranked * starts).amax(0), before).int()  # which drops the size
        right = torch.maximum((ranked * ends).amax(0), after).int()
        return (
            gained - _right_guess(behind) - _left_guess(ahead),
            left,
            right,
            _left_guess(rows(self.entries, left)) - _left_guess(behind),
            _right_guess(rows(self.entries, right)) - _right_guess(ahead),
        )


def _left_guess(entries: Tensor) -> Tensor:
    return entries << (64 - packed.GAIN) >> (64 - packed.GAIN + packed.LEFT_GUESS) << GUESS_SHIFT


def _right_guess(entries: Tensor) -> Tensor:
    return (entries >> packed.RIGHT_GUESS & 2**packed.GUESS_BITS - 1) << GUESS_SHIFT


@kernel
def _prefix_keys(text: Array, keys: Array) -> None:
    for place in range(len(text)):
        keys[place + 1] = keys[place] * BASE + 1 + np.int64(text[place])
