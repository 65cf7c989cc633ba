"""The three readings of a sentence pair that a sequence model can learn."""

from __future__ import annotations

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Ragged

# The target given the source; the same, read from its end; and the source given the target.
DIRECTIONS = "forward", "backward", "inverse"


def oriented(pairs: Bitext, direction: str) -> Bitext:
    """As `forward` would see it: the given side first, and the predicted one in its order."""
    source, target, (links, offsets) = pairs
    if direction == "inverse":
        return Bitext(target, source, Ragged(links[:, ::-1], offsets))
    if direction == "backward":
        places = target.lengths[pairs.links.owners()] - 1 - links[:, 1]
        mirror = Ragged(np.column_stack([links[:, 0], places]), offsets)
        return Bitext(source, mirrored(target), mirror)
    return pairs


def mirrored(text: Ragged) -> Ragged:
    ends = (text.offsets[:-1] + text.offsets[1:] - 1)[text.owners()]
    return Ragged(text.values[ends - np.arange(len(text.values))], text.offsets)
