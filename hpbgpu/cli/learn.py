"""`hpbgpu learn`."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from hpbgpu.adapt import store
from hpbgpu.cli.streams import check_outputs, input_windows, output_stream
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.progress import log
from hpbgpu.core.schema import setting
from hpbgpu.model.folder import CORRECTIONS, read_manifest
from hpbgpu.settings.commands import CommonSettings, model_folder


@dataclass
class CorrectedPairs:
    train: str | None = setting(None, doc="corrected pairs, named as a training corpus is")
    source: str | None = setting(None, doc="with none, the model's source language")
    target: str | None = setting(None, doc="with none, its target language")
    columns: str | None = setting(None, doc="as in training")


@dataclass
class LearnSettings(CommonSettings):
    data: CorrectedPairs = field(default_factory=CorrectedPairs)
    remove: str | None = setting(
        None, doc="the corrections to remove: `all`, their numbers as in 3,7, or a file of sources"
    )
    output: str | None = setting(
        None, doc="exports the corrections to this file, as JSON lines that `data.train` reads"
    )


SETTINGS = LearnSettings


def run(settings: LearnSettings) -> None:
    """With nothing to add, remove or export, it lists the corrections."""
    folder = model_folder(settings)
    read_manifest(folder)
    files = {"the corrections": str(folder / CORRECTIONS), "data.train": settings.data.train}
    check_outputs(files | {"output": settings.output})
    if settings.remove == "all" and settings.output and not settings.data.train:
        raise HpbgpuError("remove=all would leave nothing for output. Export first, then remove.")
    # A faulty file must be found before anything is removed.
    learn = _prepared(folder, settings) if settings.data.train else None
    if settings.remove:
        _remove(folder, settings)
    if learn:
        learn()
    if settings.output or not (settings.remove or settings.data.train):
        with store.reading(folder) as stored:
            corrections = stored.corrections() if stored else []
        with output_stream(settings.output) as output:
            output.writelines(map(_exported if settings.output else _listed, corrections))
        log.info("The model has %d corrections.", len(corrections))


def _prepared(folder: Path, settings: LearnSettings) -> Callable[[], None]:
    from hpbgpu.corpus.files import read_parallel
    from hpbgpu.documents.sides import is_backward
    from hpbgpu.translation.engine import Engine

    engine, data = Engine.load(folder, Runtime(), plugins=settings.plugin_names()), settings.data
    source, target = engine.model.languages
    source, target = data.source or source, data.target or target
    if not (source and target):
        raise HpbgpuError("This model names no languages. Give data.source and data.target.")
    if is_backward((source, target), engine.model.languages):
        way = " into ".join(engine.model.languages)
        raise HpbgpuError(f"The model translates {way}. Swap data.source and data.target.")
    # A catalog is translated line by line, so its lines are learnt too.
    text = read_parallel(
        str(data.train), source, target, settings.encoding, data.columns, by_line=True
    )
    pairs = list(zip(text.source, text.targets[0], strict=True))
    if blank := [number for number, pair in enumerate(pairs) if not all(map(str.strip, pair))]:
        log.warning("%s: skipped pairs with an empty side, at %s.", text.name, text.lines_of(blank))

    def learn() -> None:
        engine.adapter.learn([pair for pair in pairs if all(map(str.strip, pair))])
        log.info("Learnt %d corrections.", len(pairs) - len(blank))

    return learn


def _remove(folder: Path, settings: LearnSettings) -> None:
    from hpbgpu.adapt.corrections import source_key

    chosen = str(settings.remove)
    numbers = [each.strip() for each in chosen.strip("[]").split(",")]
    by_number, sources = all(map(str.isdecimal, numbers)), list[str]()
    if not by_number and chosen != "all":
        with input_windows(chosen, settings.encoding) as windows:
            sources = [source_key(line) for window in windows for line in window]
    with store.writing(folder) as stored:
        known = {str(each.id): each.source for each in stored.corrections()}
        if by_number and (missing := [number for number in numbers if number not in known]):
            raise HpbgpuError(
                f"There is no correction {missing[0]}. hpbgpu learn model={folder} lists them."
            )
        sources += (
            known.values() if chosen == "all" else map(known.__getitem__, numbers * by_number)
        )
        removed = sum(map(stored.remove, sources))
    log.info("Removed %d corrections.", removed)


def _listed(correction: store.Correction) -> str:
    day = datetime.fromtimestamp(correction.time, UTC).date()
    return f"{correction.id}\t{day}\t{correction.source}\t{correction.target.expandtabs(1)}\n"


def _exported(correction: store.Correction) -> str:
    pair = {"source": correction.source, "target": correction.target}
    return json.dumps(pair, ensure_ascii=False) + "\n"
