"""Telling whose system a config describes, and importing it."""

from __future__ import annotations

import re
from pathlib import Path

from hpbgpu.core.errors import InputError
from hpbgpu.exchange.cdec_config import read_cdec
from hpbgpu.exchange.configs import config_lines
from hpbgpu.exchange.import_moses import import_moses
from hpbgpu.exchange.import_named import import_named
from hpbgpu.exchange.joshua_config import read_joshua
from hpbgpu.model.description import Model


def import_system(ini: Path, weights: Path | None = None, encoding: str = "utf-8") -> Model:
    lines = [line.text for line in config_lines(ini, encoding)]

    def has(pattern: str) -> bool:
        return any(map(re.compile(pattern).fullmatch, lines))

    if has(r"\[[\w -]+\]"):
        return import_moses(ini, weights, encoding)
    if has(r"(?i)tm\s*=.*"):
        return import_named(read_joshua(ini, weights, encoding), encoding)
    if has(r"(formalism|grammar)\s*=.*"):
        return import_named(read_cdec(ini, weights, encoding), encoding)
    raise InputError(
        ini,
        None,
        "is not a config that can be imported. Give a moses.ini with a [feature] section, "
        "a cdec.ini with grammar=, or a joshua.config with tm =.",
    )
