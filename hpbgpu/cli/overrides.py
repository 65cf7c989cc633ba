"""Overrides as people type them, made fit for Hydra's grammar."""

from __future__ import annotations

import re

from hpbgpu.core.errors import HpbgpuError, shown
from hpbgpu.core.schema import flatten, open_sections, unknown_setting

GROUPS = ("experiment",)


def split_arguments(arguments: list[str]) -> tuple[list[str], list[str]]:
    """The overrides, and Hydra's flags with their values."""
    overrides: list[str] = []
    flags: list[str] = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        if "=" in argument and not argument.startswith("-"):
            overrides.append(argument)
        elif argument.startswith("-") or (
            previous.startswith("-") and previous not in ("-m", "--multirun")
        ):
            flags.append(argument)
        else:
            raise HpbgpuError(
                f"{shown(argument)} is not a setting. Write name=value, and quote a value with spaces."
            )
    return overrides, flags


def for_hydra(override: str, schema: type, sweep: bool) -> str:
    """Refuse an unknown name, and quote text so that any path works as typed."""
    key, _, value = override.partition("=")
    name, fields = key.lstrip("+"), dict(flatten(schema()))
    if name.startswith(open_sections(schema())):
        return f"++{name}={value}"
    if name in GROUPS or name.startswith(("hydra.", "hydra/")):
        return override
    if name not in fields:
        raise unknown_setting(name, list(fields))
    quoted_already = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    if fields[name].type not in ("str", "str | None") or value == "null" or quoted_already:
        return f"{name}={value}"
    return f"{name}={','.join(map(quoted, value.split(',') if sweep else [value]))}"


def quoted(text: str) -> str:
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)  # not an interpolation
    return "'" + re.sub(r"(\\*)('|\Z)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text) + "'"
