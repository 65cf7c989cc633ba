"""From a model's folder to the system that decodes: each feature is built by its recipe."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpbgpu.catalog import CHART, method_of_kind
from hpbgpu.core.arrays import Array, check_array, require
from hpbgpu.core.errors import DamageError
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.parts import Part, digest
from hpbgpu.model.checked import check_once
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.folder import naming_damage, open_model, read_manifest
from hpbgpu.model.loader import Loader
from hpbgpu.search.contract import Feature
from hpbgpu.search.keeping import Keeping
from hpbgpu.search.protocols import SourceStep
from hpbgpu.search.second_pass import SecondPass
from hpbgpu.search.stack.contract import StackFeature
from hpbgpu.search.system import System

if TYPE_CHECKING:
    from hpbgpu.preorder.reorderer import Reorderer


def load_model(folder: Path, plugins: Collection[str] = ()) -> tuple[Model, System]:
    manifest = read_manifest(folder)
    try:
        return load_manifest(folder, manifest, plugins)
    except (DamageError, FileNotFoundError):
        if read_manifest(folder) == manifest:
            raise
    return load_model(folder, plugins)  # a run replaced the model while it was being read


def load_manifest(
    folder: Path, manifest: dict[str, Any], plugins: Collection[str]
) -> tuple[Model, System]:
    """The model that this manifest describes, from the parts in the folder."""
    with naming_damage(folder):
        model, checked = open_model(folder, manifest, plugins), list[System]()
        files = [path for part in model.parts.values() for path in part.files()]
        kinds = [(spec.kind, spec.options) for spec in model.features]
        structure = digest([manifest["parts"], kinds, model.decoder])
        check_once(structure, files, lambda: checked.append(build_system(model, check=True)))
        return model, checked[0] if checked else build_system(model)


def build_system(model: Model, check: bool = False) -> System:
    """With `check`, first make sure that no array can lead a kernel out of bounds."""
    loader = Loader(model, check, _build_feature)
    features = list(map(loader.feature, model.features))
    require(bool(features), "it has no features")
    for feature, spec in zip(features, model.features, strict=True):
        require(feature.size == len(spec.weights), f"{spec.name} has the wrong number of weights")
    weights = _vector("weights", [weight for spec in model.features for weight in spec.weights])
    system = System(loader.source, loader.target, loader.table, features, weights, model.copy_all)
    if "swaps" in model.parts:
        swappable = model.parts["swaps"].arrays["allowed"]
        check_array("swaps", swappable, np.bool_, (len(loader.table.targets),))
        system = replace(system, swappable=swappable)
    if (text := model.processor().unsplit).keeps_tokens:
        system = replace(system, keeping=Keeping(text.kept_class, loader.source, loader.target))
    second_pass = _second_pass(model, loader, len(weights))
    return replace(system, rule_source=loader.rule_source, second_pass=second_pass)


def source_step(parts: Mapping[str, Part], runtime: Runtime) -> SourceStep | None:
    """What puts the model's source text in order first, if anything does."""
    if not parts.keys() & {"preorder", "order"}:
        return None
    part = parts.get("preorder") or parts["order"]
    with naming_damage(part.folder or Path("preorder")):
        kind = part.meta["kind"] if "preorder" in parts else "order"
        recipe = method_of_kind(kind).load_recipe()
    return recipe.load_step(parts, runtime)


def source_reorderer(parts: Mapping[str, Part], runtime: Runtime) -> Reorderer | None:
    """The model's source step, for those who want its orders and not its translations."""
    from hpbgpu.preorder.reorderer import Reorderer

    step = source_step(parts, runtime)
    return step if isinstance(step, Reorderer) else None


def _build_feature(loader: Loader, spec: FeatureSpec) -> Feature:
    method = method_of_kind(spec.kind)
    recipe = method.load_recipe()
    require(not (recipe.needs_table and loader.rule_source), f"{spec.name} needs a whole table")
    feature = recipe.load(loader, spec)
    needed = "stack" if isinstance(feature, StackFeature) else loader.decoder
    needed = "chart" if method.systems == CHART else needed
    require(needed == loader.decoder, f"{spec.name} needs the {needed} decoder")
    return feature


def _second_pass(model: Model, loader: Loader, search_values: int) -> SecondPass | None:
    if model.rescoring is None:
        return None
    rescorers, specs = [], model.rescoring.features
    for spec in specs:
        require(len(spec.weights) == 1, f"{spec.name} has the wrong number of weights")
    proposer = (
        method_of_kind(specs[0].kind).load_recipe().load_proposer(loader, specs) if specs else None
    )
    proposed = proposer.size if proposer else 0
    for earlier, spec in enumerate(specs[proposed:], search_values + proposed):
        recipe = method_of_kind(spec.kind).load_recipe()
        rescorers.append(recipe.load_rescorer(loader, spec, earlier))
    weights = _vector("the second pass's weights", model.final_weights())
    return SecondPass(model.rescoring.size, rescorers, weights, proposer)


def _vector(name: str, numbers: list[float]) -> Array:
    vector = np.array(numbers, np.float64)
    check_array(name, vector, np.float64, (None,))
    return vector
