"""Training the reordering models. Each adds its parts and its feature to a model."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.core.streaming.workspace import occurrences
from hpbgpu.grammar.extract import Extraction
from hpbgpu.grammar.table import SHAPE, RuleTable
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.reordering.lexicalised.huck_training import train_huck
from hpbgpu.reordering.lexicalised.path import train_path
from hpbgpu.reordering.lexicalised.rule import train_rule
from hpbgpu.reordering.orientation.instances import Instances, extract_instances
from hpbgpu.reordering.orientation.tables import (
    all_gap_labels,
    held_out_summary,
    large_frequencies,
    run_ends,
)
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.settings.features import ClassifierSettings
from hpbgpu.stages.run import Run
from hpbgpu.text.vocabulary import with_marks
from hpbgpu.training.systems.phrase import add_distance, add_msd

if TYPE_CHECKING:
    from hpbgpu.reordering.network import OrientationNetwork

_STARTING_WEIGHT = 0.04
_BAN = -10_000.0  # far worse than copying every word of the rule


def model_names(reordering: Any) -> list[str]:
    """The setting `reordering`, a name or a list of them, as a checked list."""
    names = [reordering] if isinstance(reordering, str) else list(reordering or [])
    for name in names:
        if name != "none" and name not in _TRAINERS:
            known = ", ".join(["none", *_TRAINERS])
            raise HpbgpuError(f"reordering={name} is not known. Use one or a list of: {known}.")
    return [name for name in dict.fromkeys(names) if name != "none"]


def check_reordering(settings: TrainSettings) -> None:
    """Refuse what would fail only after the long stages."""
    if "custom" in model_names(settings.reordering):
        from hpbgpu.reordering.orientation.plugins import network_class

        network_class(settings.custom.network)


def add_reordering(run: Run, model: Model) -> None:
    names = model_names(run.settings.reordering)
    if names and run.settings.system == "phrase" and run.settings.phrase.distance:
        names = list(dict.fromkeys([*names, "distance"]))
    for name in names:
        model.features += _TRAINERS[name](run, model)
        meta = model.parts[name].meta if name in model.parts else {}
        model.record.setdefault("reordering", {})[name] = meta


def _orientation_instances(run: Run, model: Model) -> Part:
    """The instances. The model also gets its gaps' labels."""
    settings, grammar = run.settings.orientation, model.parts["grammar"]
    longest, loose = run.settings.grammar.max_span, settings.bispans == "loose"

    def label(_: Path) -> Part:
        table = grammar.record("table", RuleTable)
        labels = all_gap_labels(table.shapes, settings.edges == "corners", run.space)
        ends = run_ends(table.runs, run.space)
        return Part.of(dataclasses.asdict(settings), labels=labels, run_ends=ends)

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


def _relfreq(run: Run, model: Model) -> list[FeatureSpec]:
    stored = _orientation_instances(run, model)

    def count(_: Path) -> Part:
        instances = stored.record("instances", Instances)
        meta = {"held_out": held_out_summary(instances, run.space)}
        return Part.of(meta, table=large_frequencies(instances, True, run.space))

    model.parts["relfreq"] = run.stages.run("relfreq", [stored], count)
    return [FeatureSpec("relfreq", "RelFreq", [_STARTING_WEIGHT / 2] * 6)]


def _maxent(run: Run, model: Model) -> list[FeatureSpec]:
    def make() -> OrientationNetwork:
        from hpbgpu.reordering.orientation.maxent_network import MaxentNetwork

        return MaxentNetwork(*run.words)

    _train_network(run, model, "maxent", run.settings.maxent, make)
    return [FeatureSpec("maxent", "MaxEnt", [_STARTING_WEIGHT] * 6)]


