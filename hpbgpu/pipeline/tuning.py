"""The tuning stage: connects the decoder to an optimiser."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.parts import Part, digest
from hpbgpu.core.progress import log
from hpbgpu.pipeline.decoders import make_decoder
from hpbgpu.pipeline.executors import shares
from hpbgpu.pipeline.model import Model
from hpbgpu.pipeline.pieces import LineRunner, LineTranslations
from hpbgpu.pipeline.run import Run
from hpbgpu.search.settings import SearchSettings
from hpbgpu.text.corpus import ParallelText
from hpbgpu.text.vocabulary import RESERVED, Vocabulary
from hpbgpu.tune.bleu import References
from hpbgpu.tune.loop import OPTIMISERS, Round, best_round, tune
from hpbgpu.tune.pool import Pool


class DevSet:
    """Decodes the dev sentences into pools."""

    def __init__(self, run: Run, model: Model, search: SearchSettings, text: ParallelText) -> None:
        self._workers, self._given = run.space.workers, (model, search, run.runtime)
        self.system = model.system()
        processor = run.data.processor
        self.sentences = list(map(processor.source_tokens, text.source))
        # The target vocabulary with the references' words after it, which copies can match.
        self.words = Vocabulary(self.system.target.words[RESERVED:])
        sets = [
            self.words.encode(list(map(processor.target_tokens, lines)), grow=True)
            for lines in text.targets
        ]
        self.references = References.of(sets)
        self.decoder = make_decoder(model, self.system, search, run.runtime)

    def __getstate__(self) -> dict[str, Any]:
        """A cluster's worker builds a decoder of its own."""
        return {key: own for key, own in vars(self).items() if key not in ("system", "decoder")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        model, search, runtime = self._given
        self.system = model.system()
        runtime = dataclasses.replace(runtime, threads=1)
        self.decoder = make_decoder(model, self.system, search, runtime)

    def decode(self, weights: Array, size: int) -> Pool:
        if not self._workers.cluster:
            return Pool.merge(self.decode_some((weights, size, list(range(len(self.sentences))))))
        tasks = [(weights, size, own) for own in shares(self.sentences, self._workers.slots)]
        return Pool.merge(list(chain.from_iterable(self._workers.spread(self.decode_some, tasks))))

    def decode_some(self, task: tuple[Array, int, list[int]]) -> list[Pool]:
        """In this process. The task is the weights, the lists' size and the sentences' numbers."""
        weights, size, numbers = task
        runner = LineRunner(self.decoder.with_weights(weights))

        def finish(own: list[int], found: LineTranslations) -> Pool:
            return self._to_pool([numbers[number] for number in own], found)

        return list(runner.run([self.sentences[number] for number in numbers], size, finish))

    def _to_pool(self, numbers: list[int], found: LineTranslations) -> Pool:
        assert found.values is not None
        words, known = found.words.values.copy(), len(self.system.target)
        copied = words >= known
        words[copied] = self.words.lookup(found.copies)[words[copied] - known]
        sentences = np.array(numbers)[found.sentences]
        statistics = self.references.statistics(Ragged(words, found.words.offsets), sentences)
        return Pool(sentences, found.values.astype(np.float32), statistics)


def free_weights(model: Model) -> Array:
    return np.array([spec.tuned for spec in model.features for _ in spec.weights])


def _on_lists(run: Run, model: Model, dev: DevSet, scratch: Path) -> list[Round]:
    settings = run.settings
    return tune(
        dev.decode,
        dev.system.weights,
        free_weights(model),
        OPTIMISERS[settings.tuner],
        settings.tuning,
        settings.seed,
        run.runtime.workers,
        scratch,
    )


def _method(tuner: str) -> Callable[[Run, Model, DevSet, Path], list[Round]]:
    """It gets a folder for checkpoints, and returns the weights that it decoded."""
    if tuner == "grid":
        from hpbgpu.pipeline.grid_tuning import on_grid

        return on_grid
    if tuner == "lattice_mert":
        from hpbgpu.pipeline.forest_tuning import on_forests

        return on_forests
    return _on_lists


def tuned(run: Run, model: Model, dev: ParallelText) -> Model:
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
        return Part(meta={"rounds": list(map(dataclasses.asdict, optimise(scratch)))})

    settings = run.settings
    unbatched = dataclasses.replace(search, batch_words=0)  # batches change no result
    inputs = [*model.parts.values(), *model.features, unbatched, digest([dev.source, dev.targets])]
    inputs += [settings.tuner, settings.tuning, settings.seed, *more_inputs]
    part = run.stages.run(name, inputs, build)
    best = best_round([Round(**tried) for tried in part.meta["rounds"]])
    log.info("Keeping the weights with dev BLEU %.2f.", best.bleu)
    model.record[name] = {"dev_bleu": best.bleu, **part.meta}
    return best.weights
