"""Speed against model score, beside a Moses decoder, on one thread."""

from __future__ import annotations

import gzip
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measure import HPBGPU, Row, Subject, run_process
from hpbgpu.core.devices import Runtime
from hpbgpu.formats.moses_config import read_config, read_glue

# Pop limit and beam. A narrow beam is the cheaper way to a low score.
OUR_SEARCHES = (
    (50, 7),
    (100, 8),
    (150, 9),
    (200, 9),
    (300, 9),
    (600, 11),
    (1000, 11),
    (2500, 12),
    (5000, 13),
    (10000, 14),
)


def peer_config(peer: Path, ini: Path, work: Path) -> Path:
    """The system's config for the peer, with binary tables if their converters are beside it."""
    config, lines = read_config(ini), ini.read_text("utf-8").split("\n")
    for feature in (feature for feature in config.features if "path" in feature.options):
        path, kind = feature.file().resolve(), feature.kind
        binary = work / feature.name
        if kind == "KENLM" and (converter := peer.with_name("build_binary")).exists():
            if not binary.exists():
                run_process([converter, path, binary])
            path = binary
        elif (
            kind != "KENLM"
            and read_glue(path) is None
            and (converter := peer.with_name("CreateProbingPT")).exists()
        ):
            if not binary.exists():
                rules = (
                    gzip.decompress(path.read_bytes())
                    if path.suffix == ".gz"
                    else path.read_bytes()
                )
                (work / "rules").write_bytes(b"".join(sorted(rules.splitlines(keepends=True))))
                options = ["--num-scores", len(feature.weights), "--scfg", "--log-prob"]
                run_process(
                    [converter, "--input-pt", work / "rules", "--output-dir", binary, *options]
                )
            path, kind = binary, "ProbingPT"
        rest = re.sub(
            r" path=\S+", "", lines[feature.line.number - 1].strip().removeprefix(feature.kind)
        )
        lines[feature.line.number - 1] = f"{kind}{rest} path={path}"
    (work / "moses.ini").write_text("\n".join(lines), "utf-8")
    return work / "moses.ini"


def compare(peer: Path, system: Path, work: Path, pop_limits: list[int]) -> Iterator[Row]:
    """`system` holds moses.ini and input.txt."""
    work = (work / system.name).resolve()
    work.mkdir(parents=True, exist_ok=True)
    if not (work / "model").exists():
        run_process([*HPBGPU, "import", f"ini={system / 'moses.ini'}", f"model={work / 'model'}"])
    text = (system / "input.txt").read_text("utf-8")
    subject, word = Subject(work / "model", text.splitlines()), text.split()[0] + "\n"

    ours = [*HPBGPU, "decode", f"model={work / 'model'}", "threads=1", "device=cpu"]
    run_process(ours, word)  # compiles the kernels, if need be
    load, whole = run_process(ours, word), run_process(ours, text)
    for pop_limit, beam in OUR_SEARCHES:
        totals, cost = subject.decode(subject.decoder(Runtime(), pop_limit=pop_limit, beam=beam))
        usual = (pop_limit, beam) == (subject.model.search.pop_limit, subject.model.search.beam)
        sizes = {"load s": load.cpu_seconds, "peak MB": whole.megabytes} if usual else {}
        yield (
            _row(
                system,
                "hpbgpu",
                f"{pop_limit}, beam {beam}",
                totals.mean(),
                subject.words / cost.cpu_seconds,
            )
            | sizes
        )

    theirs = [peer, "-f", peer_config(peer, system / "moses.ini", work), "-threads", 1]
    load = run_process(theirs, word)
    for pop_limit in pop_limits:
        # An n-best list would give the scores too, but it slows the peer down.
        options = ["-cube-pruning-pop-limit", pop_limit, "-output-hypo-score"]
        whole = run_process([*theirs, *options], text)
        totals = np.array([float(line.split()[0]) for line in whole.output])
        speed = subject.words / (whole.cpu_seconds - load.cpu_seconds)
        yield _row(system, peer.name, str(pop_limit), totals.mean(), speed) | {
            "load s": load.cpu_seconds,
            "peak MB": whole.megabytes,
        }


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
        own = [
            row for row in rows if (row["decoder"], row["system"]) == ("hpbgpu", theirs["system"])
        ]
        as_good = [row for row in own if row["mean score"] >= theirs["mean score"]]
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
            own = [row for row in rows if (row["system"], row["decoder"]) == (system, decoder)]
            axes.plot(
                [row["words/s"] for row in own],
                [row["mean score"] for row in own],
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
