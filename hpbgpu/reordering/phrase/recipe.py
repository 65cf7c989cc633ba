"""The recipes of the features that only the stack decoder has."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpbgpu.core.arrays import check_array, require
from hpbgpu.core.parts import Part
from hpbgpu.features.ngram.first_word import FirstWord, first_word_fragments
from hpbgpu.features.ngram.language_model import LanguageModel
from hpbgpu.grammar.block_counts import BlockCounts
from hpbgpu.grammar.table import RuleTable
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.loader import Loader
from hpbgpu.reordering.phrase.block_orientation import BlockOrientation
from hpbgpu.reordering.phrase.distance import ArcScores, Distance
from hpbgpu.reordering.phrase.msd import DIRECTIONS, ORIENTATIONS, Msd
from hpbgpu.search.contract import Feature
from hpbgpu.stages.recipe import Recipe
from hpbgpu.text.vocabulary import Vocabulary

if TYPE_CHECKING:
    from hpbgpu.stages.run import Run

_DISTANCE_WEIGHT, _MSD_WEIGHT = 0.03, 0.07


class DistanceRecipe(Recipe):
    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        return [FeatureSpec("distance", "Distortion", [_DISTANCE_WEIGHT])]

    def load(self, loader: Loader, spec: FeatureSpec) -> Feature:
        return Distance(spec.name)


class LatticeRecipe(Recipe):
    """The scores on a lattice's arcs, with a weight each."""

    def load(self, loader: Loader, spec: FeatureSpec) -> Feature:
        return ArcScores(spec.name, max(len(spec.weights), 1))


class MsdRecipe(Recipe):
    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        from hpbgpu.core.streaming.workspace import Column
        from hpbgpu.grammar.extract import Extraction
        from hpbgpu.reordering.phrase.msd_training import train_msd
        from hpbgpu.stages.grammar import phrase_pairs

        settings, grammar = run.settings.msd, model.parts["grammar"]
        pairs, columns = phrase_pairs(run.settings), DIRECTIONS[settings.directions]
        size = columns.stop - columns.start

        def count(_: Path) -> Part:
            workspace, table = run.space, grammar.record("table", RuleTable)
            extraction = Extraction.of(run.bitext, run.words[1], pairs, workspace)
            every = train_msd(run.bitext, extraction, table, settings.orientation, workspace)
            wanted = Column(workspace, np.float32, size)
            for block in workspace.blocks(len(every), 64):
                wanted.append(every[block, columns])
            return Part.of(log_probs=wanted.finish())

        model.parts["msd"] = run.stages.run("msd", [run.aligned, grammar, pairs, settings], count)
        options = {"orientation": settings.orientation, "directions": settings.directions}
        return [FeatureSpec("msd", "Msd", [_MSD_WEIGHT] * size, {"part": "msd", **options})]

    def load(self, loader: Loader, spec: FeatureSpec) -> Feature:
        orientation, directions = spec.options["orientation"], spec.options["directions"]
        known = orientation in ORIENTATIONS and directions in DIRECTIONS
        require(known, f"{spec.name} has an unknown orientation or direction")
        log_probs = loader.parts[spec.options["part"]].arrays["log_probs"]
        feature = Msd(spec.name, log_probs, orientation, directions)
        if loader.check:
            shape = len(loader.table.targets), feature.size
            check_array("orientation probabilities", log_probs, np.float32, shape)
        return feature


class BlockRecipe(Recipe):
    """The features of `system=block`. With the option "counts" it is the orientation model.
    Without, it is the language model that scores first words."""

    def load(self, loader: Loader, spec: FeatureSpec) -> Feature:
        require(loader.decoder == "stack", f"{spec.name} needs the stack decoder")
        lm = self._language_model(loader, spec)
        if "counts" not in spec.options:
            return lm
        counts = loader.parts[spec.options["counts"]].record("counts", BlockCounts)
        floor = float(spec.options["floor"])
        if loader.check:
            counts.check(len(loader.table.targets))
            require(0 < floor <= 1, f"the floor of {spec.name} is out of range")
        return BlockOrientation(spec.name, loader.table.scores[:, 0], counts, floor, lm)

    def _language_model(self, loader: Loader, spec: FeatureSpec) -> Feature:
        name = spec.options["part"]
        whole = loader.feature(FeatureSpec("lm", spec.name, [], {"part": name}))
        if not spec.options["first_word"]:
            return whole
        assert isinstance(whole, LanguageModel)
        words = Vocabulary.from_array(loader.parts[name].arrays["words"])
        firsts = first_word_fragments(
            loader.table.runs, loader.parts[f"{name}_runs"].arrays["pieces"]
        )
        return FirstWord(whole, LanguageModel(spec.name, whole.table, words, lambda _: firsts))


DISTANCE, LATTICE, MSD, BLOCK = DistanceRecipe(), LatticeRecipe(), MsdRecipe(), BlockRecipe()
