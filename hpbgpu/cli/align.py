"""`hpbgpu align`."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from hpbgpu.cli.streams import output_stream
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.memory import allowed_memory
from hpbgpu.core.parallel.workers import available_cores
from hpbgpu.core.progress import log
from hpbgpu.core.schema import setting
from hpbgpu.settings.commands import CommonSettings
from hpbgpu.settings.tables import AlignSettings


@dataclass
class AlignDataSettings:
    train: str | None = setting(
        None, doc="the tokenised corpus to learn from, named as for training"
    )
    source: str | None = setting(
        None, doc="the source language's code. A saved aligner knows its languages"
    )
    target: str | None = setting(None, doc="the target language's code")
    columns: str | None = setting(None, doc="of a corpus in one file, as for training")


@dataclass
class AlignCommandSettings(CommonSettings):
    data: AlignDataSettings = field(default_factory=AlignDataSettings)
    input: str | None = setting(
        None, doc="another corpus, whose links are written in place of those of `data.train`"
    )
    output: str | None = setting(None, doc="the file for the links. With none, standard output")
    align: AlignSettings = field(default_factory=AlignSettings)


SETTINGS = AlignCommandSettings


def run(settings: AlignCommandSettings) -> None:
    from hpbgpu.align.links import format_links
    from hpbgpu.align.saved import check_place, load_aligner, save_aligner
    from hpbgpu.corpus.files import read_parallel
    from hpbgpu.training.by_line import align_corpus, align_text, train_aligner
    from hpbgpu.translation.executors import open_workers

    data, threads = settings.data, settings.threads or available_cores()
    path = Path(settings.model).expanduser() if settings.model else None
    learns, applies = data.train and data.source and data.target, path and settings.input
    if not (learns if data.train else applies):
        raise HpbgpuError(
            "Name a corpus and its languages, as in data.train=corpus/train data.source=de "
            "data.target=en; or a saved aligner and new text, as in model=de-en.aligner "
            "input=corpus/new."
        )
    if settings.executor.name != "local" and (path or settings.input):
        raise HpbgpuError(
            "One aligner is learned on one machine. Leave out executor=, or model= and input=."
        )
    saved = None
    if path and data.train:
        check_place(path)
    elif path:
        saved = load_aligner(path)
    languages = saved.languages if saved else [str(data.source), str(data.target)]
    codes = data.source or languages[0], data.target or languages[1]
    if list(codes) != languages and list(codes) == languages[::-1]:
        raise HpbgpuError(
            f"model={path} aligns {languages[0]} to {languages[1]}. "
            "Swap data.source and data.target, or leave them out."
        )
    corpus, new = (
        read_parallel(prefix, *codes, settings.encoding, data.columns) if prefix else None
        for prefix in (data.train, settings.input)
    )

    with output_stream(settings.output) as output:
        if corpus and not (path or new):
            with open_workers(settings.executor, threads, allowed_memory()) as workers:
                links = align_corpus(corpus, settings.align, workers)
        elif corpus:
            saved, links = train_aligner(corpus, languages, settings.align, threads)
            if path:
                save_aligner(saved, path)
                log.info("Saved the aligner in %s.", path)
        if saved and new:
            links = align_text(saved, new, threads)
        output.writelines(format_links(links.row(pair)) + "\n" for pair in range(links.rows))
    log.info("Made %d links in %d pairs.", len(links.values), links.rows)
