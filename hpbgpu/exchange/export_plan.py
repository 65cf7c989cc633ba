"""What Moses can run of a model, and what it can't."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.exchange.moses_reordering import ReorderingType
from hpbgpu.exchange.moses_rules import LOWEST_LOG
from hpbgpu.grammar.block_counts import BlockCounts
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.reordering.phrase.block_orientation import orientation_probabilities

INPUT = "input.txt"
_KENLM_ORDERS = range(2, 7)
_NO_LIMIT = -1


class Reordering(NamedTuple):
    kind: ReorderingType
    log_probs: Array  # (rules, kind.size)
    weights: list[float]


@dataclass
class Plan:
    """The model's features, sorted by how Moses can run them."""

    phrases: bool  # for its phrase-based decoder, and not its chart
    columns: list[int] = field(default_factory=list)
    column_weights: list[float] = field(default_factory=list)
    events: dict[str, float] = field(default_factory=lambda: defaultdict(float))  # weighted
    language_models: list[tuple[str, float]] = field(default_factory=list)  # part and weight
    reorderings: list[Reordering] = field(default_factory=list)
    distance: float = 0
    distortion_limit: int = _NO_LIMIT
    lattice: list[float] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)


def plan_export(model: Model) -> Plan:
    if "suffix_array" in model.parts:
        raise HpbgpuError(
            "This model finds its phrases in its training text as it translates, so it has no "
            "table to export. Train one with system=phrase, and export that."
        )
    plan = Plan(phrases=model.decoder == "stack")
    left_out = [spec.name for spec in model.features if not _add(plan, model, spec)]
    left_out += [spec.name for spec in model.rescoring.features] if model.rescoring else []
    if left_out:
        plan.losses.append(
            f"Moses can't run these features, so they are left out: {', '.join(left_out)}. "
            "The other weights were set with them, so tune again in Moses."
        )
    if "swaps" in model.parts:
        plan.distortion_limit = 0
        if model.parts["swaps"].arrays["allowed"].any():
            plan.losses.append(
                "Moses can't keep to swaps of neighbour blocks, so the system is monotone. "
                "A higher [distortion-limit] allows them, with every other order inside that limit."
            )
    elif not isinstance(model.search.distortion_limit, str):
        plan.distortion_limit = model.search.distortion_limit
    plan.losses += _input_losses(model)
    return plan


def _add(plan: Plan, model: Model, spec: FeatureSpec) -> bool:
    """Whether Moses has anything like this feature."""
    options, weight = spec.options, spec.weights[0]
    if spec.kind in ("table", "count", "sum"):
        if spec.kind != "count":
            plan.columns += options["columns"]
            plan.column_weights += spec.weights
        for event, amount in options.get("events", {}).items():
            plan.events[event] += weight * amount
        if "unknown_to" in options:
            plan.losses.append(f"Moses can't count {spec.name} for copied words, only for rules.")
    elif spec.kind == "block" and "counts" in options:
        plan.reorderings.append(_block_orientation(model, spec))
        plan.losses.append(
            f"Of {spec.name}, Moses runs p(L) and p(R) alone. It can't give neutral blocks their "
            "own weights, and takes a monotone first block for a right one."
        )
    elif spec.kind in ("lm", "block") and options["part"] != "classes":
        plan.language_models.append((options["part"], weight * options.get("scale", 1.0)))
        if (order := model.parts[options["part"]].meta["order"]) not in _KENLM_ORDERS:
            plan.losses.append(
                f"{spec.name} has order {order}. Moses's usual build loads orders 2 to 6."
            )
        if options.get("first_word"):
            plan.losses.append(
                f"{spec.name} scores each block's first word, and in Moses every word. "
                "Tune again in Moses, or train with block.lm=full."
            )
    elif spec.kind == "msd":
        kind = ReorderingType(options["orientation"], options["directions"])
        log_probs = model.parts[options["part"]].arrays["log_probs"]
        plan.reorderings.append(Reordering(kind, log_probs, spec.weights))
    elif spec.kind == "distance":
        plan.distance += weight
    elif spec.kind == "lattice":
        plan.lattice = spec.weights
    else:
        return False
    return True


def _block_orientation(model: Model, spec: FeatureSpec) -> Reordering:
    """Right is monotone and left is swap. A block that may not be swapped gets the lowest score."""
    counts = model.parts[spec.options["counts"]].record("counts", BlockCounts)
    left, right = orientation_probabilities(counts, spec.options["floor"])
    log_probs = np.log(np.column_stack([right, left, np.ones(len(left))]))
    log_probs[counts.left + counts.right == 0] = 0
    log_probs[~model.parts["swaps"].arrays["allowed"], 1] = LOWEST_LOG
    return Reordering(ReorderingType("phrase", "previous"), log_probs, spec.weights[:1] * 3)


def _input_losses(model: Model) -> list[str]:
    losses = []
    if "preorder" in model.parts:
        losses.append(
            "The tables are for reordered text, and Moses can't reorder it. Export with input= to "
            f"get a text's best order in {INPUT}, or give Moses the output of hpbgpu reorder."
        )
    if "text" in model.parts and (mode := model.parts["text"].meta["mode"]) != "tokenized":
        losses.append(
            f"Moses can't run text={mode}: it reads and writes the model's own tokens. "
            f"Export with input= to get a text's tokens in {INPUT}."
        )
    if model.processor().keeps_tokens:
        losses.append(
            "Placeholders and addresses are tokens such as ⟦%s⟧, and tags are left out. Moses "
            "does not put them back, and may use rules that lose one or lose a bracket."
        )
    if "subwords" in model.parts:
        losses.append(
            "The tables are for text whose rare words are split, and Moses can't split them. "
            f"Export with input= to get a text's pieces in {INPUT}."
        )
    if model.copy_all:
        losses.append("Moses copies only words with no rule; this model may copy any word.")
    return losses
