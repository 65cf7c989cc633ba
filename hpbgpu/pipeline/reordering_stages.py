"""Training the reordering models. Each adds its parts and its feature to a model."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.grammar.table import RuleTable
from hpbgpu.pipeline.model import FeatureSpec, Model
from hpbgpu.pipeline.run import Run
from hpbgpu.reordering.instances import Instances, extract_instances, summarise
from hpbgpu.reordering.labels import gap_labels
from hpbgpu.reordering.relfreq import count_frequencies
from hpbgpu.reordering.settings import ClassifierSettings

if TYPE_CHECKING:
    from hpbgpu.reordering.network import OrientationNetwork

_STARTING_WEIGHT = 0.04


def model_names(reordering: Any) -> list[str]:
    """The setting `reordering`, a name or a list of them, as a checked list."""
    names = [reordering] if isinstance(reordering, str) else list(reordering or [])
    for name in names:
        if name != "none" and name not in _TRAINERS:
            known = ", ".join(["none", *_TRAINERS])
            raise HpbgpuError(f"reordering={name} is not known. Use one or a list of: {known}.")
    return [name for name in dict.fromkeys(names) if name != "none"]


def add_reordering(run: Run, model: Model) -> None:
    for name in model_names(run.settings.reordering):
        model.features.append(_TRAINERS[name](run, model))
        model.record.setdefault("reordering", {})[name] = model.parts[name].meta


def _orientation_instances(run: Run, model: Model) -> Part:
    """The instances. The model also gets its gaps' labels."""
    settings, grammar = run.settings.orientation, model.parts["grammar"]
    longest, loose = run.settings.grammar.max_span, settings.bispans == "loose"

    def label(_: Path) -> Part:
        table = grammar.record("table", RuleTable)
        labels = gap_labels(table.shapes, settings.edges == "corners")
        run_ends = np.stack([table.runs.first_symbols(), table.runs.symbol], 1)
        return Part.of(dataclasses.asdict(settings), labels=labels, run_ends=run_ends)

    def extract(_: Path) -> Part:
        instances = extract_instances(run.bitext, longest, loose)
        left, right = (
            np.bincount(side, minlength=3).tolist() for side in instances.labels[instances.tight].T
        )
        return Part.of(
            {"instances": len(instances.labels), "left": left, "right": right}, instances=instances
        )

    model.parts["gaps"] = run.stages.run("gaps", [grammar, settings], label)
    part = run.stages.run("instances", [run.aligned, longest, loose], extract)
    model.record["orientations"] = part.meta
    log.info("Tight bispans, M / S / D: left %s, right %s", part.meta["left"], part.meta["right"])
    return part


def _relfreq(run: Run, model: Model) -> FeatureSpec:
    stored = _orientation_instances(run, model)

    def count(_: Path) -> Part:
        instances = stored.record("instances", Instances)
        held_out = np.repeat(instances.held_out(), instances.blocks.lengths)
        tested = np.flatnonzero(held_out & instances.tight)
        log_probs = count_frequencies(instances, np.flatnonzero(~held_out)).look_up(
            *instances.words(tested)
        )
        summary = summarise(log_probs.reshape(-1, 2, 3), instances.labels[tested])
        return Part.of(
            {"held_out": summary}, table=count_frequencies(instances, np.arange(len(held_out)))
        )

    model.parts["relfreq"] = run.stages.run("relfreq", [stored], count)
    return FeatureSpec("relfreq", "RelFreq", [_STARTING_WEIGHT / 2] * 6)


def _maxent(run: Run, model: Model) -> FeatureSpec:
    def make() -> OrientationNetwork:
        from hpbgpu.reordering.maxent_network import MaxentNetwork

        return MaxentNetwork(*run.words)

    _train_network(run, model, "maxent", run.settings.maxent, make)
    return FeatureSpec("maxent", "MaxEnt", [_STARTING_WEIGHT] * 6)


def _train_network(
    run: Run,
    model: Model,
    name: str,
    settings: ClassifierSettings,
    make: Callable[[], OrientationNetwork],
) -> None:
    stored, blank_source = (
        _orientation_instances(run, model),
        run.settings.orientation.context == "rule",
    )

    def train(scratch: Path) -> Part:
        import torch

        from hpbgpu.core.transfer import torch_threads
        from hpbgpu.reordering.training import Trainer

        # One thread, so that sums are taken in the same order on every machine.
        with torch_threads(1), torch.random.fork_rng(devices=[]):
            torch.manual_seed(settings.seed)
            instances, device = (
                stored.record("instances", Instances),
                torch.device(run.runtime.device),
            )
            trainer = Trainer(make(), instances, settings, device, blank_source)
            curve = trainer.fit(scratch / "checkpoint.pt")
            meta = {
                "curve": curve,
                "held_out": trainer.evaluate(False),
                "held_out_blanked": trainer.evaluate(True),
            }
        arrays: dict[str, Array] = {
            key: value.cpu().numpy() for key, value in trainer.network.state_dict().items()
        }
        return Part(arrays, meta)

    model.parts[name] = part = run.stages.run(
        name, [stored, run.words, settings, blank_source], train
    )
    losses = part.meta["held_out"]["loss"], part.meta["held_out_blanked"]["loss"]
    log.info("%s: held-out loss %.4f, and %.4f with target context blanked", name, *losses)


_TRAINERS: dict[str, Callable[[Run, Model], FeatureSpec]] = {"relfreq": _relfreq, "maxent": _maxent}
