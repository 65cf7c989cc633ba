"""`hpbgpu export`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from hpbgpu.cli.streams import input_windows
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.schema import setting
from hpbgpu.settings.commands import CommonSettings, model_folder


@dataclass
class ExportSettings(CommonSettings):
    output: str | None = setting(None, doc="a new or empty folder, or an earlier export")
    input: str | None = setting(
        None,
        doc="keeps only the rules that this text can use, and writes its tokens to `input.txt`",
    )


SETTINGS = ExportSettings


def run(settings: ExportSettings) -> None:
    from hpbgpu.exchange.export_moses import check_output, export_moses
    from hpbgpu.translation.assembly import load_model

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
