"""Curves for TensorBoard: each network's losses by epoch, and dev BLEU by round of tuning."""

from __future__ import annotations

import time
import uuid
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpbgpu.model.folder import CURVES

# Where a stage's result has its curve, and the number of the first point. Round 0 is untuned.
_FIRST_STEPS = {"curve": 1, "rounds": 0}
_TAGS = {"bleu": "dev_bleu", "chrfpp": "dev_chrfpp"}


class Curves:
    """One run's event file. It appears with the first curve, and grows by one stage at a time."""

    def __init__(self, folder: Path) -> None:
        self.path = folder.absolute() / f"{CURVES}.{int(time.time())}.{uuid.uuid4().hex[:8]}"
        self._points: list[tuple[float, str, int, float]] = []  # time, tag, step, value
        self._stages = Counter[str]()

    def add(self, stage: str, meta: Mapping[str, Any]) -> None:
        """`meta` is that of a stage's result, so a cached stage gives its curve too."""
        for key, first in _FIRST_STEPS.items():
            if meta.get(key):
                self._stages[stage] += 1  # both languages may have a parser
                name = stage if self._stages[stage] == 1 else f"{stage}_{self._stages[stage]}"
                self._points += [
                    (time.time(), f"{name}/{_TAGS.get(measure, measure)}", step, value)
                    for step, point in enumerate(meta[key], first)
                    for measure, value in point.items()
                    if isinstance(value, int | float)
                ]
                self._write()

    def _write(self) -> None:
        """Each call writes the same bytes and then more, as TensorBoard expects of a live file."""
        from tensorboardX import RecordWriter
        from tensorboardX.proto.event_pb2 import Event

        events = [Event(wall_time=self._points[0][0], file_version="brain.Event:2")]
        for when, tag, step, value in self._points:
            events.append(Event(wall_time=when, step=step))
            events[-1].summary.value.add(tag=tag, simple_value=value)
        writer = RecordWriter(str(self.path))
        try:
            for event in events:
                writer.write(event.SerializeToString())
        finally:
            writer.close()
