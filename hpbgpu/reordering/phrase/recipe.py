"""Building the features that only the stack decoder has, from a model's parts."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import check_array, require
from hpbgpu.model.description import FeatureSpec, Loader
from hpbgpu.reordering.phrase.distance import ArcScores, Distance
from hpbgpu.reordering.phrase.msd import DIRECTIONS, ORIENTATIONS, Msd
from hpbgpu.search.contract import Feature


def build_feature(loader: Loader, spec: FeatureSpec) -> Feature:
    if spec.kind == "distance":
        return Distance(spec.name)
    if spec.kind == "lattice":
        return ArcScores(spec.name, max(len(spec.weights), 1))
    orientation, directions = spec.options["orientation"], spec.options["directions"]
    known = orientation in ORIENTATIONS and directions in DIRECTIONS
    require(known, f"{spec.name} has an unknown orientation or direction")
    log_probs = loader.parts[spec.options["part"]].arrays["log_probs"]
    feature = Msd(spec.name, log_probs, orientation, directions)
    if loader.check:
        shape = len(loader.table.targets), feature.size
        check_array("orientation probabilities", log_probs, np.float32, shape)
    return feature
