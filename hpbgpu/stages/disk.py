"""Estimating a run's needs of the disk before its long work, and measuring them."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.memory import shown_size
from hpbgpu.core.progress import log
from hpbgpu.settings.commands import TrainSettings


class Need(NamedTuple):
    """The disk space that a stage needs, in bytes."""

    kept: float
    peak: float  # while the stage runs, with what it will keep

    def times(self, factor: float) -> Need:
        return Need(self.kept * factor, self.peak * factor)


# From the runs of docs/results.md. These are for each word of one side.
_LINKS = Need(10, 20)
_INDEX = Need(90, 500)
_RUNS = Need(120, 120)
_RULES = Need(30, 75)  # for each instance of a rule
_INSTANCES_A_WORD = 5, 25  # without gaps and with them, until there are links to count them by
_NGRAMS = Need(35, 90)  # for each word of the text, and each order past the first
_ARPA = Need(2, 5)  # for each byte of the file
_BYTES_A_WORD, _COMPRESSION = 5.5, 3
_LEEWAY = 2  # the estimate may be this many times too high


def forecast(settings: TrainSettings, words: tuple[int, int]) -> dict[str, Need]:
    """The disk needs of a plain model's large stages, in order.

    `words` counts the tokens of the source and of the target.
    """
    orders = max(settings.lm.order - 1, 1)
    needs = {
        "lm": _NGRAMS.times(orders * (words[1] + text_bytes(settings.lm.text) / _BYTES_A_WORD))
    }
    if settings.lm.arpa:
        needs["lm"] = _ARPA.times(text_bytes(settings.lm.arpa))
    if not settings.data.alignment:
        needs["links"] = _LINKS.times(words[0])
    if settings.grammar.storage == "index":
        return needs | {"index": _INDEX.times(words[0])}
    gaps = settings.system == "hiero" and settings.grammar.max_gaps > 0
    needs["grammar"] = grammar_need(_INSTANCES_A_WORD[gaps] * words[0])
    needs["lm_runs"] = _RUNS.times(words[1])
    return needs


def grammar_need(instances: float) -> Need:
    return _RULES.times(instances)


def text_bytes(name: str | None) -> float:
    """About how many bytes a file has once it is unpacked, or 0 if it can't be read."""
    with suppress(OSError):  # its stage will say what is wrong
        if name:
            path = Path(name).expanduser()
            return path.stat().st_size * _COMPRESSION ** (path.suffix in (".gz", ".bz2", ".xz"))
    return 0


def total(needs: Iterable[Need]) -> Need:
    """The combined need of stages that run one after another."""
    kept = peak = 0.0
    for need in needs:
        kept, peak = kept + need.kept, max(peak, kept + need.peak)
    return Need(kept, peak)


def check_room(cache: Path, need: Need, announce: bool) -> None:
    free = shutil.disk_usage(cache).free
    told = f"about {shown_size(need.peak)} of disk in {cache}, which has {shown_size(free)} free"
    if free * _LEEWAY < need.peak:
        raise HpbgpuError(
            f"The stages to come need {told}. Free some space, or name a folder on a larger "
            "disk in cache=. Finished stages are kept."
        )
    if announce and free < need.peak:
        log.warning("The stages to come need %s. It may run out; cache= names another.", told)
    elif announce:
        log.info("The stages to come need %s. They keep about %s.", told, shown_size(need.kept))


def bytes_in(*folders: Path) -> int:
    """The size of the files under these folders, which may change while they are counted.

    A file with several names counts once.
    """
    sizes = {}
    for parent, _, names in (step for folder in folders for step in os.walk(folder)):
        for name in names:
            with suppress(OSError):
                status = os.stat(os.path.join(parent, name))
                sizes[status.st_ino] = status.st_size
    return sum(sizes.values())
