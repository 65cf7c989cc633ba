"""`hpbgpu decode`."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, TextIO

from hpbgpu.cli.streams import input_windows, output_stream
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.progress import log
from hpbgpu.formats.nbest import nbest_line
from hpbgpu.pipeline.settings import DecodeSettings, model_folder
from hpbgpu.text.corpus import read_references

if TYPE_CHECKING:
    from hpbgpu.pipeline.translator import Translator

SETTINGS = DecodeSettings


def run(settings: DecodeSettings) -> None:
    from hpbgpu.pipeline.metrics import describe, score
    from hpbgpu.pipeline.translator import Translator

    size = settings.nbest.size
    if settings.nbest.output and not size:
        raise HpbgpuError("nbest.output needs a size. Add nbest.size=100, say.")
    with ExitStack() as stack:
        windows: Iterable[list[str]] = stack.enter_context(
            input_windows(settings.input, settings.encoding)
        )
        translator = Translator.load(
            model_folder(settings),
            device=settings.device,
            backend=settings.backend,
            threads=settings.threads,
            search=dataclasses.asdict(settings.search),
            plugins=settings.plugin_names(),
        )
        log.info("Running with %s.", translator._runtime)
        references, kept = None, []
        if settings.reference:
            windows = list(windows)
            name, lines = settings.input or "the input", sum(map(len, windows))
            references = read_references(settings.reference, name, lines, settings.encoding)

        # N-best lists with no file of their own take the translations' place on standard output.
        lists = stack.enter_context(output_stream(settings.nbest.output)) if size else None
        output = stack.enter_context(output_stream(settings.output))
        for texts in _translate(translator, windows, size, lists):
            if output is not lists:
                output.writelines(text + "\n" for text in texts)
            output.flush()
            kept += texts if references else []
    if references and kept:
        log.info("%s", describe(score(kept, references, translator._text.bleu_tokenizer)))


def _translate(
    translator: Translator, windows: Iterable[list[str]], size: int, lists: TextIO | None
) -> Iterator[list[str]]:
    done, seconds = 0, 0.0
    most = max(1, 200_000 // max(size, 1))  # lines at once, which bounds the n-best lists in memory
    for lines in (
        window[start : start + most] for window in windows for start in range(0, len(window), most)
    ):
        clock = time.perf_counter()
        if lists is None:
            texts = translator.translate(lines)
        else:
            found = translator.nbest(lines, size)
            texts = [own[0].text for own in found]
            for number, own in enumerate(found, done):
                lists.writelines(
                    nbest_line(number, h.text, h.features, h.total) + "\n" for h in own
                )
            lists.flush()
        done, seconds = done + len(lines), seconds + time.perf_counter() - clock
        yield texts
    log.info("Translated %d lines in %.2f s.", done, seconds)
