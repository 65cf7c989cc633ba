"""A model's second pass, from its description and its parts."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array, check_array, require
from hpbgpu.model.description import Model
from hpbgpu.rescoring.decoder import SecondPass
from hpbgpu.rescoring.directions import DIRECTIONS
from hpbgpu.search.system import System


def second_pass(model: Model, system: System) -> SecondPass:
    assert model.rescoring is not None
    specs, posterior, models = model.rescoring.features, None, []
    weights = _vector(model.final_weights(), len(system.weights) + len(specs))
    if specs and specs[-1].kind == "mbr":
        specs, posterior = specs[:-1], _vector(specs[-1].options["posterior"], len(weights) - 1)
    for spec in specs:
        require(spec.kind in DIRECTIONS, f"{spec.name} is no feature of the second pass")
        from hpbgpu.rescoring.scoring import SequenceModel  # only these models need torch

        words = len(system.source), len(system.target)
        models.append(SequenceModel(spec.kind, model.parts[spec.kind].arrays, words))
    return SecondPass(model.rescoring.size, models, weights, posterior)


def _vector(numbers: list[float], size: int) -> Array:
    vector = np.array(numbers, np.float64)
    check_array("the second pass's weights", vector, np.float64, (size,))
    return vector
