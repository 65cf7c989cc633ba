"""`python -m benchmarks.versus CHECKOUT MODEL INPUT`: decoding speed against another checkout's.

Each runs in a process of its own on one thread, and they take turns, so that the machine's load
falls on both alike. Times are CPU seconds of `Translator.translate`, without loading.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import median

from tabulate import tabulate

# It uses only the public interface, which every checkout has.
_WORKER = """
import json, sys, time
from hpbgpu import Translator
model, search, lines = json.loads(input())
translator = Translator.load(model, device="cpu", threads=1, search=search)
print(sum(best.total for [best] in translator.nbest(lines, 1)) / len(lines), flush=True)
for _ in sys.stdin:
    clock = time.process_time()
    translator.translate(lines)
    print(time.process_time() - clock, flush=True)
"""


class _Worker:
    def __init__(self, checkout: Path, model: Path, search: list[str], lines: list[str]) -> None:
        settings = {name: json.loads(value) for name, value in (s.split("=") for s in search)}
        self.process = subprocess.Popen(
            [sys.executable, "-c", _WORKER],
            cwd=checkout,
            env=os.environ | {"PYTHONPATH": str(checkout.resolve())},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.mean_score = self.ask(json.dumps([str(model.resolve()), settings, lines]))

    def ask(self, line: str = "") -> float:
        assert self.process.stdin and self.process.stdout
        print(line, file=self.process.stdin, flush=True)
        return float(self.process.stdout.readline() or sys.exit("A decoder failed."))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.versus", description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("model", type=Path)
    parser.add_argument("input", type=Path)
    parser.add_argument("--their-model", type=Path, help="if they can't open ours")
    parser.add_argument("--theirs", nargs="*", default=[], help="search settings, as beam=9")
    parser.add_argument("--ours", nargs="*", default=[])
    parser.add_argument("--lines", type=int)
    parser.add_argument("--turns", type=int, default=7)
    given = parser.parse_args()
    lines = given.input.read_text("utf-8").splitlines()[: given.lines]
    workers = {
        "theirs": _Worker(given.checkout, given.their_model or given.model, given.theirs, lines),
        "ours": _Worker(Path(__file__).parents[1], given.model, given.ours, lines),
    }
    turns = [[worker.ask() for worker in workers.values()] for _ in range(given.turns)]
    words = sum(len(line.split()) for line in lines)
    rows = []
    for (name, worker), seconds in zip(workers.items(), zip(*turns, strict=True), strict=True):
        worker.process.communicate()
        rows.append([name, f"{worker.mean_score:.4f}", round(words / median(seconds))])
    print(tabulate(rows, ["decoder", "mean score", "words/s"], "github", disable_numparse=True))
    ratios = sorted(theirs / ours for theirs, ours in turns)
    print(f"Ours is {median(ratios):.2f} times as fast ({ratios[0]:.2f} to {ratios[-1]:.2f}).")


if __name__ == "__main__":
    main()
