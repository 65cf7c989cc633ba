"""A loaded model at work: its source steps, one decoder, and its second pass.

The translator, the commands, tuning and a cluster's workers all translate through an `Engine`.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.documents.base import Request
from hpbgpu.model.description import Model
from hpbgpu.model.kept_tables import KeptTables
from hpbgpu.search.chart.decoder import ChartDecoder
from hpbgpu.search.decoder import Decoder
from hpbgpu.search.protocols import Prepared, Segment, SourceStep
from hpbgpu.search.stream import BatchRunner
from hpbgpu.search.system import System
from hpbgpu.search.translations import Translations
from hpbgpu.search.word_links import in_original, word_links
from hpbgpu.settings.search import SearchSettings, overridden
from hpbgpu.text.lattice import Lattice, Source
from hpbgpu.text.limits import MOST_SEGMENT_TOKENS
from hpbgpu.translation.adapting import Adapter
from hpbgpu.translation.assembly import build_system, load_model, source_step
from hpbgpu.translation.inputs import BLANK_LINE, Reader, Reading
from hpbgpu.translation.long_lines import LineTranslations, joined_segments, list_size
from hpbgpu.translation.outputs import Hypothesis, Writer, distinct
from hpbgpu.translation.placement import Placer

if TYPE_CHECKING:
    from hpbgpu.adapt.glossary import Glossary, GlossarySource

Result = TypeVar("Result")
# Gets the number of a line that does not fit in memory, and the message. The line counts as empty.
Skip = Callable[[int, str], None]


class Engine:
    """Threads may share one. With `remember`, each sentence passes a source step only once, and
    each batch's rules are kept, in `tables` if given. That suits tuning: it decodes the same text
    again and again. With the model's `folder`, it uses the corrections there."""

    def __init__(
        self,
        model: Model,
        system: System,
        search: SearchSettings,
        runtime: Runtime,
        remember: bool = False,
        folder: Path | None = None,
        tables: KeptTables | None = None,
    ) -> None:
        tables = tables or KeptTables()
        elsewhere = partial(Engine, model, system, search, remember=remember, tables=tables)
        if remember and system.rule_source:
            kept = tables.around(system.rule_source, model.parts)
            system = dataclasses.replace(system, rule_source=kept)
        self.model, self.search, self.runtime = model, search, runtime
        self.text, self._remember = model.processor(), remember
        step = source_step(model.parts, runtime)
        self.steps = [_Remembering(step) if remember else step] if step else []
        self.decoder = _decoder_class(model)(system, search, runtime)
        self._writer = Writer(model, system.target, self.text)
        self.adapter = Adapter(model, system, self.text, folder)
        self._batches = BatchRunner(self.decoder)
        self._transfer = self.decoder.transfer  # for the rescorers
        if self._transfer is None and system.second_pass and system.second_pass.uses_tensors:
            from hpbgpu.core.transfer import Transfer

            self._transfer = Transfer(runtime.device)
        self.uses_tensors = self._transfer is not None
        self._placer = Placer(elsewhere) if runtime.undecided else None

    @classmethod
    def load(
        cls,
        folder: Path,
        runtime: Runtime,
        search: Mapping[str, Any] | None = None,
        plugins: Collection[str] = (),
    ) -> Engine:
        """`search` overrides the model's search settings."""
        model, system = load_model(folder, plugins)
        settings = overridden(model.search, search or {})
        engine = cls(model, system, settings, runtime, folder=folder.absolute())
        engine.text.prepare()
        return engine

    @property
    def system(self) -> System:
        return self.decoder.system

    def with_weights(self, weights: Array) -> Engine:
        """With other weights for the search. The second pass keeps its own."""
        other = copy.copy(self)
        other.decoder = self.decoder.with_weights(weights)
        other._batches = BatchRunner(other.decoder)
        return other

    def __copy__(self) -> Engine:
        other = object.__new__(Engine)
        vars(other).update(vars(self))
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        """A cluster's worker maps the model's files, and builds an engine of one thread."""
        model = dataclasses.replace(self.model, record={}).with_weights(list(self.system.weights))
        runtime = dataclasses.replace(self.runtime, threads=1)
        return _rebuilt, (model, self.search, runtime, self._remember)

    def read_glossary(
        self, source: GlossarySource | None, encoding: str = "utf-8", under: Glossary | None = None
    ) -> Glossary | None:
        """With the terms of `under`, or else the model's own, where it has none."""
        if source is None:
            return under
        from hpbgpu.adapt.glossary import Glossary

        glossary = Glossary.read(source, self.model.languages, encoding)
        return glossary.over(under) if (under := under or self.adapter.glossary) else glossary

    def reader(self, input_format: str, glossary: Glossary | None = None) -> Reader:
        """Turns lines into the readings that `best` and `lists` take."""
        if input_format == "plf" and self.model.decoder == "chart":
            raise HpbgpuError(
                "input_format=plf needs a phrase-based model, and this one is hierarchical. "
                "Train one with system=phrase, or give text."
            )
        weighed = (len(spec.weights) for spec in self.model.features if spec.kind == "lattice")
        return Reader(
            input_format,
            self.text,
            need_trees=any(step.needs_trees for step in self.steps),
            known=self.system.source.ids,
            weights=max(weighed, default=0),
            adapt=lambda readings: self.adapter.adapted(readings, glossary),
        )

    def document_request(self, name: str, encoding: str = "utf-8") -> Request:
        """What filling a document with translations needs to know of this model."""
        keeps_tags = self.text.read("a <g1>b</g1>").has_markup
        return Request(name, self.model.languages, encoding, keeps_tags=keeps_tags)

    def best(self, readings: Sequence[Reading], skip: Skip | None = None) -> list[str]:
        """The text of each line's best translation."""
        texts = [""] * len(readings)
        for numbers, links in _by_need_of_links(readings, self._batches.batch_words):
            some = [readings[number] for number in numbers]
            skip_one = partial(_renumbered, skip, numbers) if skip else None
            found = self._by_line(some, int(links), self._writer.texts, links, skip_one)
            for number, listed in zip(numbers, found, strict=True):
                texts[number] = listed[0]
        return texts

    def lists(
        self, readings: Sequence[Reading], size: int, links: str | None, skip: Skip | None = None
    ) -> list[list[Hypothesis]]:
        """Up to `size` distinct texts for each line. `links` is "words" or "tokens"."""

        def write(found: LineTranslations, lines: list[Reading]) -> list[Hypothesis]:
            return self._writer.hypotheses(found, lines, links)

        linked = bool(links) or any(reading.line.needs_links for reading in readings)
        lists = self._by_line(readings, size, write, linked, skip)
        for entries, reading in zip(lists, readings, strict=True):
            if reading.correction:
                entries.insert(0, self._writer.corrected(entries[0], reading, links))
        return [distinct(entries)[:size] for entries in lists]

    def stream(
        self,
        segments: Sequence[Segment],
        size: int,
        finish: Callable[[list[int], LineTranslations], Result],
        links: bool = False,
        skip: Skip | None = None,
    ) -> Iterator[Result]:
        """Translate lines of any length, and call `finish` in the workers with each batch's line
        numbers and translations. Links need a `size`. A lattice is never split."""
        if self._placer and (engine := self._placer.engine_for(self, segments, size)) is not self:
            yield from engine.stream(segments, size, finish, links, skip)
            return
        long = {
            number: segment
            for number, segment in enumerate(segments)
            if not isinstance(segment.source, Lattice) and len(segment) > MOST_SEGMENT_TOKENS
        }
        short = [number for number in range(len(segments)) if number not in long]
        yield from self._batches.each(
            [segments[number] for number in short],
            lambda batch: self._translate(batch, size, links),
            lambda numbers, found: finish([short[number] for number in numbers], found),
            (lambda number, problem: skip(short[number], problem)) if skip else None,
        )
        for number, line in long.items():
            try:
                found = self._translate_long(line, size, links)
            except HpbgpuError as error:  # one of its segments does not fit in memory
                if skip is None:
                    raise
                skip(number, str(error))
            else:
                yield finish([number], found)

    def prepare(self, segments: Sequence[Segment]) -> tuple[list[Source], list[Array] | None]:
        """What the decoder gets; and, if a step has run, each one's `Prepared.origins`."""
        origins = None
        for step in self.steps:
            sources, moved = zip(*step.prepare(segments), strict=True)
            segments = list(map(Segment, sources))
            origins = list(map(np.take, origins, moved) if origins else moved)
        return [segment.source for segment in segments], origins

    def decode(self, sources: Sequence[Source], size: int = 0) -> Translations:
        """Both passes over one prepared batch. A list longer than the second pass's own is
        rescored whole."""
        if (second := self.system.second_pass) is None:
            return self.decoder.decode(sources, size)
        listed = max(size, second.size)
        if (proposer := second.proposer) is None:
            found = self.decoder.decode(sources, listed)
        else:
            assert self._transfer is not None
            found, samples = self.decoder.decode_and_sample(sources, listed, proposer.sampling)
            found = proposer.extend(sources, found, samples, listed, self._transfer)
        return second.rerank(sources, found, max(size, 1), self._transfer)

    def _translate(self, batch: Sequence[Segment], size: int, links: bool) -> LineTranslations:
        sources, origins = self.prepare(batch)
        found = self.decode(sources, size)
        linked = in_original(word_links(found), found.sentences, origins) if links else None
        listed = found.sentences, found.words, found.copies, found.totals, found.values
        return LineTranslations(*listed, links=linked)

    def _translate_long(self, line: Segment, size: int, links: bool) -> LineTranslations:
        segments, size = line.split(), list_size(len(line), size)
        batches = self._batches.each(
            segments, lambda batch: self._translate(batch, size, links), lambda *both: both
        )
        lengths, known = list(map(len, segments)), len(self.system.target)
        return joined_segments(list(batches), lengths, size, known)

    def _by_line(
        self,
        readings: Sequence[Reading],
        size: int,
        write: Callable[[LineTranslations, list[Reading]], list[Result]],
        links: bool,
        skip: Skip | None,
    ) -> list[list[Result]]:
        """`write` gets a batch's translations and its lines, and gives a result a translation."""
        results: list[list[Result]] = [[] for _ in readings]

        def finish(numbers: list[int], found: LineTranslations) -> None:
            written = write(found, [readings[number] for number in numbers])
            for sentence, result in zip(found.sentences.tolist(), written, strict=True):
                results[numbers[sentence]].append(result)

        for _ in self.stream([line.segment for line in readings], size, finish, links, skip):
            pass
        if skip and not all(results):
            (blank,) = self._by_line([BLANK_LINE], size, write, links, None)
            results = [listed or blank for listed in results]
        return results


