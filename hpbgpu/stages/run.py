"""What the stages of one training run share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Ragged
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.parallel.torchrun import ProcessGroup
from hpbgpu.core.parts import Part
from hpbgpu.core.streaming.workspace import Workspace
from hpbgpu.corpus.preparing import TrainingData
from hpbgpu.model.kept_tables import KeptTables
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.stages.cache import Stages
from hpbgpu.stages.networks import faster_device, network_stage

if TYPE_CHECKING:
    import torch

    from hpbgpu.neural.fitting import Fitter


@dataclass
class Run:
    """A recipe that changes the corpus makes a new run, with `dataclasses.replace`."""

    settings: TrainSettings
    runtime: Runtime
    stages: Stages
    data: TrainingData
    aligned: Part = field(default_factory=Part)  # the bitext and its vocabularies, once aligned
    processes: ProcessGroup | None = None  # under torchrun
    aligner_text: tuple[Ragged, Ragged] | None = None  # what it reads in place of the words
    made_up: Sequence[Part] = ()  # more pairs for the Transformer, each part like `aligned`
    # What the phases before the search's have made for the model, which does not exist yet.
    parts: dict[str, Part] = field(default_factory=dict)
    record: dict[str, Any] = field(default_factory=dict)
    tables: KeptTables = field(default_factory=KeptTables)  # of the dev set, for every stage

    @property
    def space(self) -> Workspace:
        """The memory budget, the place for scratch files, and the workers with any cluster."""
        return self.stages.space

    @property
    def bitext(self) -> Bitext:
        return self.aligned.record("bitext", Bitext)

    @property
    def words(self) -> tuple[int, int]:
        """The sizes of the source and the target vocabulary."""
        return len(self.data.source_words), len(self.data.target_words)

    def network(
        self,
        name: str,
        inputs: Sequence[Any],
        seed: int,
        make_fitter: Callable[[torch.device], Fitter[Any]],
    ) -> Part:
        """A cached stage that seeds, builds and fits a network, with a checkpoint each epoch.

        The part is the fitter's, with the learning curve in `meta["curve"]`.
        """
        device = str(self.processes.device) if self.processes else self.runtime.device
        if self.runtime.undecided and not self.processes:
            device = faster_device(self.stages, name, inputs, make_fitter)

        def fit(checkpoint: Path) -> Part:
            import torch

            from hpbgpu.neural.fitting import repeatable

            self.tables.clear()  # a network may need all the memory
            with repeatable(seed, device):
                fitter = make_fitter(torch.device(device))
                curve = fitter.fit(checkpoint, self.processes)
                part = fitter.part()
            return Part(part.arrays, {"curve": curve, **part.meta})

        return network_stage(self.stages, name, inputs, device, fit)
