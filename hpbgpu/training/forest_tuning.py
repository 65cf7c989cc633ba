"""`tuner=lattice_mert`: connects either decoder's forests to the optimiser."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of
from hpbgpu.model.description import Model
from hpbgpu.search.decoder import Decoder
from hpbgpu.search.stream import BatchRunner
from hpbgpu.stages.run import Run
from hpbgpu.text.lattice import Source
from hpbgpu.text.limits import MOST_SEGMENT_TOKENS
from hpbgpu.text.vocabulary import RESERVED, Vocabulary
from hpbgpu.training.dev_set import DevSet, copy_ids, free_weights
from hpbgpu.tune.forests import RUNS, ScoredForest
from hpbgpu.tune.lattice_mert import Decoded, DevForest, LatticeMert
from hpbgpu.tune.loop import Round, tune

_EDGES_A_WORD = 0.25  # that a forest keeps, for each translation of `tuning.nbest`


def scored_forest(
    decoder: Decoder, words: Vocabulary, density: float, sentences: Sequence[Source]
) -> ScoredForest:
    """`density` is the edges to keep a source word. `words` extends the target vocabulary."""
    with decoder.on_device():
        searched = decoder.search(sentences, all_edges=True)
        batch, forest, _ = searched

        def values_of(edges: Array) -> Array:
            return np.concatenate(decoder.edge_values(searched, edges), axis=1)

        def words_of(rules: Array) -> Ragged:
            copied, copies = decoder.copied_words(batch)
            runs = batch.table.runs.sequences(batch.rules.targets[rules, :RUNS].ravel())
            copy_of = copied[rules][runs.owners() // RUNS]
            real, foreign = (runs.values >= RESERVED) | (copy_of > 0), np.flatnonzero(copy_of)
            runs.values[foreign] = copy_ids(words, copies)[
                copy_of[foreign] - len(decoder.system.target)
            ]
            return Ragged(runs.values[real], offsets_of(real)[runs.offsets])

        sizes = np.array([int(density * (len(sentence) + 2)) for sentence in sentences])
        return ScoredForest.of(forest, sizes, values_of, words_of)


def _search(dev: DevSet, size: int, weights: Array) -> Decoded:
    """A line so long that it is translated in segments gets an n-best list instead of a forest."""
    fits = np.array([len(segment) <= MOST_SEGMENT_TOKENS for segment in dev.segments])
    short, long = np.flatnonzero(fits), np.flatnonzero(~fits)
    engine = dev.engine.with_weights(weights)
    density = _EDGES_A_WORD * size
    forests = BatchRunner(engine.decoder).each(
        [dev.segments[number] for number in short],
        lambda batch: scored_forest(engine.decoder, dev.words, density, engine.prepare(batch)[0]),
        lambda numbers, forest: DevForest(forest, short[numbers]),
    )
    return Decoded(list(forests), dev.decode_some((weights, size, long.tolist())))


def on_forests(run: Run, model: Model, dev: DevSet, scratch: Path) -> list[Round]:
    settings = run.settings
    tuner = LatticeMert(partial(_search, dev, settings.tuning.nbest), dev.metric)
    weights, free = dev.system.weights, free_weights(model)
    course = settings.tuning, settings.seed, run.runtime.workers, scratch
    return tune(tuner.decode, weights, free, tuner.optimise, *course)
