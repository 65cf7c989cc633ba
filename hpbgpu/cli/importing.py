"""`hpbgpu import`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.progress import log
from hpbgpu.core.schema import setting
from hpbgpu.settings.commands import CommonSettings, model_folder


@dataclass
class ImportSettings(CommonSettings):
    ini: str | None = setting(
        None, doc="the config of Moses, cdec or Joshua; its contents tell whose it is"
    )
    weights: str | None = setting(
        None,
        doc="a file of weights. It replaces cdec's, and overrides Moses's and Joshua's by name",
    )


SETTINGS = ImportSettings


def run(settings: ImportSettings) -> None:
    from hpbgpu.exchange.importing import import_system
    from hpbgpu.model.folder import check_destination, claim
    from hpbgpu.training.saving import save_model

    folder = model_folder(settings)
    if not settings.ini:
        raise HpbgpuError("Name the system's config, as in ini=moses/moses.ini.")
    check_destination(folder)
    weights = Path(settings.weights).expanduser() if settings.weights else None
    model = import_system(Path(settings.ini).expanduser(), weights, settings.encoding)
    with claim(folder):
        save_model(model, folder)
    log.info("Saved %d rules in %s.", model.parts["grammar"].meta["rules"], folder)
