"""Training the second pass: its features, and then its weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpbgpu.catalog import Method
from hpbgpu.core.arrays import Array
from hpbgpu.core.progress import log
from hpbgpu.corpus.parallel import ParallelText
from hpbgpu.model.description import FeatureSpec, Model, Rescoring
from hpbgpu.rescoring.guided.recipe import KIND, with_guidance
from hpbgpu.stages.run import Run
from hpbgpu.training.dev_set import DevSet, free_weights, prior_of
from hpbgpu.training.distilling import with_distilled_pairs
from hpbgpu.training.tuning import best_of_stage
from hpbgpu.tune.bagging import steadied
from hpbgpu.tune.loop import OPTIMISERS, Round, best_round, tune
from hpbgpu.tune.pool import Pool
from hpbgpu.tune.prior import Prior

_VERSION = 2  # of the stages: raise it when the same inputs give other rounds
# What `rescoring.size=auto` stands for. The neural search finds what a long list would hold.
_SIZE, _SEARCHED_SIZE = 100, 20
_GUIDANCE_ROUNDS = 2  # at most; each decodes the dev set, and the weights are few


def with_second_pass(run: Run, model: Model, methods: Sequence[Method]) -> Model:
    """The model's own weights are final by now. They stay, and make the lists."""
    settings, dev = run.settings.rescoring, run.data.dev if run.settings.tuner != "none" else None
    has_transformer = methods[0].name == KIND
    searches = has_transformer and settings.beam > 0
    size = (
        (_SEARCHED_SIZE if searches else _SIZE) if settings.size == "auto" else int(settings.size)
    )
    run = with_distilled_pairs(run, model) if has_transformer else run
    rescoring = Rescoring(size, [], model.final_weights())
    model = replace(model, rescoring=rescoring)
    for method in methods:
        rescoring.features += method.load_recipe().train(run, model)
        if searches and dev and method.name == KIND:  # now, as `mbr` keeps the starting weights
            rescoring.features = _guided(run, model, rescoring, dev)
    if not dev:
        return model
    return (
        _best_of_three(run, model, rescoring, dev)
        if searches
        else _tuned(run, model, rescoring, dev)
    )


def _guided(run: Run, model: Model, rescoring: Rescoring, text: ParallelText) -> list[FeatureSpec]:
    """The neural search's features, with the weights tuned by which it searches."""
    specs, settings = rescoring.features, run.settings

    def decode(guidance: Array, _: int) -> Pool:
        searching = with_guidance(specs, guidance.tolist())
        trial = replace(model, rescoring=replace(rescoring, features=searching))
        dev = DevSet(run, trial, model.search, text)
        pool = dev.decode(dev.system.weights, rescoring.size)
        return _ranked(pool._replace(values=pool.values[:, -len(specs) :]), guidance)

    def optimise(scratch: Path) -> list[Round]:
        start = np.array(specs[0].options["guidance"])
        free = np.arange(len(specs)) < len(specs) - 1  # the last is known only after the search
        optimiser = steadied(_tuner(run), Prior(start, np.zeros_like(free)))
        tuning = replace(settings.tuning, rounds=min(settings.tuning.rounds, _GUIDANCE_ROUNDS))
        return tune(
            decode, start, free, optimiser, tuning, settings.seed, run.runtime.workers, scratch
        )

    inputs = model.search, text, optimise, rescoring, _VERSION
    return with_guidance(specs, best_of_stage(run, model, "guidance", *inputs))


def _best_of_three(run: Run, model: Model, rescoring: Rescoring, text: ParallelText) -> Model:
    """With the neural search, with rescoring only, or with neither: the dev set decides."""
    first, *others = rescoring.features
    unsearched = replace(
        rescoring, features=[replace(first, options=first.options | {"beam": 0}), *others]
    )
    rescored = _tuned(run, model, unsearched, text)
    searched = _tuned(run, model, rescoring, text, "neural_search")
    records: list[dict[str, Any]] = [model.record["rescoring"], model.record["neural_search"]]
    without, with_it = (best_round([Round(**each) for each in own["rounds"]]) for own in records)
    if best_round([without, with_it]) is without:
        log.info("The neural search does not gain on the dev set, so it is turned off.")
        return rescored
    model.record["rescoring_only"], model.record["rescoring"] = (
        records[0],
        model.record.pop("neural_search"),
    )
    return searched


def _tuned(
    run: Run, model: Model, rescoring: Rescoring, text: ParallelText, stage: str = "rescoring"
) -> Model:
    """No weight of the second pass changes the lists, so the dev set is decoded once."""
    settings, model = run.settings, replace(model, rescoring=rescoring)

    def optimise(scratch: Path) -> list[Round]:
        dev = DevSet(run, model, model.search, text)
        pool = dev.decode(dev.system.weights, rescoring.size)
        free = np.append(free_weights(model), np.ones(len(rescoring.features), np.bool_))
        optimiser = steadied(_tuner(run), prior_of(model), fixed_lists=True)
        course = settings.tuning, settings.seed, run.runtime.workers, scratch
        start = np.array(model.final_weights())
        rounds = tune(lambda weights, _: _ranked(pool, weights), start, free, optimiser, *course)
        if stage == "rescoring":
            # The search's own choice competes too, so a second pass never loses on the dev set.
            alone = np.append(rescoring.search_weights, np.zeros(len(rescoring.features)))
            rounds.append(Round.of(alone, _ranked(pool, alone)))
            log.info("without the second pass: %s", rounds[-1].scores)
        return rounds

    weights = best_of_stage(run, model, stage, model.search, text, optimise, rescoring, _VERSION)
    learnt = zip(rescoring.features, weights[len(rescoring.search_weights) :], strict=True)
    specs = [replace(spec, weights=[weight]) for spec, weight in learnt]
    return replace(
        model, rescoring=Rescoring(rescoring.size, specs, weights[: len(rescoring.search_weights)])
    )


def _ranked(pool: Pool, weights: Array) -> Pool:
    order = np.lexsort((-pool.scores(weights), pool.sentences))
    return Pool(*(column[order] for column in pool))


def _tuner(run: Run) -> str:
    return run.settings.tuner if run.settings.tuner in OPTIMISERS else "mert"
