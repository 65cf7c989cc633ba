"""Overrides as people type them, made fit for Hydra's grammar."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection
from itertools import accumulate

from hpbgpu.core.errors import HpbgpuError, shown
from hpbgpu.core.schema import flatten, open_sections, unknown_setting
from hpbgpu.text.limits import MOST_NESTING

GROUPS = ("experiment", "data")
# Hydra's own, where a mistake would otherwise end in its usage text.
_FLAGS = (
    *("--help", "--hydra-help", "--version", "--cfg", "--resolve", "--package", "--run", "--info"),
    *("--multirun", "--shell-completion", "--config-path", "--config-name", "--config-dir"),
)


def split_arguments(arguments: list[str]) -> tuple[list[str], list[str]]:
    """The overrides, and Hydra's flags with their values."""
    overrides: list[str] = []
    flags: list[str] = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        if "=" in argument and not argument.startswith("-"):
            overrides.append(argument)
        elif argument.startswith("--") and argument.partition("=")[0] not in _FLAGS:
            name, _, value = argument[2:].partition("=")
            nearest = difflib.get_close_matches(argument, _FLAGS, 1, 0.8)
            advice = f"Did you mean {nearest[0]}?" if nearest else f"Write {name}={value or '…'}."
            raise HpbgpuError(f"{shown(argument)} is not an option. {advice}")
        elif argument.startswith("-") or (
            previous.startswith("-") and previous not in ("-m", "--multirun")
        ):
            flags.append(argument)
        else:
            raise HpbgpuError(
                f"{shown(argument)} is not a setting. "
                "Write name=value, and quote a value with spaces."
            )
    return overrides, flags


def for_hydra(override: str, schema: type, sweep: bool) -> str:
    """Refuse an unknown name, and quote text so that any path works as typed."""
    key, _, value = override.partition("=")
    name, fields = key.lstrip("+"), dict(flatten(schema()))
    name = "executor.name" if name == "executor" else name
    is_text = name in fields and fields[name].type in ("str", "str | None")
    if not is_text and _nesting(value) > MOST_NESTING:
        raise HpbgpuError(f"{name} is over the limit of {MOST_NESTING} nested brackets.")
    if name.startswith(open_sections(schema())):
        return f"++{name}={value}"
    if name == "data":
        _check_corpus(value, fields)
    if name in GROUPS or name.startswith(("hydra.", "hydra/")):
        return override
    if name not in fields:
        raise unknown_setting(name, list(fields))
    quoted_already = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    if not is_text or value == "null" or quoted_already:
        return f"{name}={value}"
    return f"{name}={','.join(map(quoted, value.split(',') if sweep else [value]))}"


def _nesting(value: str) -> int:
    return max(accumulate((sign in "[{(") - (sign in "]})") for sign in value), default=0)


def _check_corpus(value: str, settings: Collection[str]) -> None:
    from hpbgpu.corpus.download import CORPORA

    if "data.corpus" not in settings:
        raise unknown_setting("data", list(settings))
    if not set(value.split(",")) <= {*CORPORA, "null"}:
        raise HpbgpuError(
            f"data={value} is not a corpus that can be downloaded ({', '.join(CORPORA)}). "
            f"For files of your own, write data.train={value}."
        )


def quoted(text: str) -> str:
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)  # not an interpolation
    return "'" + re.sub(r"(\\*)('|\Z)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text) + "'"
