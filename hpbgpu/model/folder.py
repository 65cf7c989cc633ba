"""The model folder: a manifest, and the parts that it names. `docs/reference.md` has the layout.

Parts are stored under their digests and the manifest is replaced last, in one rename. So the
folder holds either the old model or the new one, whenever a run is stopped.
"""

from __future__ import annotations

import dataclasses
import json
import os
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

from hpbgpu.core.arrays import require
from hpbgpu.core.errors import DamageError, HpbgpuError
from hpbgpu.core.folders import write_text
from hpbgpu.core.parts import Part
from hpbgpu.core.schema import check_settings
from hpbgpu.model.checked import LINK_BYTES, link_checked, open_part
from hpbgpu.model.description import FeatureSpec, Model, Rescoring
from hpbgpu.settings.search import SearchSettings

FORMAT = 4
MANIFEST, PARTS, _LOCK = "manifest.json", "parts", ".hpbgpu.lock"
HYPOTHESES, METRICS, SKIPPED = "test.hyp", "metrics.json", "skipped.tsv"
REFERENCES = "test.ref"  # then .0, .1, …
CONFIG, LOG = "config.yaml", "train.log"
CORRECTIONS = "corrections.sqlite"
CURVES = "events.out.tfevents"  # then a time and a name, as TensorBoard expects
_RESULTS = HYPOTHESES, METRICS, SKIPPED, CONFIG, f"{REFERENCES}.[0-9]*"
_PRODUCT = "hpbgpu"
CLASSIFIER_ONLY = "classifier_only"  # true in the manifest of a saved `OrientationClassifier`


def check_destination(folder: Path) -> None:
    """Refuse a place where saving a model would harm something else."""
    if folder.exists() and not folder.is_dir():
        raise HpbgpuError(f"model={folder} is a file. Name a new or empty folder.")
    if not folder.exists() or not any(folder.iterdir()) or (folder / _LOCK).exists():
        return
    with suppress(OSError, ValueError, AttributeError, RecursionError):
        if json.loads((folder / MANIFEST).read_bytes()).get("product") == _PRODUCT:
            return
    raise HpbgpuError(
        f"model={folder} holds files, and is not a model. Name a new or empty folder."
    )


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Hold the folder against other runs. A run that fails leaves no empty folder behind."""
    from filelock import FileLock, Timeout

    check_destination(folder)
    made = list(takewhile(lambda path: not path.exists(), [folder, *folder.parents]))
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / _LOCK)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise HpbgpuError(
            f"Another run is writing model={folder}. Wait for it, or name another folder."
        ) from None
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):
            if {path.name for path in folder.iterdir()} - {_LOCK}:
                (folder / _LOCK).touch()  # it marks the folder as ours until there is a manifest
            else:
                (folder / _LOCK).unlink(missing_ok=True)
                for path in made:
                    path.rmdir()


def store_parts(model: Model, folder: Path) -> dict[str, Any]:
    """The first half of saving, which leaves an earlier model as it is. Returns the manifest."""
    names = {name: f"{name}-{part.digest()}" for name, part in model.parts.items()}
    for name, part in model.parts.items():
        _store(part, folder / PARTS / names[name])
    _sync(folder / PARTS)
    contents = {
        "parts": names,
        "features": [dataclasses.asdict(spec) for spec in model.features],
        "search": dataclasses.asdict(model.search),
        "copy_all": model.copy_all,
        "decoder": model.decoder,
        "rescoring": model.rescoring and dataclasses.asdict(model.rescoring),
        "record": model.record,
    }
    return json.loads(json.dumps({"product": _PRODUCT, "format": FORMAT, **contents}))


def replace_manifest(folder: Path, manifest: dict[str, Any], config: str | None = None) -> None:
    """The second half: the new model takes the earlier one's place. Call both under `claim`.

    `config` is the text of its `config.yaml`, if it was trained.
    """
    text, names = json.dumps(manifest, indent=1, ensure_ascii=False), manifest["parts"]
    # A path that is not valid UTF-8 holds surrogates, which JSON can only have as escapes.
    texts = {MANIFEST: text.encode(errors="backslashreplace").decode() + "\n"}
    texts |= {CONFIG: config} if config else {}
    drafts = {name: folder / f".{name}.next.draft" for name in texts}
    try:
        for name, draft in drafts.items():  # all that needs room on the disk comes first
            write_text(draft, texts[name])
        _remove(folder, _RESULTS)  # they describe the model that was here
        for name, draft in drafts.items():
            os.replace(draft, folder / name)
    finally:
        _remove(folder, [draft.name for draft in drafts.values()])
    _sync(folder)
    for old in (folder / PARTS).iterdir():
        if old.name not in names.values() and re.fullmatch(r".+-[0-9a-f]{16}(\.draft)?", old.name):
            shutil.rmtree(old, ignore_errors=True)
    _remove(folder, [f".*{name}.*.draft" for name in (MANIFEST, *_RESULTS)])  # of a killed run


def remove_curves(folder: Path, but: Path | None = None) -> None:
    for path in folder.glob(f"{CURVES}.*"):
        if not but or path.name != but.name:
            path.unlink(missing_ok=True)


def _remove(folder: Path, patterns: Collection[str]) -> None:
    for path in [path for pattern in patterns for path in folder.glob(pattern)]:
        path.unlink(missing_ok=True)


def _sync(folder: Path) -> None:
    """Put the folder's renames on the disk, so that a power cut keeps them in order."""
    with suppress(OSError):  # not every system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _store(part: Part, place: Path) -> None:
    with suppress(DamageError):
        if open_part(place).digest() == part.digest():
            return
    draft = place.with_suffix(".draft")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    try:
        if part.folder is None:
            part.save(draft)
        else:
            for path in part.files():
                _link_or_copy(path, draft / path.name)
        _sync(draft)
        shutil.rmtree(place, ignore_errors=True)
        draft.rename(place)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _link_or_copy(source: Path, target: Path) -> None:
    if source.stat().st_size >= LINK_BYTES:
        with suppress(OSError):
            return link_checked(source, target)
    shutil.copyfile(source, target)
    with open(target, "rb+") as stream:
        os.fsync(stream.fileno())


