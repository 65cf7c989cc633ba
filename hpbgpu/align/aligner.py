"""Word alignment with Thot: both directions, joined by grow-diag-final-and."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpbgpu.align.links import sorted_links
from hpbgpu.align.settings import AlignSettings
from hpbgpu.core.arrays import Ragged
from hpbgpu.core.progress import progress

_FAST_ALIGN_ITERATIONS = 5


def align(source: Ragged, target: Ragged, settings: AlignSettings) -> Ragged:
    """Links for sentences of word ids, none of them empty."""
    from thot.alignment import SymmetrizationHeuristic, SymmetrizedAlignmentModel

    # Thot gets the ids as its words, since it gives some spellings, such as NULL, a meaning.
    sides = [
        [list(map(str, side.row(row).tolist())) for row in range(side.rows)]
        for side in (source, target)
    ]
    direct = _train(sides[0], sides[1], settings, "aligning source to target")
    inverse = _train(sides[1], sides[0], settings, "aligning target to source")
    both = SymmetrizedAlignmentModel(direct, inverse)
    both.heuristic = SymmetrizationHeuristic.GROW_DIAG_FINAL_AND
    found = [
        np.argwhere(both.get_training_alignment(pair)[1].to_numpy()) for pair in range(source.rows)
    ]
    pairs = np.repeat(np.arange(source.rows), list(map(len, found)))
    return sorted_links(pairs, np.concatenate(found), source.rows)


def _train(
    source: list[list[str]], target: list[list[str]], settings: AlignSettings, what: str
) -> Any:
    from thot.alignment import EflomalAlignmentModel, FastAlignModel

    model: Any
    if settings.method == "eflomal":
        model = EflomalAlignmentModel()
        model.seed, model.num_samplers, model.deterministic = settings.seed, settings.samplers, True
    else:
        model = FastAlignModel()
        model.variational_bayes = True
    model.emit_training_alignments = True
    for pair in zip(source, target, strict=True):
        model.add_sentence_pair(*pair)
    model.start_training()
    iterations = (
        model.scheduled_iterations if settings.method == "eflomal" else _FAST_ALIGN_ITERATIONS
    )
    for _ in progress(range(iterations), what):
        model.train()
    model.end_training()
    return model
