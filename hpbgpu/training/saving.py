"""Saving a trained model so that a faulty one never takes an earlier one's place."""

from __future__ import annotations

from pathlib import Path

from hpbgpu.model.description import Model
from hpbgpu.model.folder import LOG, remove_curves, replace_manifest, store_parts
from hpbgpu.search.system import System
from hpbgpu.training.journal import Journal
from hpbgpu.translation.assembly import load_manifest


def save_model(model: Model, folder: Path, journal: Journal | None = None) -> tuple[Model, System]:
    """Call it under `claim`. Returns the model as it loads from the folder.

    `journal` is the run's that trained it. An imported model has none.
    """
    manifest = store_parts(model, folder)
    loaded = load_manifest(folder, manifest, model.plugins)
    replace_manifest(folder, manifest, journal.config if journal else None)
    remove_curves(folder, but=journal.curves.path if journal else None)
    if journal:
        journal.saved = True
    else:
        (folder / LOG).unlink(missing_ok=True)
    return loaded
