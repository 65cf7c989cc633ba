"""`system=phrase`, and the reordering models that only it has."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from hpbgpu.core.parts import Part
from hpbgpu.core.streaming.workspace import Column
from hpbgpu.grammar.extract import Extraction
from hpbgpu.grammar.table import RuleTable
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.reordering.phrase.msd import DIRECTIONS
from hpbgpu.reordering.phrase.msd_training import train_msd
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.stages.grammar import phrase_pairs, table_model
from hpbgpu.stages.run import Run
from hpbgpu.training.systems.hiero import plain_features

_DISTANCE_WEIGHT, _MSD_WEIGHT = 0.03, 0.07


def check(settings: TrainSettings) -> None:
    """Every setting fits this system."""


def plain_model(run: Run, lm: Part) -> Model:
    features = [spec for spec in plain_features() if spec.name != "Glue"]
    return replace(table_model(run, lm, phrase_pairs(run.settings), features), decoder="stack")


def add_distance(run: Run, model: Model) -> list[FeatureSpec]:
    return [FeatureSpec("distance", "Distortion", [_DISTANCE_WEIGHT])]


def add_msd(run: Run, model: Model) -> list[FeatureSpec]:
    settings, grammar, pairs = run.settings.msd, model.parts["grammar"], phrase_pairs(run.settings)
    columns = DIRECTIONS[settings.directions]

    def train(_: Path) -> Part:
        space, table = run.space, grammar.record("table", RuleTable)
        extraction = Extraction.of(run.bitext, run.words[1], pairs, space)
        every = train_msd(run.bitext, extraction, table, settings.orientation, space)
        wanted = Column(space, np.float32, columns.stop - columns.start)
        for block in space.blocks(len(every), 64):
            wanted.append(every[block, columns])
        return Part.of(log_probs=wanted.finish())

    model.parts["msd"] = run.stages.run("msd", [run.aligned, grammar, pairs, settings], train)
    options = {
        "part": "msd",
        "orientation": settings.orientation,
        "directions": settings.directions,
    }
    return [FeatureSpec("msd", "Msd", [_MSD_WEIGHT] * (columns.stop - columns.start), options)]