def _train_network(
    run: Run,
    model: Model,
    name: str,
    settings: ClassifierSettings,
    make: Callable[[], OrientationNetwork],
    code: str = "",
) -> None:
    stored, blank_source = (
        _orientation_instances(run, model),
        run.settings.orientation.context == "rule",
    )

    def train(scratch: Path) -> Part:
        import torch

        from hpbgpu.neural.fitting import repeatable
        from hpbgpu.neural.weights import arrays_of
        from hpbgpu.reordering.orientation.training import Trainer

        with repeatable(settings.seed):
            instances, device = (
                stored.record("instances", Instances),
                torch.device(run.runtime.device),
            )
            trainer = Trainer(make(), instances, settings, device, blank_source, run.space)
            curve = trainer.fit(scratch / "checkpoint.pt", run.processes)
            meta = {
                "curve": curve,
                "held_out": trainer.evaluate(False),
                "held_out_blanked": trainer.evaluate(True),
            }
        return Part(arrays_of(trainer.network), meta)

    model.parts[name] = part = run.stages.run(
        name, [stored, run.words, settings, blank_source, code], train
    )
    losses = part.meta["held_out"]["loss"], part.meta["held_out_blanked"]["loss"]
    log.info("%s: held-out loss %.4f, and %.4f with target context blanked", name, *losses)


def _neural(run: Run, model: Model) -> list[FeatureSpec]:
    settings = run.settings.neural

    def make() -> OrientationNetwork:
        from hpbgpu.neural.words import word_rows
        from hpbgpu.reordering.orientation.neural_network import NeuralNetwork

        source, target = (
            word_rows(with_marks(text).values, words, settings.classes)
            for text, words in zip(run.bitext, run.words, strict=False)
        )
        return NeuralNetwork(source, target, settings.embedding, settings.hidden, settings.dropout)

    _train_network(run, model, "neural", settings, make)
    return [FeatureSpec("neural", "Neural", [_STARTING_WEIGHT] * 6)]


def _custom(run: Run, model: Model) -> list[FeatureSpec]:
    from hpbgpu.reordering.orientation.plugins import TARGET, network_maker, source_code

    settings = run.settings.custom
    config = settings.network
    _train_network(
        run, model, "custom", settings, network_maker(config, run.words), source_code(config)
    )
    model.plugins = [config[TARGET]]
    return [FeatureSpec("custom", "Custom", [_STARTING_WEIGHT] * 6, {"network": dict(config)})]


def _lexicalised(run: Run, model: Model, name: str, train: Callable[[RuleTable], Part]) -> None:
    grammar = model.parts["grammar"]
    inputs = [run.aligned, grammar, run.settings.grammar]
    model.parts[name] = run.stages.run(
        name, inputs, lambda _: train(grammar.record("table", RuleTable))
    )


def _extraction(run: Run) -> Extraction:
    return Extraction.of(run.bitext, run.words[1], run.settings.grammar, run.space)


def _rule(run: Run, model: Model) -> list[FeatureSpec]:
    def train(rules: RuleTable) -> Part:
        return Part.of(table=train_rule(run.bitext, _extraction(run), rules, run.space))

    _lexicalised(run, model, "rule", train)
    return [FeatureSpec("rule", "Rule", [_STARTING_WEIGHT] * 6)]


def _huck(run: Run, model: Model) -> list[FeatureSpec]:
    def train(rules: RuleTable) -> Part:
        table, guesses = train_huck(run.bitext, _extraction(run), rules, run.space)
        return Part.of(table=table, guesses=guesses)

    _lexicalised(run, model, "huck", train)
    return [FeatureSpec("huck", "Huck", [_STARTING_WEIGHT / 2] * 6)]


def _path(run: Run, model: Model) -> list[FeatureSpec]:
    def train(rules: RuleTable) -> Part:
        table, usable = train_path(run.bitext, rules, run.settings.grammar.max_span, run.space)
        uses = occurrences(rules.targets[:, SHAPE], run.space, len(usable))
        kept = float(uses[usable].sum() / max(uses.sum(), 1))
        return Part.of({"rules_kept": kept}, table=table, usable=usable)

    _lexicalised(run, model, "path", train)
    return [
        FeatureSpec("path", "Path", [_STARTING_WEIGHT] * 6),
        FeatureSpec("path_banned", "PathBanned", [_BAN], tuned=False, printed=False),
    ]


def _span(run: Run, model: Model) -> list[FeatureSpec]:
    from hpbgpu.reordering.span.recipe import add_span

    return add_span(run, model)


_TRAINERS: dict[str, Callable[[Run, Model], list[FeatureSpec]]] = {
    "relfreq": _relfreq,
    "maxent": _maxent,
    "neural": _neural,
    "custom": _custom,
    "rule": _rule,
    "huck": _huck,
    "path": _path,
    "span": _span,
    "distance": add_distance,
    "msd": add_msd,
}
