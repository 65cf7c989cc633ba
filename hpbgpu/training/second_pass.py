"""Training the second pass: its sequence models, and its weights."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.parts import Part
from hpbgpu.corpus.files import ParallelText
from hpbgpu.model.description import FeatureSpec, Model, Rescoring
from hpbgpu.rescoring.directions import DIRECTIONS
from hpbgpu.stages.run import Run
from hpbgpu.text.vocabulary import with_marks
from hpbgpu.training.dev_set import DevSet, free_weights
from hpbgpu.training.tuning import best_of_stage
from hpbgpu.tune.loop import OPTIMISERS, Round, tune
from hpbgpu.tune.pool import Pool

# Beside search weights whose sizes sum to 1.
_STARTING_WEIGHTS = {"forward": 0.4, "backward": 0.3, "inverse": 0.3, "mbr": 0.4}


def with_second_pass(run: Run, model: Model) -> Model:
    """The model's own weights are final by now. They stay, and make the lists."""
    extras, parts, specs = run.settings.extras, dict(model.parts), []
    for name in filter(extras.__contains__, DIRECTIONS):
        parts[name] = _sequence_model(run, name)
        specs.append(FeatureSpec(name, name.title(), [_STARTING_WEIGHTS[name]]))
        model.record.setdefault("sequence", {})[name] = parts[name].meta
    weights = model.final_weights()
    if "mbr" in extras:
        options = {"posterior": [*weights, *(spec.weights[0] for spec in specs)]}
        specs.append(FeatureSpec("mbr", "Consensus", [_STARTING_WEIGHTS["mbr"]], options))
    rescoring = Rescoring(run.settings.rescoring.size, specs, weights)
    model = dataclasses.replace(model, parts=parts, rescoring=rescoring)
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
        optimiser = OPTIMISERS.get(settings.tuner, OPTIMISERS["mert"])
        course = settings.tuning, settings.seed, run.runtime.workers, scratch
        return tune(ranked, np.array(model.final_weights()), free, optimiser, *course)

    weights = best_of_stage(run, model, "rescoring", model.search, text, optimise, rescoring)
    own = zip(rescoring.features, weights[len(rescoring.search_weights) :], strict=True)
    specs = [dataclasses.replace(spec, weights=[weight]) for spec, weight in own]
    return dataclasses.replace(
        model, rescoring=Rescoring(rescoring.size, specs, weights[: len(rescoring.search_weights)])
    )


def _sequence_model(run: Run, direction: str) -> Part:
    settings = run.settings.sequence

    def train(scratch: Path) -> Part:
        import torch

        from hpbgpu.neural.fitting import repeatable
        from hpbgpu.neural.weights import arrays_of
        from hpbgpu.neural.words import ranked_rows
        from hpbgpu.rescoring.network import SequenceNetwork
        from hpbgpu.rescoring.training import SequenceTrainer

        source, target = (
            ranked_rows(with_marks(text).values, words, settings.classes)
            for text, words in zip(run.bitext, run.words, strict=False)
        )
        sides = (target, source) if direction == "inverse" else (source, target)
        with repeatable(settings.seed):
            network = SequenceNetwork(*sides, settings.hidden, settings.dropout)
            device = torch.device(run.runtime.device)
            trainer = SequenceTrainer(network, run.bitext, direction, settings, device)
            curve = trainer.fit(scratch / "checkpoint.pt", run.processes)
        return Part(arrays_of(network), {"curve": curve})

    return run.stages.run(direction, [run.aligned, settings], train)
