"""What is believed of the weights before the dev set is seen.

A dev set fixes some weights well and others hardly at all. The prior draws each towards where it
started, by as much as the dev set leaves it in doubt. It also ties the weights of one group, such
as a reordering model's six: their common size is free, and their proportions are drawn towards
those at the start.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array

# Standard deviations, in units of a weight's mean size: of a weight around its start, and of a
# group's weight around its share of the group.
_SPREAD, _TIED_SPREAD = 0.8, 0.3


class Prior(NamedTuple):
    centre: Array  # the starting weights, normalised
    loose: Array  # bool: the weights that are drawn towards the centre one by one
    groups: Sequence[Array] = ()  # the places of each group's weights

    def posterior_mean(self, estimates: Array, free: Array, strength: float) -> Array:
        """`estimates` is (samples, features): the weights that halves of the dev set led to.

        Their variance is about that of an estimate from the whole set. With a normal prior, the
        posterior gives up the share variance / (variance + the prior's) of a departure from it.
        """

        def doubt(variance: Array, spread: float) -> Array:
            return strength * variance / (strength * variance + (spread / free.sum()) ** 2)

        mean = estimates.mean(0)
        weights: Array = mean - self.loose * doubt(estimates.var(0), _SPREAD) * (mean - self.centre)
        for group in self.groups:
            shape = self.centre[group] / (np.linalg.norm(self.centre[group]) or 1)
            departures = estimates[:, group] - np.outer(estimates[:, group] @ shape, shape)
            variance = departures.var(0).sum() / (len(group) - shape.any())
            weights[group] = mean[group] - doubt(variance, _TIED_SPREAD) * departures.mean(0)
        return weights
