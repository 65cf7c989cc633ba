"""`hpbgpu report`."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.folders import write_text
from hpbgpu.core.progress import log
from hpbgpu.core.schema import choice, number, setting


@dataclass
class ReportSettings:
    runs: str | None = setting(None, doc="the folder of the runs")
    output: str | None = setting(
        None, doc="the folder for the three files. With none, that of the runs"
    )
    baseline: str | None = setting(
        None, doc="a row's name, or settings. With none, each system's plain row"
    )
    ter: bool = setting(True, doc="`false` leaves out TER, which is slow on long sentences")
    resamples: int = number(1000, 100, 100_000, doc="test sets drawn by the bootstrap")
    # Every command takes these. Scoring is light, and runs on one core whatever they say.
    device: str = setting("auto", doc="has no effect here")
    backend: str = choice("auto", "compiled", "torch", doc="has no effect here")
    threads: int = number(0, 0, 1024, doc="has no effect here")


SETTINGS = ReportSettings


def run(settings: ReportSettings) -> None:
    if not settings.runs:
        raise HpbgpuError("Name the folder of the runs, as in runs=runs/de-en.")
    root = Path(settings.runs).expanduser()
    output = Path(settings.output).expanduser() if settings.output else root
    if settings.output and output.exists() and not output.is_dir():
        raise HpbgpuError(f"output={output} is a file. Name a folder for the report's three files.")

    from hpbgpu.report.comparison import compare
    from hpbgpu.report.comparison_page import comparison_page
    from hpbgpu.report.markdown import markdown
    from hpbgpu.report.runs import find_runs

    comparison = compare(find_runs(root), settings.baseline, settings.ter, settings.resamples)
    text = markdown(comparison)
    try:
        write_text(output / "report.md", text)
        write_text(output / "report.json", json.dumps(comparison, indent=1) + "\n")
        write_text(output / "report.html", comparison_page(comparison, root.resolve().name))
    finally:  # a folder that can't be written costs no result, nor a closed pipe any file
        print(text, end="", flush=True)
    log.info("Wrote report.md, report.json and report.html in %s.", output)
