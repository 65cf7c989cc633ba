"""Each orientation's share of the training text: what a model would say with no words to go by."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.search.system import System

CLASSIFIERS = "relfreq", "maxent", "neural", "custom"
_RULES_AT_ONCE = 1 << 20


def priors(model: Model, system: System) -> dict[str, list[list[float]]]:
    """By feature, (sides, 3). An imported model has none: its training text is not known."""
    found = {}
    for spec in model.features:
        # The record is not checked on loading, so anything may be there.
        with suppress(LookupError, TypeError, ValueError):
            counts = _counts(model, system, spec).reshape(-1, 3)
            if counts.min() >= 0 and counts.sum(1).min() > 0:
                found[spec.name] = (counts / counts.sum(1, keepdims=True)).tolist()
    return found


def _counts(model: Model, system: System, spec: FeatureSpec) -> Array:
    if spec.kind in CLASSIFIERS:  # of tight bispans, as in the report
        return np.array([model.record["orientations"][side] for side in ("left", "right")], float)
    if spec.kind != "msd" or "settings" not in model.record:
        raise LookupError(spec.name)
    from hpbgpu.reordering.phrase.msd_training import SMOOTHING

    # Each pair's smoothed probabilities and its count give back its counts by orientation.
    log_probs = model.parts[spec.options["part"]].arrays["log_probs"]
    counts = np.zeros(log_probs.shape[1])
    for start in range(0, len(log_probs), _RULES_AT_ONCE):
        rules = slice(start, start + _RULES_AT_ONCE)
        seen = system.table.counts[rules].astype(np.float64)
        counts += (seen + 3 * SMOOTHING) @ np.exp(log_probs[rules]) - SMOOTHING * len(seen)
    return np.maximum(counts, 0)
