"""Word alignment with Thot: both directions, joined by grow-diag-final-and."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpbgpu.align.links import sorted_links
from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import DamageError
from hpbgpu.core.parallel.child import in_child_process
from hpbgpu.core.progress import progress
from hpbgpu.settings.tables import AlignSettings

LONGEST_SENTENCE = 1000  # Thot leaves out pairs past 1024 words, and says nothing

_FAST_ALIGN_ITERATIONS = 5
_FEWEST_SAMPLED_PAIRS = 10  # on fewer, sampling gives poor links, or none
_DIRECTIONS = ("direct", "inverse")
_BLOCK_PAIRS = 1000
# On macOS, the wheels of Thot and PyTorch each bring an OpenMP runtime, and a process that starts
# both is commonly aborted.
_APART_FROM_TORCH = sys.platform == "darwin"


def align(source: Ragged, target: Ragged, settings: AlignSettings, threads: int = 1) -> Ragged:
    """Learn word links for sentences of word ids. The result does not depend on `threads`."""
    if _APART_FROM_TORCH:
        return in_child_process("aligning", _trained_links, source, target, settings, threads)
    return _trained_links(source, target, settings, threads)


def _trained_links(source: Ragged, target: Ragged, settings: AlignSettings, threads: int) -> Ragged:
    return Aligner.train(source, target, settings, threads)[1]


class Aligner:
    """A trained model for each direction, whose links are symmetrised.

    Sentences must have from 1 to `LONGEST_SENTENCE` words.
    """

    def __init__(self, method: str, models: Sequence[Any]) -> None:
        from thot.alignment import SymmetrizationHeuristic, SymmetrizedAlignmentModel

        self.method, self._models = method, models
        self._both = SymmetrizedAlignmentModel(*models)
        self._both.heuristic = SymmetrizationHeuristic.GROW_DIAG_FINAL_AND

    @classmethod
    def train(
        cls, source: Ragged, target: Ragged, settings: AlignSettings, threads: int = 1
    ) -> tuple[Aligner, Ragged]:
        """The aligner, and the links of the text that it learned from."""
        sides = _spelled(source), _spelled(target)
        if source.rows < _FEWEST_SAMPLED_PAIRS:
            settings = replace(settings, method="fast_align")
        # Each sampler has its own random numbers, but fast_align's threads add in any order.
        with _limited(threads if settings.method == "eflomal" else 1):
            direct = _train(sides[0], sides[1], settings, "aligning source to target")
            inverse = _train(sides[1], sides[0], settings, "aligning target to source")
        aligner = cls(settings.method, [direct, inverse])
        pairs = range(source.rows)
        return aligner, _links([_ends(aligner._both.get_training_alignment(n)) for n in pairs])

    def links(self, source: Ragged, target: Ragged, threads: int = 1) -> Ragged:
        """Links for new text. A pair's links don't depend on the other pairs."""
        sources, targets, found = _spelled(source), _spelled(target), list[Array]()
        with _limited(threads):
            for start in progress(range(0, source.rows, _BLOCK_PAIRS), "aligning"):
                block = slice(start, start + _BLOCK_PAIRS)
                found += map(_ends, self._both.get_best_alignments(sources[block], targets[block]))
        return _links(found)

    def write(self, folder: Path) -> None:
        for name, model in zip(_DIRECTIONS, self._models, strict=True):
            if not model.print(str(folder / name)):
                raise OSError(0, "the aligner could not be written", str(folder))
            # Thot also writes the training text and its links, which new text does not need.
            for ending in ("src", "trg", "srctrgc", "aligns"):
                (folder / f"{name}.{ending}").write_bytes(b"")

    @classmethod
    def read(cls, folder: Path, method: str) -> Aligner:
        models = [_new_model(method) for _ in _DIRECTIONS]
        for name, model in zip(_DIRECTIONS, models, strict=True):
            if not model.load(str(folder / name)):
                raise DamageError("its tables can't be read")
        return cls(method, models)


@contextmanager
def _limited(threads: int) -> Iterator[None]:
    """Limit Thot to `threads`, since it would otherwise use every core."""
    import thot  # noqa: F401  (its OpenMP library must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    with threadpool_limits(threads, "openmp"):
        yield


def _spelled(side: Ragged) -> list[list[str]]:
    """Thot gets the ids as its words, since it gives some spellings, such as NULL, a meaning."""
    ids, places = np.unique(side.values, return_inverse=True)
    words = Ragged(np.array(list(map(str, ids.tolist())), object)[places], side.offsets)
    return [words.row(row).tolist() for row in range(side.rows)]


def _ends(scored: tuple[float, Any]) -> Array:
    return np.argwhere(scored[1].to_numpy())


def _links(found: list[Array]) -> Ragged:
    pairs = np.repeat(np.arange(len(found)), list(map(len, found)))
    return sorted_links(pairs, np.concatenate([np.zeros((0, 2), np.int64), *found]), len(found))


def _new_model(method: str) -> Any:
    from thot.alignment import EflomalAlignmentModel, FastAlignModel

    return EflomalAlignmentModel() if method == "eflomal" else FastAlignModel()


def _train(
    source: list[list[str]], target: list[list[str]], settings: AlignSettings, what: str
) -> Any:
    model, iterations = _new_model(settings.method), _FAST_ALIGN_ITERATIONS
    if settings.method == "eflomal":
        model.seed, model.num_samplers = settings.seed, settings.samplers
        # Eflomal's own schedule, with the last stage halved: a second sampler gains more.
        sweeps = max(2, min(round(1250 / math.sqrt(len(source))), 40))
        model.set_iterations(sweeps, sweeps, 2 * sweeps)
        iterations = model.scheduled_iterations
    else:
        model.variational_bayes = True
    model.emit_training_alignments = True
    for pair in zip(source, target, strict=True):
        model.add_sentence_pair(*pair)
    model.start_training()
    for _ in progress(range(iterations), what):
        model.train()
    model.end_training()
    return model
