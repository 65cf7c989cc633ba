"""Saving a trained model so that a faulty one never takes an earlier one's place."""

from __future__ import annotations

from pathlib import Path

from hpbgpu.model.description import Model
from hpbgpu.model.folder import replace_manifest, store_parts
from hpbgpu.search.system import System
from hpbgpu.translation.assembly import load_manifest


def save_model(model: Model, folder: Path) -> tuple[Model, System]:
    """Call it under `claim`. Returns the model as it loads from the folder."""
    manifest = store_parts(model, folder)
    loaded = load_manifest(folder, manifest, model.plugins)
    replace_manifest(folder, manifest)
    return loaded
