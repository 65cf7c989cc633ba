"""What a run writes beside its model: the skipped pairs, and the test set's results."""

from __future__ import annotations

import json
import time
from pathlib import Path
from typing import Any

from hpbgpu.core.folders import write_text
from hpbgpu.core.progress import log
from hpbgpu.corpus.parallel import ParallelText
from hpbgpu.corpus.preparing import TrainingData
from hpbgpu.model.folder import HYPOTHESES, METRICS, REFERENCES, SKIPPED
from hpbgpu.stages.run import Run
from hpbgpu.translation.engine import Engine
from hpbgpu.translation.remote import on_workers
from hpbgpu.tune.metrics import score


def list_skipped(data: TrainingData, folder: Path) -> None:
    rows = sorted((line, reason) for reason, lines in data.skipped.items() for line in lines)
    if rows:
        listing = "".join(f"{line}\t{reason}\n" for line, reason in rows)
        write_text(folder / SKIPPED, "line\treason\n" + listing)
        log.info("The %d skipped pairs are listed in %s.", len(rows), folder / SKIPPED)


def translate_test_set(
    engine: Engine, run: Run, test: ParallelText, folder: Path, started: float
) -> dict[str, Any]:
    """Writes the translations, the references and the scores. `started` is the run's clock."""
    data, reader, translator = (
        run.data,
        engine.reader("text"),
        on_workers(engine, run.space.workers),
    )
    translator.best(reader.read_all(test.source[:1]))  # loads the kernels, which is not decoding
    clock = time.perf_counter()
    hypotheses = translator.best(reader.read_all(test.source))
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
