"""Training a classifier in memory, as the stages of `hpbgpu train` do with their cache."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from numbers import Integral
from typing import Any

import torch

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parts import Part
from hpbgpu.core.schema import check_settings
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.neural.fitting import repeatable
from hpbgpu.reordering.classifier.aligned_text import AlignedText
from hpbgpu.reordering.classifier.storage import classifier_model
from hpbgpu.reordering.network import OrientationNetwork
from hpbgpu.reordering.orientation.instances import extract_instances
from hpbgpu.reordering.orientation.maxent_network import MaxentNetwork
from hpbgpu.reordering.orientation.neural_network import NeuralNetwork
from hpbgpu.reordering.orientation.training import Trainer
from hpbgpu.settings.features import ClassifierSettings, NeuralSettings, OrientationSettings

_SETTINGS = {"neural": NeuralSettings, "maxent": ClassifierSettings}


def chosen_settings(kind: str, max_span: int, given: Mapping[str, Any]) -> ClassifierSettings:
    """The section that `kind` names, with these values. All three arguments are checked."""
    if kind not in _SETTINGS:
        raise HpbgpuError(f"kind={kind!r} can't be trained here. Use {' or '.join(_SETTINGS)}.")
    if not isinstance(max_span, Integral) or max_span < 1:
        raise HpbgpuError(f"max_span={max_span!r} is not a number of words. Use 1 or more.")
    usual = _SETTINGS[kind]()
    known = asdict(usual)
    for name in given.keys() - known.keys():
        raise HpbgpuError(f"{name} is not a setting of {kind}. It has: {', '.join(known)}.")
    check_settings(replace(usual, **given))
    return replace(usual, **{name: type(known[name])(value) for name, value in given.items()})


def train_classifier(
    text: AlignedText, kind: str, max_span: int, settings: ClassifierSettings, device: str
) -> Model:
    bitext, sizes = text.bitext, (len(text.source_words), len(text.target_words))
    longest = min(max_span, int(bitext.source.lengths.max()))
    instances = extract_instances(bitext, longest, loose=False)
    if not len(instances.labels):
        raise HpbgpuError(
            f"The links allow no bispan of up to max_span={max_span} source words, so there is "
            "nothing to learn. Raise it, or check the links."
        )
    with repeatable(settings.seed, device):
        network: OrientationNetwork = (
            NeuralNetwork.for_text(bitext, sizes, settings)
            if isinstance(settings, NeuralSettings)
            else MaxentNetwork(*sizes)
        )
        trainer = Trainer(network, instances, settings, torch.device(device))
        curve, fitted = trainer.fit(), trainer.part()
    words = {
        "source_words": text.source_words.to_array(),
        "target_words": text.target_words.to_array(),
    }
    parts = {kind: Part(fitted.arrays, {"curve": curve, **fitted.meta})}
    return classifier_model(
        FeatureSpec(kind, kind, []), parts, words, asdict(OrientationSettings())
    )
