"""Training the extras that are features of the search."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from hpbgpu.core.arrays import Ragged
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.lm.compiling import compile_table
from hpbgpu.lm.estimate import estimate
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.tables import runs_part
from hpbgpu.neural.word_classes import exchanged, word_classes
from hpbgpu.stages.run import Run
from hpbgpu.text.vocabulary import RESERVED, with_marks

_CLASSES, _CLASS_ORDER = 200, 6
# Starting weights beside the joint model, which takes over much of the others' work. They are
# near the mean of the tuned ones on three language pairs.
_BESIDE_JOINT = {
    "Translation": [0.10, 0.04, 0.11, -0.04],
    "LM": [0.10],
    "RulePenalty": [-0.05],
    "Glue": [0.02],
    "Rarity": [0.05, 0.03, -0.01],
}
_WORD_REWARD = 0.115  # for each natural log that the joint model charges for a held-out word


def add_extras(run: Run, model: Model) -> None:
    extras = run.settings.extras
    if "counts" in extras:
        model.features.append(FeatureSpec("rarity", "Rarity", [0.0, 0.0, 0.0]))
    if "classes" in extras:
        _add_class_model(run, model)
    if "joint" in extras:
        _add_joint(run, model)


def _add_class_model(run: Run, model: Model) -> None:
    """It is an ordinary language model, in which the words of one class are the same piece."""
    text, words, grammar = run.bitext.target, run.data.target_words, model.parts["grammar"]

    def train(_: Path) -> Part:
        marked = with_marks(text).values
        classes = exchanged(marked, word_classes(marked, len(words), _CLASSES))
        as_classes = Ragged(classes.astype(np.int32)[text.values], text.offsets)
        ngrams = estimate(as_classes, RESERVED + _CLASSES, _CLASS_ORDER, run.space, quiet=True)
        table = compile_table(ngrams, run.space)
        table = table._replace(words=table.words[classes])
        return Part.of({"order": _CLASS_ORDER}, table=table, words=words.to_array())

    inputs = [Part.of(text=text, words=words.to_array()), _CLASSES, _CLASS_ORDER]
    model.parts["classes"] = lm = run.stages.run("classes", inputs, train)
    model.parts["classes_runs"] = run.stages.run(
        "classes_runs", [grammar, lm], lambda _: runs_part(grammar, lm, run.space)
    )
    model.features.append(FeatureSpec("lm", "ClassLM", [0.07], {"part": "classes"}))


def _add_joint(run: Run, model: Model) -> None:
    settings = run.settings.joint

    def train(scratch: Path) -> Part:
        import torch

        from hpbgpu.features.joint.training import JointTrainer
        from hpbgpu.neural.fitting import repeatable

        with repeatable(settings.seed):
            trainer = JointTrainer(
                run.bitext, run.words, settings, torch.device(run.runtime.device)
            )
            curve = trainer.fit(scratch / "checkpoint.pt", run.processes)
            meta = {"curve": curve, "normalising_error": trainer.normalising_error()}
            return Part.of(meta, layers=trainer.network.layers())

    model.parts["joint"] = part = run.stages.run("joint", [run.aligned, settings], train)
    log.info("joint: the mean size of ln Z is %.2f", part.meta["normalising_error"])
    model.record["joint"] = part.meta
    loss = min(epoch["held_out"] for epoch in part.meta["curve"])
    starting = _BESIDE_JOINT | {"WordPenalty": [-_WORD_REWARD * loss]}
    for spec in model.features:
        spec.weights = list(starting.get(spec.name, spec.weights))
    model.features.append(FeatureSpec("joint", "Joint", [0.12]))
