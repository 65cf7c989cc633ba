"""The stages that train an orientation model. Each adds its parts to the model."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.grammar.table import RuleTable
from hpbgpu.model.description import Model
from hpbgpu.reordering.orientation.gaps import RuleGaps
from hpbgpu.reordering.orientation.instances import Instances, extract_instances
from hpbgpu.reordering.orientation.tables import held_out_summary, large_frequencies
from hpbgpu.settings.features import ClassifierSettings
from hpbgpu.stages.run import Run

if TYPE_CHECKING:
    import torch

    from hpbgpu.reordering.network import OrientationNetwork
    from hpbgpu.reordering.orientation.training import Trainer


def _orientation_instances(run: Run, model: Model) -> Part:
    """The instances. The model also gets its gaps' labels."""
    settings, grammar = run.settings.orientation, model.parts["grammar"]
    longest, loose = run.settings.grammar.max_span, settings.bispans == "loose"

    def label(_: Path) -> Part:
        gaps = RuleGaps.of(grammar.record("table", RuleTable), settings, run.space)
        return Part.of(dataclasses.asdict(settings), **gaps._asdict())

    def extract(_: Path) -> Part:
        instances = extract_instances(run.bitext, longest, loose, run.space)
        left, right = instances.tight_counts(run.space)
        return Part.of(
            {"instances": len(instances.labels), "left": left, "right": right}, instances=instances
        )

    model.parts["gaps"] = run.stages.run("gaps", [grammar, settings], label)
    part = run.stages.run("instances", [run.aligned, longest, loose], extract)
    model.record["orientations"] = part.meta
    log.info("Tight bispans, M / S / D: left %s, right %s", part.meta["left"], part.meta["right"])
    return part


def add_frequencies(run: Run, model: Model) -> None:
    stored = _orientation_instances(run, model)

    def count(_: Path) -> Part:
        instances = stored.record("instances", Instances)
        meta = {"held_out": held_out_summary(instances, run.space)}
        return Part.of(meta, table=large_frequencies(instances, True, run.space))

    model.parts["relfreq"] = run.stages.run("relfreq", [stored], count)


def add_network(
    run: Run,
    model: Model,
    name: str,
    settings: ClassifierSettings,
    make: Callable[[], OrientationNetwork],
    code: str = "",
) -> None:
    """`code` is the source of a user's class, so that editing it trains the network again."""
    stored = _orientation_instances(run, model)
    blank_source = run.settings.orientation.context == "rule"

    def trainer(device: torch.device) -> Trainer:
        from hpbgpu.reordering.orientation.training import Trainer

        instances = stored.record("instances", Instances)
        return Trainer(make(), instances, settings, device, blank_source, run.space)

    inputs = [stored, run.words, settings, blank_source, code]
    model.parts[name] = part = run.network(name, inputs, settings.seed, trainer)
    losses = part.meta["held_out"]["loss"], part.meta["held_out_blanked"]["loss"]
    log.info("%s: held-out loss %.4f, and %.4f with target context blanked", name, *losses)
