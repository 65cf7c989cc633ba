"""What a run writes about itself while it goes: `train.log`, its curves and `config.yaml`.

The log grows with each run into the folder, so a failure is on record beside the run that made
the model. The config and the curves describe the model that the folder holds, or, while it holds
none, the last attempt. A run that is refused before any stage has finished leaves no trace.
"""

from __future__ import annotations

import logging
import os
import time
import traceback
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hpbgpu import __version__
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.folders import write_text
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import copying_log
from hpbgpu.core.schema import value_of
from hpbgpu.core.streaming.workspace import Workspace
from hpbgpu.model.folder import CONFIG, LOG, MANIFEST, remove_curves
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.stages.cache import Stages
from hpbgpu.training.curves import Curves
from hpbgpu.training.run_config import config_text


class Journal:
    def __init__(self, folder: Path, config: str) -> None:
        self.config, self.curves, self._folder = config, Curves(folder), folder
        self.begun = self.saved = False  # a stage has finished; the model is in the folder

    def note(self, text: str, level: str = "INFO") -> None:
        """Add to the log. It is on the disk at once, and a full disk does not stop the run here."""
        line = f"{time.strftime('%Y-%m-%d %H:%M:%S')} {level:<7} {text}\n"
        with suppress(OSError), open(self._folder / LOG, "ab") as stream:
            stream.write(line.encode(errors="backslashreplace"))

    def stage_finished(self, name: str, part: Part) -> None:
        if not self.begun and not (self._folder / MANIFEST).exists():
            write_text(self._folder / CONFIG, self.config)
            remove_curves(self._folder)
        self.begun = True
        self.curves.add(name, part.meta)


class JournalledStages(Stages):
    def __init__(self, cache: Path, space: Workspace, journal: Journal) -> None:
        super().__init__(cache, space)
        self._journal = journal

    def run(self, name: str, inputs: Sequence[Any], build: Callable[[Path], Part]) -> Part:
        part = super().run(name, inputs, build)
        self._journal.stage_finished(name, part)
        return part


@contextmanager
def open_journal(
    folder: Path, given: TrainSettings, resolved: TrainSettings, named: Collection[str]
) -> Iterator[Journal]:
    """Call it under `claim`. `resolved` are the plan's settings."""
    journal, log_file = Journal(folder, config_text(given, resolved)), folder / LOG
    earlier_bytes = log_file.stat().st_size if log_file.exists() else 0
    shown, usual = dict.fromkeys([*named, "preset"]), TrainSettings()
    changed = [name for name in shown if value_of(resolved, name) != value_of(usual, name)]
    settings = " ".join(f"{name}={value_of(resolved, name)}" for name in changed)
    journal.note(f"hpbgpu {__version__} trains in {Path.cwd()} with {settings}")

    def copy(record: logging.LogRecord) -> None:
        journal.note(record.getMessage(), record.levelname)

    try:
        with copying_log(copy):
            yield journal
    except BaseException as error:
        journal.note(_last_words(error), "ERROR")
        with suppress(OSError):
            if (folder / MANIFEST).exists() and not journal.saved:
                journal.curves.path.unlink(missing_ok=True)
            if isinstance(error, HpbgpuError) and not journal.begun:
                os.truncate(log_file, earlier_bytes) if earlier_bytes else log_file.unlink()
        raise


def _last_words(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted."
    if isinstance(error, HpbgpuError):
        return str(error)
    return "".join(traceback.format_exception(error)).rstrip()
