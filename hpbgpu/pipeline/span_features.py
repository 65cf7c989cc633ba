"""The feature of `reordering=span`, from a model's parts."""

from __future__ import annotations

from hpbgpu.pipeline.model import FeatureSpec, Loader
from hpbgpu.reordering.span import SpanFeature
from hpbgpu.search.contract import Feature


def build_feature(loader: Loader, spec: FeatureSpec) -> Feature:
    arrays = loader.parts["span"].arrays
    return SpanFeature(spec.name, loader.table.shapes, arrays, len(loader.source))
