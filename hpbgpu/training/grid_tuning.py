"""`tuner=grid`: the block system's weights, tied as in Tillmann (2004).

Each round searches the grid over the n-best lists so far, and decodes the winner.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.progress import log
from hpbgpu.model.description import Model
from hpbgpu.reordering.phrase.block_orientation import tied_weights
from hpbgpu.stages.run import Run
from hpbgpu.training.systems.block import BLOCK, LM, ORIENTATION
from hpbgpu.tune.grid import WHOLE, grid_search
from hpbgpu.tune.loop import Round, tune
from hpbgpu.tune.pool import Pool

if TYPE_CHECKING:
    from hpbgpu.training.dev_set import DevSet

_MOST_OTHERS = 2  # weights outside the sum; each multiplies the grid


def tune_on_grid(run: Run, model: Model, dev: DevSet, scratch: Path) -> list[Round]:
    owners = [spec for spec in model.features for _ in spec.weights]
    names = [spec.name for spec in owners]
    shares = [names.index(name) for name in (BLOCK, LM, ORIENTATION) if name in names]
    others = [
        place
        for place, spec in enumerate(owners)
        if spec.tuned and spec.name not in (BLOCK, LM, ORIENTATION)
    ]
    if left := dict.fromkeys(names[place] for place in others[_MOST_OTHERS:]):
        log.warning("tuner=grid has no room for %s. tuner=mert tunes all.", ", ".join(left))
    searched = shares + others[:_MOST_OTHERS]

    def weights_at(point: Array) -> Array:
        weights: Array = dev.system.weights.copy()
        weights[searched] = point / WHOLE
        if ORIENTATION in names:
            weights[shares[2] : shares[2] + 3] = tied_weights(*weights[shares])
        return weights

    def optimise(pool: Pool, start: Array, *_: Any) -> Array:
        def quality(points: Array) -> list[float]:
            return list(run.runtime.workers.stream(pool.quality, map(weights_at, points)))

        point = np.rint(start[searched] * WHOLE).astype(np.int64)
        return weights_at(grid_search(quality, point, len(shares)))

    # The loop scales the free weights to a sum of 1, which the shares have already.
    free = np.isin(np.arange(len(names)), shares)
    settings, workers = run.settings, run.runtime.workers
    return tune(
        dev.decode,
        dev.system.weights,
        free,
        optimise,
        settings.tuning,
        settings.seed,
        workers,
        scratch,
    )
