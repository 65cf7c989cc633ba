"""What the stages of one training run share."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.align.links import Bitext
from hpbgpu.core.devices import Runtime
from hpbgpu.core.parts import Part
from hpbgpu.core.space import Space
from hpbgpu.core.team import Team
from hpbgpu.pipeline.data import TrainingData
from hpbgpu.pipeline.settings import TrainSettings
from hpbgpu.pipeline.stages import Stages


@dataclass
class Run:
    settings: TrainSettings
    runtime: Runtime
    stages: Stages
    data: TrainingData
    aligned: Part  # the bitext and its vocabularies
    team: Team | None = None  # under torchrun

    @property
    def space(self) -> Space:
        """The memory budget, the place for scratch files, and the workers with any cluster."""
        return self.stages.space

    @property
    def bitext(self) -> Bitext:
        return self.aligned.record("bitext", Bitext)

    @property
    def words(self) -> tuple[int, int]:
        return len(self.data.source_words), len(self.data.target_words)
