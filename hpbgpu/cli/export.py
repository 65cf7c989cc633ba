"""`hpbgpu export`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from hpbgpu.cli.streams import input_windows
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.settings.commands import CommonSettings, model_folder


@dataclass
class ExportSettings(CommonSettings):
    output: str | None = None
    input: str | None = None


SETTINGS = ExportSettings


def run(settings: ExportSettings) -> None:
    from hpbgpu.exchange.export_moses import check_output, export_moses
    from hpbgpu.model.folder import load_model

    folder = model_folder(settings)
    if not settings.output:
        raise HpbgpuError("Name a folder for the Moses system, as in output=moses-de-en.")
    output = Path(settings.output).expanduser()
    check_output(output)
    lines = None
    if settings.input:
        with input_windows(settings.input, settings.encoding) as windows:
            lines = [line for window in windows for line in window]
    export_moses(*load_model(folder, settings.plugin_names()), output, lines)
