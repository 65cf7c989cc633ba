"""Training: from parallel text to a tuned model, as a chain of cached stages.

`plan.py` picks the catalog's rows, and this runs their recipes phase by phase.
"""

from __future__ import annotations

import time
from collections.abc import Collection
from contextlib import nullcontext
from dataclasses import asdict, replace
from itertools import chain
from pathlib import Path
from typing import Any

from hpbgpu.adapt.glossary import Glossary
from hpbgpu.catalog import SYSTEMS, Phase
from hpbgpu.core.memory import shown_size, within
from hpbgpu.core.parallel.runtime import choose_runtime
from hpbgpu.core.parallel.torchrun import join_group, under_torchrun
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.core.streaming.workspace import Workspace
from hpbgpu.corpus.preparing import load_data
from hpbgpu.model.description import Model
from hpbgpu.model.folder import claim
from hpbgpu.model.kept_tables import KeptTables
from hpbgpu.settings.commands import TrainSettings, default_cache, model_folder
from hpbgpu.settings.search import SearchSettings
from hpbgpu.stages.cache import Stages
from hpbgpu.stages.language_model import language_model
from hpbgpu.stages.links import aligned_corpus
from hpbgpu.stages.run import Run
from hpbgpu.stages.upkeep import size_limit, spill_folder
from hpbgpu.training.ahead import trained_ahead
from hpbgpu.training.journal import JournalledStages, open_journal
from hpbgpu.training.plan import Plan, pop_limit, validate
from hpbgpu.training.resources import (
    check_room,
    limit_threads,
    memory_budget,
    plan_that_fits,
    tidy_disk,
    warn_without_gpu,
)
from hpbgpu.training.results import list_skipped, translate_test_set
from hpbgpu.training.saving import save_model
from hpbgpu.training.second_pass import with_second_pass
from hpbgpu.training.tuning import tune_model
from hpbgpu.translation.engine import Engine
from hpbgpu.translation.executors import check_executor, open_workers
from hpbgpu.tune.metrics import describe


def train(settings: TrainSettings, named: Collection[str]) -> dict[str, Any]:
    """Train and save a model. Returns the test metrics, if there is a test set.

    `named` has the dotted names of the settings that the user gave, whatever their values.
    """
    started, plan = time.perf_counter(), validate(settings, named)
    given, settings = settings, plan.settings
    folder, budget = model_folder(settings), memory_budget(settings.memory)
    runtime = choose_runtime(settings.device, settings.backend, settings.threads)
    check_executor(settings.executor)
    cache_limit = size_limit("cache_limit", settings.cache_limit)
    processes = join_group(runtime.gpu_if_any()) if under_torchrun() else None
    if processes and processes.rank:
        processes.serve(budget)
        return {}
    runtime = limit_threads(runtime, budget)
    cache = Path(settings.cache).expanduser() if settings.cache else default_cache(folder)
    with (
        processes.leading() if processes else nullcontext(),
        claim(folder),
        open_journal(folder, given, settings, named) as journal,
        spill_folder(cache) as spills,
        open_workers(settings.executor, runtime.threads, budget, spills) as workers,
    ):
        if processes:
            processes.folder = spills
        stages = JournalledStages(cache, Workspace(spills, budget, workers), journal)
        with stages.measured("reading") as reading:
            data = load_data(settings, stages.space)
            glossary = _stored_glossary(settings, stages)
            tables = KeptTables(stages.space.window)
            run = Run(settings, runtime, stages, data, processes=processes, tables=tables)
            run = _prepared(run, plan, Phase.CORPUS)
        log.info("Running with %s memory=%s.", runtime, shown_size(budget).replace(" ", ""))
        plan = plan_that_fits(plan, run.data)
        run = replace(run, settings=replace(run.settings, reordering=plan.settings.reordering))
        check_room(plan, run.data, stages)
        warn_without_gpu(plan, run.data, runtime)
        model = _trained(run, plan)
        model.parts |= glossary  # after tuning, whose cache it would otherwise miss
        model.record |= {"stages": stages.costs, "reading": reading}
        with within(budget):
            saved, system = save_model(model, folder, journal)
            list_skipped(run.data, folder)
            engine = Engine(saved, system, saved.search, runtime)
            log.info("Saved the model in %s. Its stages are cached in %s.", folder, stages.cache)
            metrics = {}
            if run.data.test:
                metrics = translate_test_set(engine, run, run.data.test, folder, started)
                journal.note(f"Test set: {describe(metrics)}")
        tidy_disk(folder, cache, cache_limit)
        return metrics


def _stored_glossary(settings: TrainSettings, stages: Stages) -> dict[str, Part]:
    data = settings.data
    if not data.glossary:
        return {}
    glossary = Glossary.read(
        data.glossary, (data.source or "", data.target or ""), settings.encoding
    )
    log.info("The glossary has %d terms.", len(glossary.terms))
    part = glossary.part()
    return {"glossary": stages.run("glossary", [part], lambda _: part)}


def _prepared(run: Run, plan: Plan, phase: Phase) -> Run:
    for method in plan.of_phase(phase):
        run = method.load_recipe().prepare(run)
    return run


def _trained(run: Run, plan: Plan) -> Model:
    exact = any(method.load_recipe().needs_exact_lm for method in plan.methods)
    lm = language_model(run.settings, run.data, run.stages, exact)  # first: its files can be faulty
    run = _prepared(run, plan, Phase.LINKS)
    run = replace(run, aligned=aligned_corpus(run), aligner_text=None)
    for method in plan.of_phase(Phase.CORPUS):
        run = method.load_recipe().with_links(run)
    run = _prepared(run, plan, Phase.SOURCE_ORDER)
    model = _untuned(run, plan, lm)
    if run.data.dev and run.settings.tuner != "none":
        model = tune_model(run, model, run.data.dev)
    if rescorers := plan.of_phase(Phase.SECOND_PASS):
        model = with_second_pass(run, model, rescorers)
    if run.settings.system == "block":
        from hpbgpu.training.block_record import block_record

        model.record["blocks"] = block_record(run, model)
    model.record["settings"] = asdict(run.settings)
    return model


def _untuned(run: Run, plan: Plan, lm: Part) -> Model:
    """The order of its parts and features is in the cache's key for tuning."""
    model = SYSTEMS[run.settings.system].load_recipe().plain_model(run, lm)
    model.search = SearchSettings(**asdict(model.search) | {"pop_limit": pop_limit(plan)})

    def add(*phases: Phase) -> None:
        for method in chain.from_iterable(map(plan.of_phase, phases)):
            wait_for(method)
            features = method.load_recipe().train(run, model)
            model.features += features
            if method.setting == "reordering":  # the report shows these models' losses
                part = model.parts.get(method.name, Part())
                model.record.setdefault("reordering", {})[method.name] = part.meta

    with trained_ahead(run, plan) as wait_for:
        add(Phase.SEARCH, Phase.SOURCE_ORDER)
    model.parts |= run.parts
    model.record |= run.record
    if text := run.data.processor.part():
        model.parts["text"] = text
    add(Phase.CORPUS, Phase.LINKS)
    return model
