"""The paired bootstrap test. With one run a system, its p-value is sacreBLEU's."""

from __future__ import annotations

import numpy as np

from hpbgpu.tune.resampling import SEED, Scores


def p_value(system: Scores, baseline: Scores, resample_runs: bool = False) -> float:
    """With `resample_runs` each sample also draws its runs, so a lucky seed counts as chance."""
    real = abs(system.runs.mean() - baseline.runs.mean())
    if real < 1e-9:  # sacreBLEU's strict comparison would call equal outputs significant
        return 1.0
    random, means = np.random.default_rng(SEED), []
    for samples in (system.samples, baseline.samples):
        drawn = random.integers(len(samples), size=samples.shape)
        means.append((np.take_along_axis(samples, drawn, 0) if resample_runs else samples).mean(0))
    differences = np.abs(means[0] - means[1])
    return (int(np.sum(differences - differences.mean() > real)) + 1) / (len(differences) + 1)
