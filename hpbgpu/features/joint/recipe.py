"""The joint model's feature, from a model's parts."""

from __future__ import annotations

from hpbgpu.core.arrays import require
from hpbgpu.features.joint.feature import Joint
from hpbgpu.features.joint.layers import Layers
from hpbgpu.model.description import FeatureSpec, Loader
from hpbgpu.search.contract import Feature


def build_feature(loader: Loader, spec: FeatureSpec) -> Feature:
    layers = loader.parts["joint"].record("layers", Layers)
    if loader.check:
        layers.check(*loader.words)
        require(loader.table.scores.shape[1] == 4, f"{spec.name} needs the four usual scores")
    return Joint(spec.name, loader.table, layers)