def read_manifest(folder: Path, classifier: bool = False) -> dict[str, Any]:
    """With `classifier`, the folder may hold an orientation classifier alone."""
    if not (folder / MANIFEST).is_file():
        found = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise HpbgpuError(f"model={folder} is not a model: {found}. Check the path, or train one.")
    with naming_damage(folder):
        try:
            manifest: dict[str, Any] = json.loads((folder / MANIFEST).read_bytes())
        except (ValueError, RecursionError) as error:
            raise DamageError(f"{MANIFEST} is not valid JSON ({error})") from None
        if manifest.get("product") != _PRODUCT:
            raise HpbgpuError(
                f"model={folder} is not a model: its {MANIFEST} is another program's. "
                "Check the path."
            )
        version = int(manifest["format"])
    if version > FORMAT:
        raise HpbgpuError(
            f"model={folder} has format {version}, and this release reads up to {FORMAT}. "
            "Upgrade hpbgpu."
        )
    if manifest.get(CLASSIFIER_ONLY) and not classifier:
        raise HpbgpuError(
            f"model={folder} holds an orientation classifier, which can't translate. "
            "Open it with hpbgpu.OrientationClassifier.load."
        )
    return manifest


def dev_bleu(record: dict[str, Any]) -> float | None:
    """From a manifest's record: that of the last pass's weights. None if they were not tuned."""
    return record.get("rescoring", record.get("tuning", {})).get("dev_bleu")


def open_model(folder: Path, manifest: dict[str, Any], plugins: Collection[str]) -> Model:
    """Map the parts, and check the manifest's values. Call it under `naming_damage`."""
    parts = {}
    for name, place in manifest["parts"].items():
        parts[name] = part = open_part(folder / PARTS / Path(place).name)
        if not place.endswith(part.digest()):
            raise DamageError(f"{part.folder} is not the part that {MANIFEST} names")
    features = [FeatureSpec(**spec) for spec in manifest["features"]]
    search = SearchSettings(**manifest["search"])
    rescoring = _rescoring(manifest["rescoring"], features) if manifest["format"] > 2 else None
    try:
        check_settings(search, "search.")
        check_settings(rescoring or Rescoring(), "rescoring.")
        for spec in features + (rescoring.features if rescoring else []):
            check_settings(spec, "a feature's ")
    except HpbgpuError as error:
        raise DamageError(f"in {MANIFEST}, {str(error).removesuffix('.')}") from None
    decoder = manifest["decoder"] if manifest["format"] > 1 else "chart"
    require(decoder in ("chart", "stack"), f"{MANIFEST} names no known decoder")
    copy_all, record = bool(manifest["copy_all"]), manifest["record"]
    return Model(parts, features, search, copy_all, record, plugins, decoder, rescoring)


def _rescoring(stored: dict[str, Any] | None, features: list[FeatureSpec]) -> Rescoring | None:
    if stored is None:
        return None
    weights, wanted = stored["search_weights"], sum(len(spec.weights) for spec in features)
    require(len(weights) == wanted, "rescoring has the wrong number of search_weights")
    return Rescoring(stored["size"], [FeatureSpec(**spec) for spec in stored["features"]], weights)


@contextmanager
def naming_damage(folder: Path) -> Iterator[None]:
    """Turns whatever a faulty manifest or part raises into one clear error."""
    try:
        yield
    except (
        DamageError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        OverflowError,
    ) as error:
        what = (
            error
            if isinstance(error, DamageError)
            else f"{MANIFEST} does not fit its parts ({error!r})"
        )
        raise DamageError(
            f"model={folder} is damaged: {what}. Restore a copy, or train it again."
        ) from error
