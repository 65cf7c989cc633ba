"""Speed against model score, beside a Moses decoder, on one thread."""

from __future__ import annotations

import gzip
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import HPBGPU, Cost, Row, Subject, run_process
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.exchange.moses_config import read_config, read_glue

# Pop limit, beam and cell limit. A narrow beam is the cheaper way to a low score.
OUR_SEARCHES = {
    "chart": [
        *((50, 7, 100), (100, 8, 100), (200, 8, 12), (200, 9, 100), (300, 9, 100)),
        *((600, 11, 100), (1000, 11, 100), (2500, 12, 100), (5000, 13, 100), (10000, 14, 100)),
    ],
    "stack": [
        (100, 9, 20),
        (150, 11, 30),
        (250, 11, 40),
        (400, 11, 60),
        (600, 11, 100),
        (2000, 13, 200),
    ],
}
_TURNS = 3  # a time is the least of these, unless a run is long
_LONG_SECONDS = 15
_CUBE_PRUNING = ["-search-algorithm", 1]  # for a phrase-based system, whose default is full stacks


def peer_config(peer: Path, ini: Path, work: Path, hierarchical: bool) -> Path:
    """The system's config for the peer, with binary tables if their converters are beside it."""
    config, lines = read_config(ini), ini.read_text("utf-8").split("\n")
    lm_converter, table_converter = map(peer.with_name, ("build_binary", "CreateProbingPT"))
    for feature in (feature for feature in config.features if "path" in feature.options):
        path, kind = feature.file().resolve(), feature.kind
        binary = work / feature.name
        is_table = kind.startswith("PhraseDictionary") and read_glue(path) is None
        if kind == "KENLM" and lm_converter.exists():
            if not binary.exists():
                run_process([lm_converter, path, binary])
            path = binary
        elif is_table and table_converter.exists():
            if not binary.exists():
                rules = path.read_bytes()
                rules = gzip.decompress(rules) if path.suffix == ".gz" else rules
                (work / "rules").write_bytes(b"".join(sorted(rules.splitlines(keepends=True))))
                options = ["--num-scores", len(feature.weights), "--log-prob"]
                options += ["--scfg"] * hierarchical
                run_process(
                    [
                        table_converter,
                        "--input-pt",
                        work / "rules",
                        "--output-dir",
                        binary,
                        *options,
                    ]
                )
            path, kind = binary, "ProbingPT"
        rest = re.sub(
            r" path=\S+", "", lines[feature.line.number - 1].strip().removeprefix(feature.kind)
        )
        lines[feature.line.number - 1] = f"{kind}{rest} path={path}"
    (work / "moses.ini").write_text("\n".join(lines), "utf-8")
    return work / "moses.ini"


def compare(peer: Path, system: Path, work: Path, pop_limits: list[int]) -> Iterator[Row]:
    """`system` holds moses.ini and input.txt. Our search widens until it beats all the peer's."""
    work = (work / system.name).resolve()
    work.mkdir(parents=True, exist_ok=True)
    if not (work / "model").exists():
        run_process([*HPBGPU, "import", f"ini={system / 'moses.ini'}", f"model={work / 'model'}"])
    text = (system / "input.txt").read_text("utf-8")
    subject, word = Subject(work / "model", text.splitlines()), text.split()[0] + "\n"

    ours = [*HPBGPU, "decode", f"model={work / 'model'}", "threads=1", "device=cpu"]
    run_process(ours, word)  # compiles the kernels, if need be
    load, decoder = run_process(ours, word), subject.model.decoder
    theirs = list(_peer_rows(peer, system, work, decoder == "chart", pop_limits))
    for search in OUR_SEARCHES[decoder]:
        named = dict(zip(("pop_limit", "beam", "cell_limit"), search, strict=True))
        engine = subject.engine(Runtime(), None, **named)
        totals, cost = subject.decode(engine)
        cost = _fastest(cost, lambda engine=engine: subject.decode(engine)[1])
        sizes = {}
        if search[0] <= subject.model.search.pop_limit:  # a second, wider run would take long
            whole = run_process([*ours, *(f"search.{k}={v}" for k, v in named.items())], text)
            sizes = {"load s": load.cpu_seconds, "peak MB": whole.megabytes}
        label = "{}, beam {}, cells of {}".format(*search)
        yield _row(system, "hpbgpu", label, totals.mean(), subject.words / cost.cpu_seconds) | sizes
        if all(totals.mean() > row["mean score"] for row in theirs):
            break
    yield from theirs


