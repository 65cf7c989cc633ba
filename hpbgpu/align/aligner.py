"""Word alignment: a model in each direction, joined by grow-diag-final-and.

Sentences must have from 1 to `LONGEST_SENTENCE` words.
"""

from __future__ import annotations

import sys
from pathlib import Path
from typing import NamedTuple

from hpbgpu.align.sampling import Learnt, infer, learn
from hpbgpu.align.symmetrising import symmetrised
from hpbgpu.align.thot_aligner import DIRECTIONS, ThotAligner
from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import DamageError
from hpbgpu.core.parallel.child import in_child_process
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.core.parts import Part
from hpbgpu.settings.tables import AlignSettings

_FEWEST_SAMPLED_PAIRS = 10  # on fewer, sampling gives poor links, or none
# On macOS, the wheels of Thot and PyTorch each bring an OpenMP runtime, and a process that starts
# both is commonly aborted.
_APART_FROM_TORCH = sys.platform == "darwin"


class SampledAligner(NamedTuple):
    direct: Learnt
    inverse: Learnt

    @property
    def method(self) -> str:
        return "sampled"

    def links(self, source: Ragged, target: Ragged, threads: int = 1) -> Ragged:
        """Links for new text. A pair's links don't depend on the other pairs."""
        tasks = (self.direct, source, target), (self.inverse, target, source)
        return _joined(source, target, *Workers(threads).stream(lambda task: infer(*task), tasks))

    def write(self, folder: Path) -> None:
        Part.of(**self._asdict()).save(folder)


Aligner = SampledAligner | ThotAligner


def align(source: Ragged, target: Ragged, settings: AlignSettings, threads: int = 1) -> Ragged:
    """Learn word links for sentences of word ids. The result does not depend on `threads`."""
    if _APART_FROM_TORCH and not is_sampled(settings, source.rows):
        return in_child_process("aligning", _trained_links, source, target, settings, threads)
    return _trained_links(source, target, settings, threads)


def is_sampled(settings: AlignSettings, pairs: int) -> bool:
    return settings.method == "eflomal" and pairs >= _FEWEST_SAMPLED_PAIRS


def trained(
    source: Ragged, target: Ragged, settings: AlignSettings, threads: int = 1
) -> tuple[Aligner, Ragged]:
    """The aligner, and the links of the text that it learned from."""
    if not is_sampled(settings, source.rows):
        return ThotAligner.train(source, target)
    tasks = [
        (source, target, settings.samplers, settings.seed, "aligning source to target"),
        (target, source, settings.samplers, settings.seed, "aligning target to source"),
    ]
    direct, inverse = Workers(threads).stream(lambda task: learn(*task), tasks)
    return SampledAligner(direct[0], inverse[0]), _joined(source, target, direct[1], inverse[1])


def read_aligner(folder: Path, method: str) -> Aligner:
    """What an aligner's `write` left in the folder."""
    if method != "sampled":
        return ThotAligner.read(folder, method)
    part = Part.open(folder)
    try:
        aligner = SampledAligner(*(part.record(name, Learnt) for name in DIRECTIONS))
    except KeyError as error:
        raise DamageError(f"it lacks {error}") from None
    for learnt in aligner:
        learnt.check()
    return aligner


def _trained_links(source: Ragged, target: Ragged, settings: AlignSettings, threads: int) -> Ragged:
    return trained(source, target, settings, threads)[1]


def _joined(source: Ragged, target: Ragged, direct: Array, inverse: Array) -> Ragged:
    return symmetrised(Ragged(inverse, source.offsets), Ragged(direct, target.offsets))
