"""The public orientation classifier."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpbgpu.core.parallel.runtime import choose_runtime
from hpbgpu.model.description import Model
from hpbgpu.model.folder import naming_damage
from hpbgpu.reordering.classifier.aligned_text import Links, read_aligned
from hpbgpu.reordering.classifier.scoring import SpanScorer
from hpbgpu.reordering.classifier.sentences import Sentence, word_lists
from hpbgpu.reordering.classifier.spans import checked_spans
from hpbgpu.reordering.classifier.storage import open_classifier, save_classifier


class OrientationClassifier:
    """Gives the probability that a span is monotone (M), swapped (S) or discontinuous (D)
    towards its left and its right neighbour in the target.

    Make one with `train` or `load`; threads may share it. A sentence is a string of words between
    spaces, or a list of words. Positions count those words from 0.
    """

    def __init__(self, model: Model, device: str) -> None:
        self._model, self._scorer = model, SpanScorer(model, device)

    @classmethod
    def train(
        cls,
        source: str | PathLike[str] | Iterable[Sentence],
        target: str | PathLike[str] | Iterable[Sentence],
        links: str | PathLike[str] | Iterable[Links],
        *,
        kind: Literal["neural", "maxent"] = "neural",
        max_span: int = 10,
        device: str = "auto",
        encoding: str = "utf-8",
        **settings: Any,
    ) -> OrientationClassifier:
        """Learn from every consistent bispan of up to `max_span` source words.

        Each of the first three is a file's path, or a list with an entry for each sentence pair.
        A pair's links are a string such as `"0-1 1-0"`, or (source, target) positions.
        `settings` are those of the training section that `kind` names, as in `epochs=5`.
        Raises `HpbgpuError` for bad text, links or settings.
        """
        from hpbgpu.reordering.classifier.training import chosen_settings, train_classifier

        device = choose_runtime(device).gpu_if_any()
        chosen = chosen_settings(kind, max_span, settings)
        text = read_aligned(source, target, links, encoding)
        return cls(train_classifier(text, kind, int(max_span), chosen, device), device)

    @classmethod
    def load(
        cls,
        model: str | PathLike[str],
        *,
        kind: str | None = None,
        device: str = "auto",
        plugins: Collection[str] = (),
    ) -> OrientationClassifier:
        """Open a folder that `save` wrote, or take the classifier of a translation model.

        `kind` picks one where the model has several; otherwise it is the first. `plugins` names
        the classes of yours that the model may load.
        Raises `HpbgpuError` for a missing or damaged model, or one with no classifier.
        """
        folder, device = Path(model).expanduser(), choose_runtime(device).gpu_if_any()
        stored = open_classifier(folder, kind, plugins)
        with naming_damage(folder):
            return cls(stored, device)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the classifier alone. The folder must be new, empty, or an earlier classifier's."""
        save_classifier(self._model, Path(folder).expanduser())

    def probabilities(
        self,
        source: Iterable[Sentence],
        spans: ArrayLike,
        target: Iterable[Sentence] | None = None,
    ) -> NDArray[np.float32]:
        """(spans, 2, 3): towards the left and the right, the probabilities of M, S and D.

        A span is a row `(sentence, start, end)`, for `start` up to but not including `end`, as in
        a slice. With `target`, each row also has the start and the end of the span's translation.
        Raises `HpbgpuError` for a span that is empty or outside its sentence.
        """
        sides = [word_lists(source, "source")]
        if target is not None:
            sides.append(word_lists(target, "target"))
        return self._scorer.probabilities(sides, checked_spans(spans, sides))
