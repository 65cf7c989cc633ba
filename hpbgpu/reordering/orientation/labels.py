"""The orientation of each gap of each rule, found once from the rule's own links."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.grammar.blocks import LEFT, MONOTONE, RIGHT, LinkIndex, orientations
from hpbgpu.grammar.table import SOURCE_LENGTH, Shapes

# A gap's label is 3 * left orientation + right orientation, or this.
UNSCORED = 9
GLUED = 3 * MONOTONE + MONOTONE
# Added to a label when the rule holds the source word before, or after, the gap.
SEES_BEFORE, SEES_AFTER = 16, 32
LABEL_MASK = 15


def gap_labels(shapes: Shapes, corners: bool) -> Array:
    """(shapes, 2) uint8.

    The paper calls a gap at the rule's edge discontinuous, as it has no neighbour there. With
    `corners`, the rule's corners count as aligned, like the marks around a sentence.
    """
    bitext = shapes.as_bitext().with_marks() if corners else shapes.as_bitext()
    shape, gap = np.nonzero(shapes.gaps()[:, :, 0] >= 0)
    positions = shapes.gaps()[shape, gap]
    source = bitext.source.offsets[shape] + positions[:, 0] + corners
    target = bitext.target.offsets[shape] + positions[:, 1] + corners
    found = orientations(
        LinkIndex.of(bitext), np.stack([source, source + 1, target, target + 1], 1)
    )
    labels = np.full((len(shapes.layout), 2), UNSCORED, np.uint8)
    labels[shape, gap] = (
        3 * found[:, LEFT]
        + found[:, RIGHT]
        + SEES_BEFORE * (positions[:, 0] > 0)
        + SEES_AFTER * (positions[:, 0] + 1 < shapes.layout[shape, SOURCE_LENGTH])
    )
    return labels
