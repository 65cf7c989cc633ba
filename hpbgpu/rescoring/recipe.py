"""The recipes of the second pass. Starting weights stand beside search weights that sum to 1."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hpbgpu.core.arrays import check_array, require
from hpbgpu.core.parts import Part
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.loader import Loader
from hpbgpu.rescoring.consensus import Consensus
from hpbgpu.rescoring.memory import MOST_TOKENS, Index, Memory
from hpbgpu.search.protocols import Rescorer
from hpbgpu.stages.recipe import Needs, Recipe, Sizes, word_class_needs
from hpbgpu.text.processors import load_processor
from hpbgpu.text.vocabulary import with_marks
from hpbgpu.tune.spelling import Speller

if TYPE_CHECKING:
    import torch

    from hpbgpu.rescoring.training import SequenceTrainer
    from hpbgpu.settings.commands import TrainSettings
    from hpbgpu.stages.run import Run

_INDEX_BYTES = 130  # for each source token, while the memory is indexed
# A word passes about so many square matrices of the network's size, and rows of its softmax.
_SQUARES, _SOFTMAX_ROWS = 28, 1000


@dataclass
class SequenceRecipe(Recipe):
    direction: str
    weight: float

    def needs(self, settings: TrainSettings, sizes: Sizes) -> Needs:
        needs, own = word_class_needs(sizes.tokens[1], max(sizes.vocabulary)), settings.sequence
        weights = own.hidden * (_SQUARES * own.hidden + _SOFTMAX_ROWS)
        return needs._replace(operations=6 * weights * sizes.tokens[1] * own.epochs)

    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        name, settings = self.direction, run.settings.sequence

        def trainer(device: torch.device) -> SequenceTrainer:
            from hpbgpu.neural.words import ranked_rows
            from hpbgpu.rescoring.network import SequenceNetwork
            from hpbgpu.rescoring.training import SequenceTrainer

            source, target = (
                ranked_rows(with_marks(text).values, words, settings.classes)
                for text, words in zip(run.bitext, run.words, strict=False)
            )
            sides = (target, source) if name == "inverse" else (source, target)
            network = SequenceNetwork(*sides, settings.hidden, settings.dropout)
            return SequenceTrainer(network, run.bitext, name, settings, device)

        model.parts[name] = run.network(name, [run.aligned, settings], settings.seed, trainer)
        model.record.setdefault("sequence", {})[name] = model.parts[name].meta
        return [FeatureSpec(name, name.title(), [self.weight])]

    def load_rescorer(self, loader: Loader, spec: FeatureSpec, earlier: int) -> Rescorer:
        from hpbgpu.rescoring.scoring import SequenceModel, SequenceRescorer

        network = SequenceModel(self.direction, loader.parts[self.direction].arrays, loader.words)
        return SequenceRescorer(network, loader.source, len(loader.target))


class MemoryRecipe(Recipe):
    def needs(self, settings: TrainSettings, sizes: Sizes) -> Needs:
        return Needs(_INDEX_BYTES * min(sizes.tokens[0], MOST_TOKENS))

    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        model.parts["memory"] = run.stages.run(
            "memory", [run.aligned, "narrow"], lambda _: Part.of(index=Index.of(*run.bitext[:2]))
        )
        return [FeatureSpec("memory", "Memory", [0.1])]

    def load_rescorer(self, loader: Loader, spec: FeatureSpec, earlier: int) -> Rescorer:
        index = loader.parts["memory"].record("index", Index)
        if loader.check:
            index.check()
        return Memory(index, loader.source)


class ConsensusRecipe(Recipe):
    """`mbr`. The starting weights of the values before it give each list's posterior."""

    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        options: dict[str, Any] = {"posterior": model.final_weights()}
        if (metric := run.settings.tuning.metric) != "bleu":
            options["metric"] = metric
        return [FeatureSpec("mbr", "Consensus", [0.4], options)]

    def load_rescorer(self, loader: Loader, spec: FeatureSpec, earlier: int) -> Rescorer:
        weights = np.array(spec.options["posterior"], np.float64)
        check_array("the posterior's weights", weights, np.float64, (earlier,))
        if (metric := spec.options.get("metric", "bleu")) == "bleu":
            return Consensus(weights)
        require(metric == "chrf", f"{spec.name} names no known metric")
        text = load_processor(loader.parts.get("text"))
        return Consensus(weights, Speller(text, loader.target.words))


FORWARD = SequenceRecipe("forward", 0.4)
BACKWARD = SequenceRecipe("backward", 0.3)
INVERSE = SequenceRecipe("inverse", 0.3)
MEMORY, CONSENSUS = MemoryRecipe(), ConsensusRecipe()