class _Remembering:
    """A source step that keeps its results for plain sentences."""

    def __init__(self, step: SourceStep) -> None:
        self._step, self.needs_trees = step, step.needs_trees
        self._known: dict[tuple[str, ...], Prepared] = {}

    def prepare(self, segments: Sequence[Segment]) -> list[Prepared]:
        keys = [tuple(segment.tokens) for segment in segments]
        if new := [key for key in dict.fromkeys(keys) if key not in self._known]:
            self._known.update(zip(new, self._step.prepare(list(map(Segment, new))), strict=True))
        return [self._known[key] for key in keys]


def _by_need_of_links(readings: Sequence[Reading], least: int) -> list[tuple[list[int], bool]]:
    """Groups of line numbers. Those that need no links go apart if they have `least` words."""
    linked = [number for number, each in enumerate(readings) if each.line.needs_links]
    plain = [number for number, each in enumerate(readings) if not each.line.needs_links]
    if linked and sum(len(readings[number].segment) for number in plain) >= least:
        return [(plain, False), (linked, True)]
    return [(list(range(len(readings))), bool(linked))]


def _renumbered(skip: Skip, numbers: list[int], place: int, problem: str) -> None:
    skip(numbers[place], problem)


def _decoder_class(model: Model) -> type[Decoder]:
    if model.decoder == "chart":
        return ChartDecoder
    from hpbgpu.search.stack.decoder import StackDecoder

    return StackDecoder


def _rebuilt(model: Model, search: SearchSettings, runtime: Runtime, remember: bool) -> Engine:
    return Engine(model, build_system(model), search, runtime, remember)
