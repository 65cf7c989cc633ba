"""The tuning stage: connects the decoder to an optimiser."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hpbgpu.core.parts import Part, digest
from hpbgpu.core.progress import log
from hpbgpu.corpus.parallel import ParallelText
from hpbgpu.model.description import Model
from hpbgpu.settings.search import SearchSettings
from hpbgpu.stages.networks import with_device
from hpbgpu.stages.run import Run
from hpbgpu.training.dev_set import DevSet, free_weights, prior_of
from hpbgpu.tune.bagging import steadied
from hpbgpu.tune.loop import Round, best_round, tune
from hpbgpu.tune.objective import SHORTEST
from hpbgpu.tune.spelling import scoring_tokenizer


def _on_lists(run: Run, model: Model, dev: DevSet, scratch: Path) -> list[Round]:
    settings = run.settings
    return tune(
        dev.decode,
        dev.system.weights,
        free_weights(model),
        steadied(settings.tuner, prior_of(model)),
        settings.tuning,
        settings.seed,
        run.runtime.workers,
        scratch,
    )


def _method(tuner: str) -> Callable[[Run, Model, DevSet, Path], list[Round]]:
    """It gets a folder for checkpoints, and returns the weights that it decoded."""
    if tuner == "grid":
        from hpbgpu.training.grid_tuning import tune_on_grid

        return tune_on_grid
    if tuner == "lattice_mert":
        from hpbgpu.training.forest_tuning import on_forests

        return on_forests
    return _on_lists


def tune_model(run: Run, model: Model, dev: ParallelText) -> Model:
    settings, widest = run.settings, model.search.pop_limit
    search = dataclasses.replace(
        model.search, pop_limit=min(settings.tuning.pop_limit or widest, widest)
    )

    def optimise(scratch: Path) -> list[Round]:
        return _method(settings.tuner)(run, model, DevSet(run, model, search, dev), scratch)

    return model.with_weights(best_of_stage(run, model, "tuning", search, dev, optimise))


def best_of_stage(
    run: Run,
    model: Model,
    name: str,
    search: SearchSettings,
    dev: ParallelText,
    optimise: Callable[[Path], list[Round]],
    *more_inputs: Any,
) -> list[float]:
    """The weights of the best round. The model records all rounds under the stage's name."""

    def build(scratch: Path) -> Part:
        rounds = map(dataclasses.asdict, optimise(scratch))
        return Part(meta={"rounds": [_without(None, tried) for tried in rounds]})

    settings = run.settings
    unbatched = dataclasses.replace(search, batch_words=0)  # batches change no result
    inputs = [*model.parts.values(), *model.features, unbatched, digest([dev.source, dev.targets])]
    tuning = _without("bleu", dataclasses.asdict(settings.tuning))  # the default is in no key
    inputs += [settings.tuner, tuning, settings.seed, *more_inputs]
    if tokenizer := scoring_tokenizer(run.data.processor):
        inputs += [tokenizer, SHORTEST]
    device = "auto" if run.runtime.undecided else run.runtime.device
    part = run.stages.run(name, with_device(inputs, device), build)
    best = best_round([Round(**tried) for tried in part.meta["rounds"]])
    log.info("Keeping the weights with %s.", best.scores)
    model.record[name] = _without(None, {"dev_bleu": best.bleu, "dev_chrfpp": best.chrfpp})
    model.record[name] |= part.meta
    return best.weights


def _without(unwanted: str | None, values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value != unwanted}
