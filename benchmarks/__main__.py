"""`python -m benchmarks`: runs every benchmark that its arguments allow, and prints tables."""

from __future__ import annotations

import argparse
import json
from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path

from tabulate import tabulate

from benchmarks import commands, models, peer, training
from benchmarks.measure import Row
from hpbgpu.core.parallel.runtime import choose_runtime
from hpbgpu.text.lines import read_lines


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--peer", type=Path, help="a moses2 or moses binary")
    add("--systems", type=Path, nargs="+", default=[], help="folders with moses.ini and input.txt")
    add("--peer-pop-limits", type=int, nargs="+", default=[100, 1000])
    add(
        "--beside",
        type=Path,
        nargs="+",
        default=[],
        help="models to time on the first system's input",
    )
    add("--models", type=Path, nargs="+", default=[], help="model folders, the baseline first")
    add("--input", type=Path, help="text for those models")
    add("--lines", type=int, help="use only this many of its lines")
    add("--train", nargs="+", default=[], metavar="SETTING", help="settings of a training run")
    add("--device", default="auto")
    add("--only", nargs="+", metavar="BENCHMARK", help="some of the tables' names")
    add("--output", type=Path, default=Path("runs/benchmarks"))
    arguments = parser.parse_args()
    if bool(arguments.peer) != bool(arguments.systems) or bool(arguments.models) != bool(
        arguments.input
    ):
        parser.error("--peer goes with --systems, and --models with --input")
    if not (arguments.peer or arguments.models or arguments.train):
        parser.error("give --peer, --models or --train")
    return arguments


def main() -> None:
    given, results = parse(), dict[str, list[Row]]()
    runtime, work = choose_runtime(given.device), given.output
    work.mkdir(parents=True, exist_ok=True)

    def table(name: str, rows: Callable[[], Iterable[Row]], asked: bool = False) -> None:
        if asked or not given.only or name in given.only:
            results[name] = list(rows())
            print(
                f"\n{name}\n\n{tabulate(results[name], 'keys', 'github', floatfmt='.6g')}",
                flush=True,
            )
            (work / f"{name}.json").write_text(json.dumps(results[name], indent=1))

    if given.peer:
        runs = (
            peer.compare(given.peer, system, work, given.peer_pop_limits)
            for system in given.systems
        )
        table("peer", lambda: chain.from_iterable(runs))
        if "peer" in results:
            table("ratios", lambda: peer.ratios(results["peer"]), asked=True)
            peer.draw(results["peer"], work / "speed.png")
        if given.beside:
            beside = given.peer, given.systems[0], work, given.beside
            table("beside", lambda: peer.beside_models(*beside))
    if given.models:
        folders, lines = given.models, read_lines(given.input)[: given.lines]
        table("models", lambda: models.model_costs(folders, lines, runtime))
        table("traffic", lambda: models.device_traffic(folders, lines, runtime))
        table("threads", lambda: models.thread_gain(folders[0], lines, runtime.threads))
        table("start-up", lambda: commands.start_up(folders, lines))
        table("first-run", lambda: commands.first_run(folders[0], lines))
        table("long-input", lambda: commands.long_input(folders[0], lines))
    if given.train:
        measured = training.measure(given.train, work / "training")
        table("training", lambda: [*measured.stages, measured.whole])


if __name__ == "__main__":
    main()
