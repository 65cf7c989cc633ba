"""Training the second pass: its rescorers, and then its weights."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpbgpu.catalog import Method
from hpbgpu.core.arrays import Array
from hpbgpu.core.progress import log
from hpbgpu.corpus.parallel import ParallelText
from hpbgpu.model.description import Model, Rescoring
from hpbgpu.stages.run import Run
from hpbgpu.training.dev_set import DevSet, free_weights, prior_of
from hpbgpu.training.tuning import best_of_stage
from hpbgpu.tune.bagging import steadied
from hpbgpu.tune.loop import OPTIMISERS, Round, tune
from hpbgpu.tune.pool import Pool

_VERSION = 2  # of the stage: raise it when the same inputs give other rounds


def with_second_pass(run: Run, model: Model, methods: Sequence[Method]) -> Model:
    """The model's own weights are final by now. They stay, and make the lists."""
    rescoring = Rescoring(run.settings.rescoring.size, [], model.final_weights())
    model = dataclasses.replace(model, rescoring=rescoring)
    for method in methods:
        rescoring.features += method.load_recipe().train(run, model)
    if run.data.dev and run.settings.tuner != "none":
        return _tuned(run, model, rescoring, run.data.dev)
    return model


def _tuned(run: Run, model: Model, rescoring: Rescoring, text: ParallelText) -> Model:
    """No weight of the second pass changes the lists, so the dev set is decoded once."""
    settings = run.settings

    def optimise(scratch: Path) -> list[Round]:
        dev = DevSet(run, model, model.search, text)
        pool = dev.decode(dev.system.weights, rescoring.size)

        def ranked(weights: Array, _: int) -> Pool:
            order = np.lexsort((-pool.scores(weights), pool.sentences))
            return Pool(*(column[order] for column in pool))

        free = np.append(free_weights(model), np.ones(len(rescoring.features), np.bool_))
        tuner = settings.tuner if settings.tuner in OPTIMISERS else "mert"
        optimiser = steadied(tuner, prior_of(model), fixed_lists=True)
        course = settings.tuning, settings.seed, run.runtime.workers, scratch
        rounds = tune(ranked, np.array(model.final_weights()), free, optimiser, *course)
        # The search's own choice competes too, so a second pass never loses on the dev set.
        alone = np.append(rescoring.search_weights, np.zeros(len(rescoring.features)))
        rounds.append(Round.of(alone, ranked(alone, 1)))
        log.info("without the second pass: %s", rounds[-1].scores)
        return rounds

    weights = best_of_stage(
        run, model, "rescoring", model.search, text, optimise, rescoring, _VERSION
    )
    learnt = zip(rescoring.features, weights[len(rescoring.search_weights) :], strict=True)
    specs = [dataclasses.replace(spec, weights=[weight]) for spec, weight in learnt]
    return dataclasses.replace(
        model, rescoring=Rescoring(rescoring.size, specs, weights[: len(rescoring.search_weights)])
    )
