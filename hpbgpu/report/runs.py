"""Finding trained runs, and reading what their folders say about them."""

from __future__ import annotations

import glob
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.core.progress import log
from hpbgpu.corpus.files import read_parallel, read_references
from hpbgpu.corpus.references import scorable
from hpbgpu.model.folder import HYPOTHESES, MANIFEST, METRICS, PARTS, REFERENCES, read_manifest
from hpbgpu.text.lines import read_lines


@dataclass
class TestedRun:
    name: str  # its folder, from the one that was searched
    folder: Path
    record: dict[str, Any]  # the manifest's
    metrics: dict[str, Any]
    hypotheses: list[str]
    references: list[list[str]]  # one list a reference
    search: dict[str, Any] = field(default_factory=dict)  # the model's, with `auto` resolved

    @property
    def settings(self) -> dict[str, Any]:
        return self.record["settings"]


def find_runs(root: Path) -> list[TestedRun]:
    """The runs at any depth under `root` that have been tested."""
    if not root.is_dir():
        raise HpbgpuError(f"runs={root} is not a folder. Name the model= of a sweep.")
    runs = []
    for folder in _model_folders(root):
        if (folder / METRICS).is_file():
            runs.append(_read_run(folder, root))
        else:
            log.warning("%s is left out: it has no test scores. Train it with data.test.", folder)
    if not runs:
        raise HpbgpuError(f"runs={root} holds no tested model. Train some there, with data.test.")
    return runs


def _model_folders(root: Path) -> Iterator[Path]:
    seen = set()
    for folder, inside, files in os.walk(root, followlinks=True):
        inside.sort()
        if os.path.realpath(folder) in seen:
            inside.clear()
            continue
        seen.add(os.path.realpath(folder))
        # A run may have been copied without its large parts.
        if MANIFEST in files and (PARTS in inside or HYPOTHESES in files):
            yield Path(folder)


def _read_run(folder: Path, root: Path) -> TestedRun:
    manifest = read_manifest(folder)
    record = manifest.get("record")
    if not isinstance(record, dict) or "data" not in record.get("settings", {}):
        raise InputError(folder / MANIFEST, None, "has no record of training. Train it again.")
    try:
        metrics = json.loads((folder / METRICS).read_bytes())
        metrics["bleu"], metrics["signature"] = float(metrics["bleu"]), str(metrics["signature"])
    except (ValueError, LookupError, TypeError):
        raise InputError(
            folder / METRICS, None, "is not a run's scores. Run its training command again."
        ) from None
    hypotheses = read_lines(folder / HYPOTHESES)
    references = _references(folder, record["settings"], hypotheses)
    if metrics.get("blank_references"):  # earlier versions scored those lines too
        hypotheses, references = scorable(hypotheses, references)
    shown = folder.resolve().name if folder == root else folder.relative_to(root).as_posix()
    return TestedRun(
        shown, folder, record, metrics, hypotheses, references, manifest.get("search", {})
    )


def _references(folder: Path, settings: dict[str, Any], hypotheses: list[str]) -> list[list[str]]:
    """The run's own copy, or else those of the test set that it names."""
    own, partner = folder / REFERENCES, folder / HYPOTHESES
    if _has_files(own):
        return read_references(str(own), str(partner), hypotheses, "utf-8")
    data, encoding = settings["data"], settings.get("encoding", "utf-8")
    named = Path(str(data["test"])).expanduser()
    # A relative path is from where training ran: most likely here, or above the run.
    places = (base / named for base in (Path(), *folder.resolve().parents))
    if (prefix := next(filter(_has_files, places), None)) is None:
        raise HpbgpuError(
            f"{folder} was tested on {named}, which is not there. "
            f"Put it back, or copy its references to {own}."
        )
    test = read_parallel(str(prefix), data["source"], data["target"], encoding, data.get("columns"))
    if len(test.source) != len(hypotheses):
        raise HpbgpuError(
            f"{partner} has {len(hypotheses)} lines, but {test.name} has {len(test.source)}. "
            "Run its training command again."
        )
    return test.targets


def _has_files(prefix: Path) -> bool:
    return prefix.exists() or bool(glob.glob(glob.escape(str(prefix)) + ".*"))
