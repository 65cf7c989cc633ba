"""Sweeps by Optuna. Each run is a trial, whose objective is its dev BLEU."""

from __future__ import annotations

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.folders import write_text
from hpbgpu.core.progress import log

_RESULTS = "optimization_results.yaml"  # the plugin's name for it
_OBJECTIVE = "Optuna's objective is dev BLEU"


def is_trial() -> bool:
    return "optuna" in HydraConfig.get().sweeper._target_


def check_trial(command: str, settings: Any, swept: Collection[str]) -> None:
    """Before any work: refuse a run that will have no dev BLEU."""
    if command != "train":
        raise HpbgpuError(
            f"{_OBJECTIVE}, which only hpbgpu train measures. Leave out hydra/sweeper=optuna."
        )
    if settings.tuner == "none":
        raise HpbgpuError(f"{_OBJECTIVE}, and tuner=none measures none. Use another tuner.")
    if settings.data.dev and settings.data.dev == settings.data.test:
        log.warning("data.dev is the test set too, so the best trial's test BLEU is too high.")
    if unlike := sorted({"data", "data.dev", "text"} & set(swept)):
        log.warning(
            "%s, counted on the dev tokens. Trials that differ in %s can't be compared by it.",
            _OBJECTIVE,
            " or ".join(unlike),
        )
    if "search.pop_limit" in swept and settings.tuning.pop_limit:
        log.warning(
            "Tuning measures dev BLEU with a pop limit of at most %d. "
            "tuning.pop_limit=0 lets it see each search.pop_limit.",
            settings.tuning.pop_limit,
        )


def objective(dev_bleu: float | None, model: str, root: Path, scratch: Path) -> float:
    """A trial may run in another process, so it leaves a note in `scratch` for `report_best`."""
    if dev_bleu is None:
        raise HpbgpuError(f"{_OBJECTIVE}, and {model} was not tuned. Give it a data.dev.")
    job = HydraConfig.get()
    log.info("Optuna gets dev BLEU %.2f.", dev_bleu)
    direction = getattr(job.sweeper.direction, "name", job.sweeper.direction)
    note = {
        "rank": [dev_bleu if direction == "minimize" else -dev_bleu, job.job.num],
        "dev_bleu": dev_bleu,
        "model": model,
        "root": str(root),
        "results": str(Path(job.sweep.dir, _RESULTS)),
    }
    write_text(scratch / f"trial-{job.job.num}.json", json.dumps(note))
    return dev_bleu


def report_best(scratch: Path) -> None:
    """If the sweep was Optuna's: name its best model, and keep its results beside the models."""
    notes = [json.loads(path.read_bytes()) for path in scratch.glob("trial-*.json")]
    if notes:
        best = min(notes, key=lambda note: note["rank"])
        kept = Path(best["root"], _RESULTS)
        write_text(kept, Path(best["results"]).read_text("utf-8"))
        log.info("The best trial's settings are in %s.", kept)
        print(f"Best of {len(notes)} trials: {best['model']}: dev BLEU {best['dev_bleu']:.2f}")
