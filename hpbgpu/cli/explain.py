"""`hpbgpu explain`."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from itertools import chain, islice

from hpbgpu.cli.streams import input_name, input_windows, output_stream
from hpbgpu.core.errors import InputError
from hpbgpu.core.parallel.runtime import choose_runtime
from hpbgpu.core.progress import log, progress
from hpbgpu.core.schema import number, setting
from hpbgpu.settings.commands import CommonSettings, model_folder
from hpbgpu.settings.search import SearchOverrides


@dataclass
class ExplainSettings(CommonSettings):
    input: str | None = setting(None, doc="up to 200 lines. With none, standard input")
    output: str | None = setting(None, doc="the page. With none, standard output")
    runners_up: int = number(5, 0, 100, doc="how many other translations to list")
    search: SearchOverrides = field(default_factory=SearchOverrides)


SETTINGS = ExplainSettings


def run(settings: ExplainSettings) -> None:
    from hpbgpu.report.explain import MOST_LINES, Explainer, page
    from hpbgpu.translation.engine import Engine

    folder, name = model_folder(settings), input_name(settings.input)
    runtime = choose_runtime(settings.device, settings.backend, settings.threads)
    search = dataclasses.asdict(settings.search)
    engine = Engine.load(folder, runtime, search, settings.plugin_names())
    with input_windows(settings.input, settings.encoding) as windows:
        lines = list(islice(chain.from_iterable(windows), MOST_LINES + 1))
    if not lines:
        raise InputError(name, None, "is empty. Give one sentence a line.")
    if len(lines) > MOST_LINES:
        raise InputError(
            name, None, f"has more than the {MOST_LINES} lines that one page holds. Pick some."
        )

    explainer, explanations = Explainer(engine), []
    with output_stream(settings.output) as output:
        for line, text in enumerate(progress(lines, "explaining"), 1):
            explanations.append(explainer.explain(line, text, settings.runners_up))
            if explanations[-1].problem and text.strip():
                log.warning("%s, line %d: %s", name, line, explanations[-1].problem)
        shown = folder.resolve().name.encode(errors="replace").decode()
        output.write(page(explanations, engine.model, shown))
