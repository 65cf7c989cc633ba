"""A classifier as a model with one feature and no grammar, and its folder.

It has a translation model's layout, so it is saved as safely and checked as well.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from hpbgpu.core.arrays import Array
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parts import Part
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.folder import (
    CLASSIFIER_ONLY,
    MANIFEST,
    claim,
    naming_damage,
    open_model,
    read_manifest,
    replace_manifest,
    store_parts,
)
from hpbgpu.reordering.orientation.recipe import CLASSIFIERS
from hpbgpu.settings.search import SearchSettings
from hpbgpu.text.vocabulary import Vocabulary

_WORDS, _SIDES = "vocabularies", ("source_words", "target_words")
_TEXT_PARTS = "text", "subwords"  # what `Model.processor` reads


def classifier_model(
    spec: FeatureSpec,
    parts: Mapping[str, Part],
    words: Mapping[str, Array],
    orientation: dict[str, Any],
    plugins: Collection[str] = (),
) -> Model:
    """`words` has the two vocabularies, and `orientation` the `OrientationSettings`."""
    # With no folder of their own, the parts can be saved after theirs is gone.
    kept = {
        name: Part(parts[name].arrays, parts[name].meta)
        for name in (spec.kind, *(name for name in _TEXT_PARTS if name in parts))
    }
    kept[_WORDS] = Part({side: words[side] for side in _SIDES})
    kept["gaps"] = Part(meta=orientation)
    return Model(kept, [spec], SearchSettings(), plugins=plugins)


def vocabularies(model: Model) -> list[Vocabulary]:
    return [Vocabulary.from_array(model.parts[_WORDS].arrays[side]) for side in _SIDES]


def open_classifier(folder: Path, kind: str | None, plugins: Collection[str]) -> Model:
    """From a classifier's folder or a translation model's."""
    if kind not in (None, *CLASSIFIERS):
        raise HpbgpuError(f"kind={kind!r} is not known. Use one of: {', '.join(CLASSIFIERS)}.")
    manifest = read_manifest(folder, classifier=True)
    with naming_damage(folder):
        stored, held = manifest["parts"], [spec["kind"] for spec in manifest["features"]]
        kind = _chosen(folder, kind, [name for name in held if name in CLASSIFIERS])
        if "preorder" in stored:
            raise HpbgpuError(
                f"model={folder} preorders its source, so its classifier knows only reordered "
                "sentences. Use a model with no preorder, or OrientationClassifier.train."
            )
        words = _WORDS if _WORDS in stored else "grammar"
        needed = {
            name: stored[name] for name in (kind, "gaps", words, *_TEXT_PARTS) if name in stored
        }
        model = open_model(folder, manifest | {"parts": needed}, plugins)
        parts, spec = model.parts, model.features[held.index(kind)]
        return classifier_model(spec, parts, parts[words].arrays, parts["gaps"].meta, plugins)


def _chosen(folder: Path, kind: str | None, held: list[str]) -> str:
    if not held:
        raise HpbgpuError(
            f"model={folder} has no orientation classifier. Train a model with preset=default, "
            "reordering=neural or reordering=maxent, or use OrientationClassifier.train."
        )
    if kind not in (None, *held):
        raise HpbgpuError(f"model={folder} has no {kind} classifier. It has: {', '.join(held)}.")
    return kind or held[0]


def save_classifier(model: Model, folder: Path) -> None:
    try:
        with claim(folder):
            taken = (folder / MANIFEST).exists()
            if taken and not read_manifest(folder, classifier=True).get(CLASSIFIER_ONLY):
                raise HpbgpuError(
                    f"{folder} holds a translation model, which a classifier would replace. "
                    "Name a new or empty folder."
                )
            replace_manifest(folder, store_parts(model, folder) | {CLASSIFIER_ONLY: True})
    except OSError as error:
        raise HpbgpuError(f"{folder} can't be written ({error}). Name another folder.") from error
