"""The comparison of runs, as plain values. `report.json` is this, and the pages show it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parts import digest
from hpbgpu.core.progress import log, progress
from hpbgpu.model.folder import dev_bleu
from hpbgpu.report.bootstrap import p_value
from hpbgpu.report.measures import TITLES, Measure, measures
from hpbgpu.report.runs import TestedRun
from hpbgpu.report.systems import (
    Variant,
    differences,
    find_baselines,
    group_runs,
    nearest,
    plain_systems,
)
from hpbgpu.tune.resampling import SEED, Bootstrap, Scores

_FORMAT = 1
_ROUNDING = 0.01  # BLEU


def compare(
    runs: Sequence[TestedRun], baseline: str | None, ter: bool, resamples: int
) -> dict[str, Any]:
    by_test_set: dict[str, list[TestedRun]] = {}
    for run in runs:
        by_test_set.setdefault(_test_set_key(run), []).append(run)
    groups = list(map(group_runs, by_test_set.values()))
    baselines = [
        find_baselines(each, baseline) if baseline else plain_systems(each) for each in groups
    ]
    if baseline and not any(baselines):
        names = dict.fromkeys(system.name for systems in groups for system in systems)
        raise HpbgpuError(f"baseline={baseline} fits no system. Use one of: {', '.join(names)}.")
    return {
        "format": _FORMAT,
        "bootstrap": {"resamples": resamples, "seed": SEED},
        "test_sets": [
            _test_set(systems, chosen, ter, resamples)
            for systems, chosen in zip(groups, baselines, strict=True)
        ],
    }


def _test_set_key(run: TestedRun) -> str:
    """The references, the source language and BLEU's tokeniser; not where the files are."""
    signature = run.metrics["signature"].partition("|version")[0]
    return digest([run.references, run.settings["data"].get("source"), signature])


def _test_set(
    systems: list[Variant], baselines: list[Variant], ter: bool, resamples: int
) -> dict[str, Any]:
    first = systems[0].runs[0]
    data, sentences = first.settings["data"], len(first.hypotheses)
    used = measures(first.references, first.metrics["signature"], ter)
    bootstrap = Bootstrap(sentences, resamples)
    scores: dict[str, dict[str, Scores]] = {system.name: {} for system in systems}
    for measure in used:
        log.info("%s of %s …", TITLES[measure.key], data.get("test") or first.name)
        for system in progress(systems, TITLES[measure.key]):
            statistics = [_statistics(measure, run) for run in system.runs]
            scores[system.name][measure.key] = bootstrap.scores(statistics, measure.score)
    return {
        "languages": f"{data.get('source')}-{data.get('target')}",
        "test": data.get("test") or data.get("corpus"),
        "sentences": sentences,
        "references": len(first.references),
        "signatures": {measure.key: measure.signature for measure in used},
        "systems": [_system(system, nearest(system, baselines), scores) for system in systems],
    }


def _statistics(measure: Measure, run: TestedRun) -> Array:
    statistics = measure.statistics(run.hypotheses)
    if measure.key == "bleu":
        found, recorded = measure.score(statistics.sum(0).tolist()), run.metrics["bleu"]
        if abs(found - recorded) > _ROUNDING:
            raise HpbgpuError(
                f"{run.folder} recorded BLEU {recorded:.2f}, but now scores {found:.2f}, so its "
                "output or its references have changed. Run its training command again."
            )
    return statistics


def _system(
    system: Variant, baseline: Variant | None, scores: dict[str, dict[str, Scores]]
) -> dict[str, Any]:
    own, theirs = scores[system.name], scores[baseline.name] if baseline else {}
    runs = [
        {
            "folder": run.name,
            "seed": run.settings.get("seed"),
            **{key: float(each.runs[number]) for key, each in own.items()},
            "length_ratio": run.metrics.get("length_ratio"),
            "words_per_second": run.metrics.get("words_per_second"),
            "dev_bleu": dev_bleu(run.record),
            "tuning": run.record.get("tuning", {}).get("rounds", []),
            "orientations": run.record.get("orientations"),
            "reordering": run.record.get("reordering", {}),
            "blocks": run.record.get("blocks"),
        }
        for number, run in enumerate(system.runs)
    ]
    return {
        "name": system.name,
        "baseline": baseline.name if baseline else None,
        "scores": {key: _summary(each, theirs.get(key)) for key, each in own.items()},
        **{
            key: _mean([run[key] for run in runs])
            for key in ("dev_bleu", "length_ratio", "words_per_second")
        },
        "settings": system.values,
        "differences": {
            key: {"value": value, "baseline": other}
            for key, (value, other) in (differences(system, baseline) if baseline else {}).items()
        },
        "runs": runs,
    }


def _summary(own: Scores, baseline: Scores | None) -> dict[str, float | None]:
    return {
        "mean": float(own.runs.mean()),
        "deviation": float(own.runs.std(ddof=1)) if len(own.runs) > 1 else None,
        "interval": own.interval(),
        "difference": float(own.runs.mean() - baseline.runs.mean()) if baseline else None,
        "p": p_value(own, baseline) if baseline else None,
        "p_with_seeds": p_value(own, baseline, resample_runs=True) if baseline else None,
    }


def _mean(values: list[Any]) -> float | None:
    return None if None in values else float(np.mean(values))
