"""The dev set as the tuners see it: decoded into pools of feature values and metric statistics."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from itertools import chain

import numpy as np

from hpbgpu.catalog import method_of_kind
from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.corpus.parallel import ParallelText
from hpbgpu.model.description import Model
from hpbgpu.search.protocols import Segment
from hpbgpu.search.system import System
from hpbgpu.settings.search import SearchSettings
from hpbgpu.stages.run import Run
from hpbgpu.text.vocabulary import RESERVED, Vocabulary
from hpbgpu.translation.assembly import build_system
from hpbgpu.translation.engine import Engine
from hpbgpu.translation.executors import shares
from hpbgpu.translation.long_lines import LineTranslations
from hpbgpu.tune.objective import metric_of
from hpbgpu.tune.pool import Pool
from hpbgpu.tune.prior import Prior
from hpbgpu.tune.spelling import Speller
from hpbgpu.tune.steps import normalised

_GROWING = threading.Lock()


class DevSet:
    """Decodes the dev sentences into pools."""

    def __init__(self, run: Run, model: Model, search: SearchSettings, text: ParallelText) -> None:
        self._workers, processor = run.space.workers, run.data.processor
        system = build_system(model)
        self.engine = Engine(model, system, search, run.runtime, remember=True, tables=run.tables)
        sources = list(map(processor.read, text.source))
        self.segments = [Segment(line.tokens) for line in sources]
        # The target vocabulary with the references' words after it, which copies can match.
        self.words = Vocabulary(self.system.target.words[RESERVED:])
        sets = [
            self.words.encode(list(map(processor.target_tokens, lines)), grow=True)
            for lines in text.targets
        ]
        spell = Speller(processor, self.words.words, sources)
        self.metric = metric_of(run.settings.tuning.metric, sets, spell)

    @property
    def system(self) -> System:
        return self.engine.system

    def decode(self, weights: Array, size: int) -> Pool:
        if not self._workers.cluster:
            return Pool.merge(self.decode_some((weights, size, list(range(len(self.segments))))))
        tasks = [(weights, size, lines) for lines in shares(self.segments, self._workers.slots)]
        return Pool.merge(list(chain.from_iterable(self._workers.spread(self.decode_some, tasks))))

    def decode_some(self, task: tuple[Array, int, list[int]]) -> list[Pool]:
        """In this process. The task is the weights, the lists' size and the sentences' numbers."""
        weights, size, numbers = task

        def finish(places: list[int], found: LineTranslations) -> Pool:
            return self._to_pool([numbers[place] for place in places], found)

        segments = [self.segments[number] for number in numbers]
        return list(self.engine.with_weights(weights).stream(segments, size, finish))

    def _to_pool(self, numbers: list[int], found: LineTranslations) -> Pool:
        assert found.values is not None
        words, known = found.words.values.copy(), len(self.system.target)
        copied = words >= known
        words[copied] = copy_ids(self.words, found.copies)[words[copied] - known]
        sentences = np.array(numbers)[found.sentences]
        statistics = self.metric.statistics(Ragged(words, found.words.offsets), sentences)
        return Pool(sentences, found.values.astype(np.float32), statistics)


def copy_ids(words: Vocabulary, copies: Sequence[str]) -> Array:
    """They join `words`, as one that is in no reference can still match some of its characters."""
    with _GROWING:
        words.add(copies)
    return words.lookup(copies)


def free_weights(model: Model) -> Array:
    return np.array([spec.tuned for spec in model.features for _ in spec.weights])


def prior_of(model: Model) -> Prior:
    """Around the model's present weights. Those of each reordering model form a group.

    The second pass's own weights start from rough guesses, so they have no prior.
    """
    weights, free = np.array(model.final_weights()), free_weights(model)
    loose, groups, first = free.copy(), [], 0
    for spec in model.features:
        places, first = np.arange(first, first + len(spec.weights)), first + len(spec.weights)
        if spec.tuned and len(places) > 1 and method_of_kind(spec.kind).setting == "reordering":
            groups.append(places)
            loose[places] = False
    added = 0, len(weights) - len(free)
    centre = normalised(weights, np.pad(free, added, constant_values=True))
    return Prior(centre, np.pad(loose, added), groups)
