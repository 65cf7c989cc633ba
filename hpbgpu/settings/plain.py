"""Reading the plainest command lines without Hydra, whose start is a fifth of a short job."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from hpbgpu.core.schema import check_settings, flatten, value_of

# By a setting's type: the values that Hydra takes as they look, and how to read one.
_PLAIN: dict[str, tuple[str, Any]] = {
    "str": (r"(?!null\Z)[\w./~-]+", str),
    "int": (r"0|[1-9][0-9]{0,17}", int),
    "bool": ("true|false", "true".__eq__),
}


def plain_settings(schema: type, arguments: Sequence[str]) -> Any:
    """The checked settings, if each argument is a setting's name with a plain value; else None.

    It is for commands whose config file sets nothing.
    """
    settings = schema()
    fields = dict(flatten(settings))
    for argument in arguments:
        name, _, value = argument.partition("=")
        kind = str(fields[name].type).removesuffix(" | None") if name in fields else ""
        if kind not in _PLAIN or not re.fullmatch(_PLAIN[kind][0], value):
            return None
        section, _, key = name.rpartition(".")
        setattr(value_of(settings, section) if section else settings, key, _PLAIN[kind][1](value))
    check_settings(settings)
    return settings