def _fastest(first: Cost, again: Callable[..., Cost]) -> Cost:
    more = [again() for _ in range(_TURNS - 1) if first.cpu_seconds < _LONG_SECONDS]
    return min([first, *more], key=lambda cost: cost.cpu_seconds)


def _peer_rows(
    peer: Path, system: Path, work: Path, hierarchical: bool, pop_limits: list[int]
) -> Iterator[Row]:
    text = (system / "input.txt").read_text("utf-8")
    config = peer_config(peer, system / "moses.ini", work, hierarchical)
    theirs = [peer, "-f", config, "-threads", 1, *_CUBE_PRUNING * (not hierarchical)]
    load = run_process(theirs, text.split()[0] + "\n")
    for pop_limit in pop_limits:
        # An n-best list would give the scores too, but it slows the peer down.
        options = ["-cube-pruning-pop-limit", pop_limit, "-output-hypo-score"]
        run = partial(run_process, [*theirs, *options], text)
        whole = _fastest(run(), run)
        totals = np.array([float(line.split()[0]) for line in whole.output])
        speed = len(text.split()) / (whole.cpu_seconds - load.cpu_seconds)
        yield _row(system, peer.name, str(pop_limit), totals.mean(), speed) | {
            "load s": load.cpu_seconds,
            "peak MB": whole.megabytes,
        }


def beside_models(peer: Path, system: Path, work: Path, folders: list[Path]) -> Iterator[Row]:
    """Our own models at their own settings, on the input of the peer's hierarchical system."""
    work = (work / system.name).resolve()
    work.mkdir(parents=True, exist_ok=True)
    [theirs] = _peer_rows(peer, system, work, True, [100])
    yield {"decoder": f"{peer.name}, pop limit 100", "words/s": theirs["words/s"]}
    text = (system / "input.txt").read_text("utf-8")
    for folder in folders:
        subject = Subject(folder, text.splitlines())
        speed = len(text.split()) / subject.timed(subject.engine(Runtime()))
        ratio = round(speed / theirs["words/s"], 2)
        yield {"decoder": str(folder), "words/s": round(speed), "times as fast": ratio}


def _row(system: Path, decoder: str, pop_limit: str, mean: float, speed: float) -> Row:
    return {
        "system": system.name,
        "decoder": decoder,
        "pop limit": pop_limit,
        "mean score": round(float(mean), 4),
        "words/s": round(speed),
    }


def ratios(rows: list[Row]) -> Iterator[Row]:
    """For each of the peer's runs, our fastest one whose mean score is at least as good."""
    for theirs in (row for row in rows if row["decoder"] != "hpbgpu"):
        our_rows = [
            row for row in rows if (row["decoder"], row["system"]) == ("hpbgpu", theirs["system"])
        ]
        as_good = [row for row in our_rows if row["mean score"] >= theirs["mean score"]]
        ours = max(as_good, key=lambda row: row["words/s"], default=None)
        result = (
            {"ours": ours["pop limit"], "times as fast": ours["words/s"] / theirs["words/s"]}
            if ours
            else {"ours": "none as good"}
        )
        yield {"system": theirs["system"], "peer's pop limit": theirs["pop limit"], **result}


def draw(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    systems = list(dict.fromkeys(row["system"] for row in rows))
    figure = Figure((4.6 * len(systems), 3.3), layout="constrained")
    for system, axes in zip(
        systems, figure.subplots(1, len(systems), squeeze=False)[0], strict=True
    ):
        for decoder in dict.fromkeys(row["decoder"] for row in rows):
            decoder_rows = [
                row for row in rows if (row["system"], row["decoder"]) == (system, decoder)
            ]
            axes.plot(
                [row["words/s"] for row in decoder_rows],
                [row["mean score"] for row in decoder_rows],
                "o-",
                label=decoder,
            )
        axes.set(
            xscale="log",
            xlabel="words a second, one thread",
            ylabel="mean model score",
            title=system,
        )
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(path, dpi=100)
