"""What a training run may use: memory, threads, a cluster and the disk."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.memory import allowed_memory, parse_size, shown_size
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.progress import log
from hpbgpu.corpus.preparing import TrainingData
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.stages.cache import Stages
from hpbgpu.stages.disk import bytes_in, forecast, text_bytes
from hpbgpu.stages.recipe import Sizes
from hpbgpu.stages.upkeep import entries, prune
from hpbgpu.training.plan import Plan

LEAST_MEMORY = 10**9
_OPERATIONS_A_MINUTE = 60 * 40e9  # of floating point: a network trains on one core
BASE_BYTES, _THREAD_BYTES = 500 * 10**6, 250 * 10**6  # a decoding thread takes the most
_ARPA_BYTES = 4  # for each byte of the file
_OTHER_WAYS = {
    "lm.arpa": "give lm.text, which streams",
    "reordering": "use maxent",
    "extras": "use preset=fast",
}


def memory_budget(setting: str | None) -> int:
    """Bytes, for the setting `memory`."""
    allowed = allowed_memory()
    if setting is None:
        return max(allowed // 2, LEAST_MEMORY)
    if (budget := parse_size(setting)) is None:
        raise HpbgpuError(f"memory={setting} is not a size. Write it as in memory=2GB or 1500MB.")
    if budget < LEAST_MEMORY:
        raise HpbgpuError(
            f"memory={setting} is too small to train in, as Python and its libraries take half "
            "of 1GB. Give at least memory=1GB."
        )
    if budget > allowed:
        log.warning(
            "memory=%s is more than the %s that this process may use here.",
            *(setting, shown_size(allowed)),
        )
    return budget


def plan_that_fits(plan: Plan, data: TrainingData) -> Plan:
    """Without a preset's reordering models, if they need more memory than there is."""
    settings, sizes = plan.settings, sizes_of(data)
    own = [method for method in plan.methods if method.setting == "reordering"]
    need = max((method.load_recipe().needs(settings, sizes).memory for method in own), default=0)
    if not (plan.optional_reordering and need) or BASE_BYTES + need <= _limit(settings):
        return plan
    log.warning(
        "preset=%s goes on with reordering=none, as its reordering models take about %s of "
        "memory, and there is %s. Raise memory= to have them.",
        *(settings.preset, shown_size(BASE_BYTES + need), shown_size(_limit(settings))),
    )
    others = [method for method in plan.methods if method not in own]
    return Plan(replace(settings, reordering="none"), others)


def sizes_of(data: TrainingData) -> Sizes:
    tokens = len(data.source.values), len(data.target.values)
    return Sizes(tokens, (len(data.source_words), len(data.target_words)))


def _limit(settings: TrainSettings) -> int:
    """The bytes for what does not stream."""
    return parse_size(settings.memory or "") or allowed_memory()


def check_room(plan: Plan, data: TrainingData, stages: Stages) -> None:
    """Refuse now what would not fit in memory, and tell the stages what they need of the disk."""
    settings, sizes = plan.settings, sizes_of(data)
    memory = {f"lm.arpa={settings.lm.arpa}": _ARPA_BYTES * text_bytes(settings.lm.arpa)}
    disk = forecast(settings, sizes.tokens)
    for method in plan.methods:
        needs = method.load_recipe().needs(settings, sizes)
        memory[f"{method.setting}={method.name}"] = needs.memory
        disk |= needs.disk
    _check_unstreamed(memory, _limit(settings))
    stages.expect(disk)


def warn_without_gpu(plan: Plan, data: TrainingData, runtime: Runtime) -> None:
    """`preset=large` is for a GPU."""
    if plan.settings.preset != "large" or runtime.gpu_if_any() != "cpu":
        return
    needs = (method.load_recipe().needs(plan.settings, sizes_of(data)) for method in plan.methods)
    minutes = math.ceil(sum(each.operations for each in needs) / _OPERATIONS_A_MINUTE)
    log.warning(
        "preset=large is for a GPU, and this run has none. Its networks will take about %s on "
        "the CPU. Use preset=best, or `hpbgpu doctor` to see why no GPU is used.",
        f"{minutes} min" if minutes < 120 else f"{minutes / 60:,.0f} hours",
    )


def _check_unstreamed(needs: dict[str, float], limit: int) -> None:
    """`needs` has the bytes that must be in memory as a whole, by the setting that asks."""
    for what, need in sorted(needs.items()):
        if need and BASE_BYTES + need > limit:
            other = _OTHER_WAYS.get(what.partition("=")[0], "leave it out")
            raise HpbgpuError(
                f"{what} takes about {shown_size(BASE_BYTES + need)} of memory, and there is "
                f"{shown_size(limit)}. Raise memory=, or {other}."
            )


def limit_threads(runtime: Runtime, budget: int) -> Runtime:
    """With no more threads than the budget has room for."""
    most = max(1, (budget - BASE_BYTES) // _THREAD_BYTES)
    if runtime.threads > most:
        log.info("%s of memory has room for %d threads.", shown_size(budget), most)
    return replace(runtime, threads=min(runtime.threads, most))


def tidy_disk(model: Path, cache: Path, limit: float) -> None:
    """Prune the cache, and say what the run leaves on the disk."""
    listed = entries(cache)
    if freed := sum(entry.size for entry in prune(cache, limit, listed)):
        log.info(
            "Deleted %s of older stages, to keep the cache within cache_limit.", shown_size(freed)
        )
    log.info(
        "The model takes %s, and the cache %s. `hpbgpu cache` lists and prunes it.",
        shown_size(bytes_in(model)),
        shown_size(sum(entry.size for entry in listed) - freed),
    )
