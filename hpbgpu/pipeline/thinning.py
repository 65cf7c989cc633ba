"""A run on fewer pairs, for stages that are slow and learn enough from a part of the text."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpbgpu.core.arrays import Ragged
from hpbgpu.core.parts import Part
from hpbgpu.pipeline.run import Run


def thinned(run: Run, side: Ragged, words: int) -> Run:
    """With evenly spaced pairs, whose `side` has about so many words; 0 keeps all."""
    if not 0 < words < len(side.values):
        return run
    size = max(side.rows * words // len(side.values), 1)
    bitext = run.bitext.take(np.arange(size) * side.rows // size)
    data = replace(run.data, source=bitext.source, target=bitext.target, links=bitext.links)
    aligned = Part(run.aligned.arrays | Part.of(bitext=bitext).arrays)
    return replace(run, data=data, aligned=aligned)
