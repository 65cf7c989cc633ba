"""Training: from parallel text to a tuned model, as a chain of cached stages."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import time
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from hpbgpu.align.in_blocks import align_in_blocks, blocks_of
from hpbgpu.align.links import Bitext
from hpbgpu.align.stems import stemmed
from hpbgpu.core.arrays import Ragged
from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.core.folders import write_text
from hpbgpu.core.memory import shown_size, within
from hpbgpu.core.parallel.runtime import choose_runtime
from hpbgpu.core.parallel.torchrun import join_group, under_torchrun
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.core.schema import check_settings
from hpbgpu.core.streaming.workspace import RaggedColumn, Workspace, occurrences, some_rows
from hpbgpu.corpus.files import ParallelText
from hpbgpu.corpus.preparing import TrainingData, load_data
from hpbgpu.corpus.splitting import with_split_source
from hpbgpu.formats.arpa import read_arpa
from hpbgpu.lm.estimate import estimate
from hpbgpu.model.description import Model
from hpbgpu.model.folder import (
    HYPOTHESES,
    METRICS,
    REFERENCES,
    SKIPPED,
    claim,
    load_model,
    save_model,
)
from hpbgpu.model.tables import lm_part
from hpbgpu.reordering.orientation.stages import model_names
from hpbgpu.settings.commands import TrainSettings, default_cache, model_folder
from hpbgpu.stages.cache import Stages
from hpbgpu.stages.disk import forecast
from hpbgpu.stages.grammar import check_loose, with_loose_decided
from hpbgpu.stages.run import Run
from hpbgpu.text.lines import open_input, read_blocks, skip_long_lines, split_block
from hpbgpu.text.subwords import SplitSource
from hpbgpu.text.vocabulary import RESERVED, UNKNOWN, Vocabulary
from hpbgpu.training.plan import settled, untuned_model
from hpbgpu.training.presets import SECOND_PASS
from hpbgpu.training.resources import check_unstreamed, limit_threads, memory_budget, spill_folder
from hpbgpu.training.second_pass import with_second_pass
from hpbgpu.training.tuning import tuned
from hpbgpu.translation.executors import check_executor, open_workers
from hpbgpu.translation.remote import on_workers
from hpbgpu.translation.translator import Translator
from hpbgpu.tune.metrics import score

_MOST_UNKNOWN = 0.1  # of the target text's tokens, in a language model that fits it


def train(settings: TrainSettings) -> dict[str, Any]:
    """Train and save a model. Returns the test metrics, if there is a test set."""
    started = time.perf_counter()
    check_settings(settings)
    check_loose(settings.grammar)
    settings = settled(settings)
    if settings.lm.arpa and settings.lm.text:
        raise HpbgpuError(
            "lm.arpa is a finished model, so lm.text can't be added to it. Give one of them."
        )
    folder, budget = model_folder(settings), memory_budget(settings.memory)
    runtime = choose_runtime(settings.device, settings.backend, settings.threads)
    check_executor(settings.executor)
    processes = join_group(runtime.device) if under_torchrun() else None
    if processes and processes.rank:
        processes.serve(budget)
        return {}
    runtime = limit_threads(runtime, budget)
    cache = Path(settings.cache).expanduser() if settings.cache else default_cache(folder)
    with (
        processes.leading() if processes else nullcontext(),
        claim(folder),
        spill_folder(cache) as spills,
        open_workers(settings.executor, runtime.threads, budget, spills) as workers,
    ):
        if processes:
            processes.folder = spills
        stages = Stages(cache, Workspace(spills, budget, workers))
        with stages.measured("reading") as reading:
            data = load_data(settings, stages.space)
            if "split" in settings.extras:
                data = with_split_source(data, stages.space)
        log.info("Running with %s memory=%s.", runtime, shown_size(budget).replace(" ", ""))
        check_unstreamed(settings, data)
        words = len(data.source.values), len(data.target.values)
        stages.expect(forecast(settings, model_names(settings.reordering), words))
        lm = _language_model(settings, data, stages)  # first, as it reads files that can be faulty
        run = Run(settings, runtime, stages, data, _aligned(settings, data, stages), processes)
        run = with_loose_decided(run)
        model = _trained(run, lm)
        model.record |= {"settings": dataclasses.asdict(run.settings), "stages": stages.costs}
        model.record["reading"] = reading
        with within(budget):
            save_model(model, folder, verify=True)
            _list_skipped(data, folder)
            saved = Translator(*load_model(folder, model.plugins), model.search, runtime)
            log.info("Saved the model in %s. Its stages are cached in %s.", folder, stages.cache)
            if not data.test:
                return {}
            return _test(on_workers(saved, workers), data, data.test, folder, started)


def _trained(run: Run, lm: Part) -> Model:
    model = untuned_model(run, lm)
    if text := run.data.processor.part():
        model.parts["text"] = text
    if isinstance(run.data.processor, SplitSource):
        model.parts["subwords"] = run.data.processor.subwords
    if run.data.dev and run.settings.tuner != "none":
        model = tuned(run, model, run.data.dev)
    if set(SECOND_PASS) & set(run.settings.extras):
        model = with_second_pass(run, model)
    if run.settings.system == "block":
        from hpbgpu.training.block_record import block_record

        model.record["blocks"] = block_record(run, model)
    return model


def _language_model(settings: TrainSettings, data: TrainingData, stages: Stages) -> Part:
    given, space = settings.lm.arpa or settings.lm.text, stages.space
    path, inputs = Path(given or "").expanduser(), list[Any]()
    if given:
        with open_input(path) as stream:
            if not stream.seekable():  # it is read twice: for the stage's key, and for its text
                raise InputError(path, None, "is a pipe. Give a file, which may be compressed.")
            inputs += [hashlib.file_digest(stream, "sha256").hexdigest(), settings.encoding]  # type: ignore[call-overload]
    if settings.lm.arpa:
        part = stages.run(
            "lm", inputs, lambda _: lm_part(*read_arpa(path, encoding=settings.encoding), space)
        )
        _warn_of_unknown_words(path, part, data, space)
        return part
    if given and (processing := data.processor.part()):
        inputs.append(processing)

    def build(_: Path) -> Part:
        words, text = Vocabulary(data.target_words.words[RESERVED:]), RaggedColumn(space, np.int32)
        for rows in space.groups(data.target.lengths, 16):
            text.append(some_rows(data.target, rows))
        for block in read_blocks(path, settings.encoding, skip_long_lines) if given else ():
            sentences = filter(None, map(data.processor.target_tokens, split_block(block)))
            text.append(words.encode(list(sentences), grow=True))
        return lm_part(words, estimate(text.finish(), len(words), settings.lm.order, space), space)

    text = Part.of(text=data.target, words=data.target_words.to_array())
    return stages.run("lm", [*inputs, text, settings.text, settings.lm.order], build)


def _warn_of_unknown_words(path: Path, lm: Part, data: TrainingData, space: Workspace) -> None:
    ids = data.target_words.ids_in(Vocabulary.from_array(lm.arrays["words"]))
    counts = occurrences(data.target.values, space, len(ids))
    if (share := counts[ids == UNKNOWN].sum() / counts.sum()) > _MOST_UNKNOWN:
        log.warning(
            "%s lacks %.0f%% of the target text's tokens. Check its language, its case and its "
            "tokenisation: text=tokenized keeps yours, and lm.text gets ours.",
            *(path, 100 * share),
        )


def _list_skipped(data: TrainingData, folder: Path) -> None:
    rows = sorted((line, reason) for reason, lines in data.skipped.items() for line in lines)
    if rows:
        listing = "".join(f"{line}\t{reason}\n" for line, reason in rows)
        write_text(folder / SKIPPED, "line\treason\n" + listing)
        log.info("The %d skipped pairs are listed in %s.", len(rows), folder / SKIPPED)


def _aligned(settings: TrainSettings, data: TrainingData, stages: Stages) -> Part:
    links = data.links
    if links is None:
        sides, options = (data.source, data.target), dataclasses.asdict(settings.align)
        if "stems" in settings.extras:
            sides = (
                stemmed(data.source, data.source_words, stages.space),
                stemmed(data.target, data.target_words, stages.space),
            )
        if len(blocks_of(*sides, settings.align)) == 1:
            del options["block_words"]  # it changes nothing

        def align(scratch: Path) -> Part:
            return Part.of(links=align_in_blocks(*sides, settings.align, stages.space, scratch))

        found = stages.run("links", [Part.of(source=sides[0], target=sides[1]), options], align)
        links = found.record("links", Ragged)
        if not len(links.values):
            raise HpbgpuError(
                "The aligner found no links. Give more text, or your own in data.alignment."
            )
    words = {
        "source_words": data.source_words.to_array(),
        "target_words": data.target_words.to_array(),
    }
    return Part.of(None, bitext=Bitext(data.source, data.target, links), **words)


def _test(
    translator: Translator, data: TrainingData, test: ParallelText, folder: Path, started: float
) -> dict[str, Any]:
    translator.translate(test.source[:1])  # loads the kernels, which is not decoding
    clock = time.perf_counter()
    hypotheses = translator.translate(test.source)
    seconds = time.perf_counter() - clock
    metrics = score(hypotheses, test.targets, data.processor)
    words = sum(len(data.processor.source_tokens(line)) for line in test.source)
    metrics |= {"seconds": time.perf_counter() - started, "words_per_second": words / seconds}
    write_text(folder / HYPOTHESES, "".join(line + "\n" for line in hypotheses))
    for number, lines in enumerate(test.targets):
        text = "".join(data.processor.reference_text(line) + "\n" for line in lines)
        write_text(folder / f"{REFERENCES}.{number}", text)
    write_text(folder / METRICS, json.dumps(metrics, indent=1) + "\n")
    return metrics
