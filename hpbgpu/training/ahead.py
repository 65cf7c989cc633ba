"""Training one network in a second process, while the run's own trains the others.

A network trains on one thread, so that its sums don't depend on `threads`, and PyTorch's seed
belongs to a process. The second process only fills the stage cache, where the run finds the result.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from hpbgpu.catalog import Method, Phase
from hpbgpu.core.parallel.child import child_process
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import copying_log, log
from hpbgpu.core.streaming.workspace import Workspace
from hpbgpu.stages.cache import Stages
from hpbgpu.stages.run import Run
from hpbgpu.text.processing import TextProcessor
from hpbgpu.training.plan import Plan
from hpbgpu.training.resources import BASE_BYTES, sizes_of

LEAST_TOKENS = 100_000  # of the target. On fewer, starting the process takes longer than it saves
_BUDGET_SHARE = 3  # the second process gets a third of the memory

Costs = dict[str, dict[str, float]]


@contextmanager
def trained_ahead(run: Run, plan: Plan) -> Iterator[Callable[[Method], None]]:
    """Yields what to call before each method is trained: it waits, if that one went ahead."""
    chosen = _chosen(run, plan)
    if chosen is None or (stage := chosen.load_recipe().stage_ahead) is None:
        yield lambda _: None
        return
    stages = Stages(
        run.stages.cache, Workspace(run.space.folder, run.space.budget // _BUDGET_SHARE)
    )
    data = replace(run.data, processor=TextProcessor(), dev=None, test=None, skipped={})
    alone = Run(run.settings, Runtime(), stages, data, run.aligned)
    log.info("%s trains in a second process, and its log follows later.", chosen.name)
    with child_process(chosen.name, _logged, stage, alone) as result:

        def wait(method: Method) -> None:
            if method == chosen:
                lines, costs = result()
                for level, line in lines if costs else ():
                    log.log(level, "%s", line)
                run.stages.costs |= costs

        yield wait


def _chosen(run: Run, plan: Plan) -> Method | None:
    """The last method that can go ahead, if there is a core and the memory for it."""
    methods, sizes = plan.of_phase(Phase.SEARCH), sizes_of(run.data)
    able = [method for method in methods if method.load_recipe().stage_ahead]
    has_company = any(method.setting == "reordering" for method in methods)
    if not (able and has_company and run.runtime.threads > 1 and sizes.tokens[1] >= LEAST_TOKENS):
        return None
    need = BASE_BYTES + able[-1].load_recipe().needs(run.settings, sizes).memory
    on_cpu = not run.processes and run.runtime.gpu_if_any() == "cpu"
    return able[-1] if on_cpu and need * _BUDGET_SHARE <= run.space.budget else None


def _logged(stage: Callable[[Run], Part], run: Run) -> tuple[list[tuple[int, str]], Costs]:
    """The stage's log, and its cost unless it was cached."""
    lines = list[tuple[int, str]]()
    log.setLevel(logging.CRITICAL)  # two processes' lines and bars would mix on the terminal
    with copying_log(lambda record: lines.append((record.levelno, record.getMessage()))):
        stage(run)
    return lines, run.stages.costs
