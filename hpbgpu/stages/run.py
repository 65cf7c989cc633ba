"""What the stages of one training run share."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.align.links import Bitext
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.parallel.torchrun import ProcessGroup
from hpbgpu.core.parts import Part
from hpbgpu.core.streaming.workspace import Workspace
from hpbgpu.corpus.preparing import TrainingData
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.stages.cache import Stages


@dataclass
class Run:
    settings: TrainSettings
    runtime: Runtime
    stages: Stages
    data: TrainingData
    aligned: Part  # the bitext and its vocabularies
    processes: ProcessGroup | None = None  # under torchrun

    @property
    def space(self) -> Workspace:
        """The memory budget, the place for scratch files, and the workers with any cluster."""
        return self.stages.space

    @property
    def bitext(self) -> Bitext:
        return self.aligned.record("bitext", Bitext)

    @property
    def words(self) -> tuple[int, int]:
        return len(self.data.source_words), len(self.data.target_words)
