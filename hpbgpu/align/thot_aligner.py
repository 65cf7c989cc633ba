"""`align.method=fast_align`, by Thot. It also runs the eflomal aligners of format 1."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpbgpu.align.links import sorted_links
from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import DamageError
from hpbgpu.core.progress import progress

DIRECTIONS = ("direct", "inverse")
_ITERATIONS = 5
_BLOCK_PAIRS = 1000


class ThotAligner:
    """A trained model for each direction. Thot leaves out pairs past 1024 words, silently."""

    def __init__(self, method: str, models: Sequence[Any]) -> None:
        from thot.alignment import SymmetrizationHeuristic, SymmetrizedAlignmentModel

        self.method, self._models = method, models
        self._both = SymmetrizedAlignmentModel(*models)
        self._both.heuristic = SymmetrizationHeuristic.GROW_DIAG_FINAL_AND

    @classmethod
    def train(cls, source: Ragged, target: Ragged) -> tuple[ThotAligner, Ragged]:
        """The aligner, and the links of the text that it learned from."""
        sides = _spelled(source), _spelled(target)
        with _limited(1):  # its threads would add in any order
            direct = _train(sides[0], sides[1], "aligning source to target")
            inverse = _train(sides[1], sides[0], "aligning target to source")
        aligner = cls("fast_align", [direct, inverse])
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
        for name, model in zip(DIRECTIONS, self._models, strict=True):
            if not model.print(str(folder / name)):
                raise OSError(0, "the aligner could not be written", str(folder))
            # Thot also writes the training text and its links, which new text does not need.
            for ending in ("src", "trg", "srctrgc", "aligns"):
                (folder / f"{name}.{ending}").write_bytes(b"")

    @classmethod
    def read(cls, folder: Path, method: str) -> ThotAligner:
        models = [_new_model(method) for _ in DIRECTIONS]
        for name, model in zip(DIRECTIONS, models, strict=True):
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


def _train(source: list[list[str]], target: list[list[str]], what: str) -> Any:
    model = _new_model("fast_align")
    model.variational_bayes = model.emit_training_alignments = True
    for pair in zip(source, target, strict=True):
        model.add_sentence_pair(*pair)
    model.start_training()
    for _ in progress(range(_ITERATIONS), what):
        model.train()
    model.end_training()
    return model
