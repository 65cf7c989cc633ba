"""What a training run costs from an empty cache, in this checkout or in several.

python -m benchmarks.training data.train=… data.source=de data.target=en --checkouts OLD .

Disk is sampled twice a second, and counts the cache and the model with shared files once.
"""

from __future__ import annotations

import argparse
import json
import os
import shutil
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from tabulate import tabulate

from benchmarks.measure import Row, run_process
from hpbgpu.stages.disk import bytes_in

THIS_CHECKOUT = Path(__file__).parents[1]
# The package must come from PYTHONPATH, and not from the current folder.
_TRAIN = "import runpy, sys; sys.path.pop(0); runpy.run_module('hpbgpu', run_name='__main__')"
_DISK_SECONDS = 0.5


class Measured(NamedTuple):
    whole: Row
    stages: list[Row]
    parts: list[Row]

    def show(self) -> None:
        for rows in (self.stages, self.parts, [self.whole]):
            print(tabulate(rows, "keys", "github", floatfmt=".2f"), "\n", flush=True)


def measure(
    overrides: Sequence[str], work: Path, checkout: Path = THIS_CHECKOUT, keep: bool = False
) -> Measured:
    """The cache is deleted afterwards, and the model too unless `keep` is set."""
    model, cache = work / "model", work / "cache"
    if model.exists() or cache.exists():
        raise SystemExit(f"{work} holds a model or a cache. Delete them, or give another --work.")
    command = [sys.executable, "-c", _TRAIN, "train", *overrides]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    try:
        with _disk_samples(model, cache) as disk:
            cost = run_process([*command, f"model={model}", f"cache={cache}"], env=environment)
        record = json.loads((model / "manifest.json").read_bytes())["record"]
        scores = model / "metrics.json"
        metrics = json.loads(scores.read_bytes()) if scores.exists() else {}
        parts = [
            {"part": folder.name.rpartition("-")[0], "MB": bytes_in(folder) / 1e6}
            for folder in sorted((model / "parts").iterdir())
        ]
        whole = {
            "checkout": str(checkout),
            "CPU s": cost.cpu_seconds,
            "wall s": cost.seconds,
            "peak memory MB": cost.megabytes * 1.048576,
            "peak disk MB": max(disk) / 1e6,
            "cache MB": bytes_in(cache) / 1e6,
            "model MB": bytes_in(model) / 1e6,
            "dev BLEU": record.get("rescoring", record.get("tuning", {})).get("dev_bleu"),
            **{name: metrics[name] for name in ("bleu", "chrf") if name in metrics},
        }
    finally:
        for folder in (cache,) if keep else (cache, model):
            shutil.rmtree(folder, ignore_errors=True)
    if "Compiling kernels" in cost.log:
        print(f"{checkout} compiled kernels, so its times are too long. Run it again.\n")
    costs = {"reading": record.get("reading", {}), **record["stages"]}
    stages = [{"stage": name, **stage} for name, stage in costs.items()]
    rest = cost.cpu_seconds - sum(stage.get("cpu_seconds", 0) for stage in stages)
    return Measured(whole, [*stages, {"stage": "outside stages", "cpu_seconds": rest}], parts)


@contextmanager
def _disk_samples(*folders: Path) -> Iterator[list[int]]:
    samples, done = list[int](), threading.Event()

    def watch() -> None:
        while not done.wait(_DISK_SECONDS):
            samples.append(bytes_in(*folders))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield samples
    finally:
        done.set()
        watcher.join()
    samples.append(bytes_in(*folders))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.training", description=__doc__)
    parser.add_argument("overrides", nargs="+", help="settings of hpbgpu train")
    parser.add_argument("--checkouts", type=Path, nargs="+", default=[THIS_CHECKOUT])
    parser.add_argument("--work", type=Path, default=Path("runs/training"))
    parser.add_argument("--keep", action="store_true", help="the models, in WORK/NUMBER/model")
    given, rows = parser.parse_args(), []
    for number, checkout in enumerate(given.checkouts):
        measured = measure(given.overrides, given.work / str(number), checkout, given.keep)
        measured.show()
        rows.append(measured.whole)
    if len(rows) > 1:
        print(tabulate(rows, "keys", "github", floatfmt=".2f"))


if __name__ == "__main__":
    main()
