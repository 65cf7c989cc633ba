"""`hpbgpu decode`."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, TextIO

import numpy as np

from hpbgpu.align.links import format_links
from hpbgpu.cli.streams import (
    BadLines,
    check_outputs,
    input_bytes,
    input_name,
    input_records,
    output_stream,
)
from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.core.parallel.runtime import choose_runtime
from hpbgpu.core.progress import log
from hpbgpu.corpus.files import read_references
from hpbgpu.documents.base import Request
from hpbgpu.documents.filling.files import FILLED_FORMATS, fill_file
from hpbgpu.formats.nbest import nbest_line, text_field
from hpbgpu.settings.commands import DecodeSettings, model_folder
from hpbgpu.text.segmenters import unsegmented_advice
from hpbgpu.translation.inputs import Reader, Reading, Record

if TYPE_CHECKING:
    from hpbgpu.translation.engine import Engine, Skip
    from hpbgpu.translation.outputs import Hypothesis
    from hpbgpu.translation.remote import ClusterEngine

SETTINGS = DecodeSettings

# Lines are translated in groups of about this many characters times the n-best size, which
# bounds the lists in memory.
_LISTED_CHARACTERS = 4_000_000


def run(settings: DecodeSettings) -> None:
    from hpbgpu.translation.engine import Engine
    from hpbgpu.tune.metrics import describe, score

    _check_outputs(settings)
    bad = BadLines(input_name(settings.input))
    runtime = choose_runtime(settings.device, settings.backend, settings.threads)
    search = dataclasses.asdict(settings.search)
    engine = Engine.load(model_folder(settings), runtime, search, settings.plugin_names())
    glossary = engine.read_glossary(settings.glossary, settings.encoding)
    is_document = settings.input_format in FILLED_FORMATS
    reader = engine.reader("text" if is_document else settings.input_format, glossary)
    translator: Engine | ClusterEngine = engine
    with ExitStack() as stack:
        if settings.executor.name != "local" or settings.executor.address:
            from hpbgpu.translation.remote import on_executor

            translator = stack.enter_context(on_executor(engine, settings.executor))
        if is_document:
            request = engine.document_request(bad.name, settings.encoding)
            return _translate_document(translator, reader, request, settings)
        windows: Iterable[list[Record]] = stack.enter_context(
            input_records(settings.input, settings.encoding, reader, bad)
        )
        references = None
        if settings.reference:
            windows = list(windows)
            lines = [record.text for window in windows for record in window]
            references = read_references(settings.reference, bad.name, lines, settings.encoding)
        log.info("Running with %s.", runtime)
        job, kept = _Job(translator, reader, settings, stack, bad), []
        for group in _groups(windows, settings.nbest.size):
            texts = job.translate(group)
            kept += texts if references else []
        bad.refuse_if_all(job.done)  # before an empty output takes an earlier one's place
        done = job.done - bad.count
        log.info("Translated %d line%s in %.2f s.", done, "s" * (done != 1), job.seconds)
    if references and kept:
        log.info("%s", describe(score(kept, references, engine.text)))
    bad.conclude()


def _translate_document(
    translator: Engine | ClusterEngine,
    reader: Reader,
    request: Request,
    settings: DecodeSettings,
) -> None:
    counts = []

    def translate(lines: list[str]) -> list[str]:
        counts.append(len(lines))
        return translator.best(reader.read_all(lines))

    with input_bytes(settings.input) as stream:
        filled = fill_file(stream, settings.input_format, request, translate)
    with output_stream(settings.output) as output:
        output.buffer.write(filled)
    log.info("Translated %d passages that had no translation.", sum(counts))


def _check_outputs(settings: DecodeSettings) -> None:
    by_line = settings.reference or settings.nbest.size or settings.links.output
    if by_line and settings.input_format in FILLED_FORMATS:
        raise HpbgpuError(
            f"input_format={settings.input_format} gives a document, which has no place for "
            "reference, nbest or links. Leave them out, or give lines of text."
        )
    if (settings.nbest.output or settings.nbest.links) and not settings.nbest.size:
        name = "nbest.output" if settings.nbest.output else "nbest.links"
        raise HpbgpuError(f"{name} needs a size. Add nbest.size=100, say.")
    files = {
        "input": settings.input,
        "reference": settings.reference,
        "glossary": settings.glossary,
        "output": settings.output,
        "nbest.output": settings.nbest.output,
        "links.output": settings.links.output,
    }
    check_outputs(files)


def _groups(windows: Iterable[list[Record]], size: int) -> Iterator[list[Record]]:
    for window in windows:
        group, load = list[Record](), 0
        for record in window:
            group.append(record)
            load += size * (len(record.text) + 50)  # features weigh as much as some words
            if load >= _LISTED_CHARACTERS:
                yield group
                group, load = [], 0
        if group:
            yield group


class _Job:
    """Translates groups of lines, and writes each group's results at once."""

    def __init__(
        self,
        translator: Engine | ClusterEngine,
        reader: Reader,
        settings: DecodeSettings,
        stack: ExitStack,
        bad: BadLines,
    ) -> None:
        def opened(name: str | None, wanted: object) -> TextIO | None:
            return stack.enter_context(output_stream(name)) if wanted else None

        self._translator, self._reader, self._settings = translator, reader, settings
        self._bad = bad
        self._output = stack.enter_context(output_stream(settings.output))
        self._lists = opened(settings.nbest.output, settings.nbest.size)
        self._links = opened(settings.links.output, settings.links.output)
        self.done, self.seconds = 0, 0.0
        self._advised = False

    def translate(self, records: list[Record]) -> list[str]:
        clock, too_large = time.perf_counter(), dict[int, str]()
        readings = self._reader.read(records, self._bad.name, self._bad.add)
        self._advise(readings)
        texts, found = self._decode(readings, too_large.__setitem__)
        for number, problem in sorted(too_large.items()):
            self._bad.add(InputError(self._bad.name, records[number].line, problem))
        self.seconds += time.perf_counter() - clock
        self._write(texts, found)
        self.done += len(records)
        return texts

    def _advise(self, readings: list[Reading]) -> None:
        tokens = [list(reading.line.tokens) for reading in readings[:20]]
        if not self._advised and (advice := unsegmented_advice(tokens)):
            self._advised = True
            log.warning("%s %s", self._bad.name, advice)

    def _decode(
        self, readings: list[Reading], skip: Skip
    ) -> tuple[list[str], list[list[Hypothesis]]]:
        nbest = self._settings.nbest
        if not (nbest.size or self._links):
            return self._translator.best(readings, skip), []
        unit = self._settings.links.unit if self._links or nbest.links else None
        found = self._translator.lists(readings, nbest.size or 1, unit, skip)
        return [entries[0].text for entries in found], found

    def _write(self, texts: list[str], found: list[list[Hypothesis]]) -> None:
        """What shares standard output: links follow their translation, and lists replace both."""
        output, lists, links = self._output, self._lists, self._links
        if links is not None:
            linked = [self._links_line(entries[0]) for entries in found]
            if links is output:
                texts = [_fields(text, line) for text, line in zip(texts, linked, strict=True)]
            elif links is not lists:
                links.writelines(line + "\n" for line in linked)
        if lists is not None:
            with_links = self._settings.nbest.links or links is lists
            for number, entries in enumerate(found, self.done):
                for entry in entries:
                    line = nbest_line(number, entry.text, entry.features, entry.total)
                    lists.write(
                        line + (f" ||| {self._links_line(entry)}\n" if with_links else "\n")
                    )
        if output is not lists:
            output.writelines(text + "\n" for text in texts)
        for stream in filter(None, (lists, links, output)):
            stream.flush()

    def _links_line(self, entry: Hypothesis) -> str:
        links = format_links(np.array(entry.links))
        if self._settings.links.unit == "words":
            return links
        return _fields(" ".join(entry.source), _fields(" ".join(entry.target), links))


def _fields(text: str, rest: str) -> str:
    return f"{text_field(text)} ||| {rest}"
