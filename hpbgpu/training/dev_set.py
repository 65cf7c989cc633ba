"""The dev set as the tuners see it: decoded into pools of feature values and BLEU statistics."""

from __future__ import annotations

import dataclasses
from itertools import chain
from typing import Any

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.corpus.files import ParallelText
from hpbgpu.model.description import Model
from hpbgpu.settings.search import SearchSettings
from hpbgpu.stages.run import Run
from hpbgpu.text.vocabulary import RESERVED, Vocabulary
from hpbgpu.translation.engine import make_decoder
from hpbgpu.translation.executors import shares
from hpbgpu.translation.long_lines import LineRunner, LineTranslations
from hpbgpu.tune.bleu import References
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
