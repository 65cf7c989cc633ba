"""Training the second pass: its features, and then its weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpbgpu.catalog import Method
from hpbgpu.core.arrays import Array
from hpbgpu.core.progress import log
from hpbgpu.corpus.parallel import ParallelText
from hpbgpu.model.description import FeatureSpec, Model, Rescoring
from hpbgpu.rescoring.guided.recipe import EDITS, KIND, first_guidances, with_guidance
from hpbgpu.stages.run import Run
from hpbgpu.training.dev_set import DevSet, free_weights, prior_of
from hpbgpu.training.distilling import with_distilled_pairs
from hpbgpu.training.tuning import best_of_stage
from hpbgpu.tune.bagging import steadied
from hpbgpu.tune.loop import OPTIMISERS, Round, tune
from hpbgpu.tune.pool import Pool
from hpbgpu.tune.prior import Prior
from hpbgpu.tune.steps import normalised

_VERSION = 4  # of the stages: raise it when the same inputs give other rounds
# What `rescoring.size=auto` stands for. The neural search finds what a long list would hold.
_SIZE, _SEARCHED_SIZE = 100, 20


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
    return _tuned(run, model, rescoring, dev) if dev else model


def _guided(run: Run, model: Model, rescoring: Rescoring, text: ParallelText) -> list[FeatureSpec]:
    """The neural search's features, with the weights tuned by which it searches.

    They are those that choose best from its first lists, with no other feature's help.
    """
    specs = rescoring.features

    def optimise(scratch: Path) -> list[Round]:
        pool = _dev_lists(run, model, text)
        pool = pool._replace(values=np.ascontiguousarray(pool.values[:, -len(specs) :]))
        start = max(first_guidances(), key=pool.quality)
        free = np.arange(len(specs)) < len(specs) - 1  # the last is known only after the search
        return _rounds(run, pool, start, free, Prior(normalised(start, free), free), scratch)

    inputs = model.search, text, optimise, rescoring, _VERSION
    return with_guidance(specs, best_of_stage(run, model, "guidance", *inputs))


def _tuned(run: Run, model: Model, rescoring: Rescoring, text: ParallelText) -> Model:
    """No weight of the second pass changes the lists, so the dev set is decoded once."""

    def optimise(scratch: Path) -> list[Round]:
        pool, start = _dev_lists(run, model, text), np.array(model.final_weights())
        free = np.append(free_weights(model), np.ones(len(rescoring.features), np.bool_))
        rounds = _rounds(run, pool, start, free, prior_of(model), scratch)
        # The search's own choice competes too, so a second pass never loses on the dev set.
        # What the network wrote has its anchor's values, and must not tie with it.
        unused = [-float(spec.name == EDITS) for spec in rescoring.features]
        alone = np.append(rescoring.search_weights, unused)
        rounds.append(Round.of(alone, _ranked(pool, alone)))
        log.info("without the second pass: %s", rounds[-1].scores)
        return rounds

    inputs = model.search, text, optimise, rescoring, _VERSION
    weights = best_of_stage(run, model, "rescoring", *inputs)
    learnt = zip(rescoring.features, weights[len(rescoring.search_weights) :], strict=True)
    specs = [replace(spec, weights=[weight]) for spec, weight in learnt]
    return replace(
        model, rescoring=Rescoring(rescoring.size, specs, weights[: len(rescoring.search_weights)])
    )


def _dev_lists(run: Run, model: Model, text: ParallelText) -> Pool:
    assert model.rescoring is not None
    dev = DevSet(run, model, model.search, text)
    return dev.decode(dev.system.weights, model.rescoring.size)


def _rounds(
    run: Run, pool: Pool, start: Array, free: Array, prior: Prior, scratch: Path
) -> list[Round]:
    """Of tuning on lists that stay as they are."""
    optimiser = steadied(_tuner(run), prior, fixed_lists=True)
    course = run.settings.tuning, run.settings.seed, run.runtime.workers, scratch
    return tune(lambda weights, _: _ranked(pool, weights), start, free, optimiser, *course)


def _ranked(pool: Pool, weights: Array) -> Pool:
    order = np.lexsort((-pool.scores(weights), pool.sentences))
    return Pool(*(column[order] for column in pool))


def _tuner(run: Run) -> str:
    return run.settings.tuner if run.settings.tuner in OPTIMISERS else "mert"
