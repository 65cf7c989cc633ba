"""Overrides as people type them, made fit for Hydra's grammar."""

from __future__ import annotations

import dataclasses
import json
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from omegaconf import OmegaConf

from hpbgpu.core.errors import HpbgpuError, shown
from hpbgpu.core.progress import log
from hpbgpu.core.schema import flatten, open_sections, unknown_setting
from hpbgpu.text.limits import MOST_NESTING
from hpbgpu.training.run_config import escaped

_SWEEP = re.compile(r"(choice|range|interval|glob|sort|shuffle|tag)\(.*\)")
# What Hydra's grammar reads as this very text.
_PLAIN = re.compile(r"(?!(?i:true|false|null|nan|inf)\Z)[A-Za-z_][A-Za-z0-9_./-]*")
PARAMS = "hydra.sweeper.params"
# Hydra can't delete a typed setting, so `~key` gives it its default. This prefix, which no other
# override of a setting keeps, says that the user did not name the value.
RESET = "++"


@dataclass
class Context:
    """What a command's overrides can name, besides its settings."""

    sweep: bool = False
    groups: Collection[str] = ()  # the config groups that exist
    listed_groups: Collection[str] = ()  # those in the defaults list, which take no `+`
    variables: Collection[str] = ()  # keys of the user's own, for `${…}` to refer to


def split_override(override: str) -> tuple[str, str, str | None]:
    """Its prefix (`+`, `++`, `~` or none), its key, and its value if it has one."""
    key, equals, value = override.partition("=")
    name = key.lstrip("+~")
    return key.removesuffix(name), name, value if equals else None


def is_text(entry: dataclasses.Field[Any]) -> bool:
    return entry.type in ("str", "str | None")


def for_hydra(override: str, schema: type, context: Context) -> str:
    """Refuse an unknown name, and quote text so that any path works as typed."""
    prefix, name, value = split_override(override)
    if not name.partition("@")[0]:
        raise HpbgpuError(f"{shown(override)} names no setting. Write it as name=value.")
    if name.startswith(f"{PARAMS}.") and value:  # Hydra would cut the setting's name at its dots
        return for_hydra(f"{name.removeprefix(f'{PARAMS}.')}={_unquoted(value)}", schema, context)
    name = "executor.name" if name == "executor" and not _is_mapping(value) else name
    fields = dict(flatten(schema()))
    entry, is_section = fields.get(name), any(key.startswith(f"{name}.") for key in fields)
    is_variable = name.partition(".")[0] in context.variables
    takes_text = is_text(entry) if entry else is_variable and not _is_literal(value)
    if value and not takes_text and _nesting(value) > MOST_NESTING:
        raise HpbgpuError(f"{name} is over the limit of {MOST_NESTING} nested brackets.")
    if name.startswith(("hydra.", "hydra/")):
        return f"++{name}={value}" if name == PARAMS and _is_mapping(value) else override
    if not entry and name.partition("@")[0] in context.groups and not _is_mapping(value):
        if prefix == "~" or value == "null":
            return f"~{name}"
        return f"{'' if name in context.listed_groups else '+'}{name}={value}"
    is_open = is_variable or name.startswith(open_sections(schema()))
    if not (entry or is_open or (is_section and (prefix == "~" or _is_mapping(value)))):
        raise unknown_setting(name, list(fields))
    if prefix == "~" or value is None:
        has_default = entry and entry.default is not dataclasses.MISSING
        return f"{RESET}{name}={json.dumps(entry.default)}" if entry and has_default else f"~{name}"
    if takes_text:
        # No choice holds a comma, so there it means a sweep, and Hydra can ask for `-m`.
        sweep = context.sweep or bool(entry and "choices" in entry.metadata)
        names = {*(key.partition(".")[0] for key in fields), *context.variables}
        value = _text_value(value, sweep, names)
    elif entry:
        value = whole_intervals(entry, value)
    return f"{'++' * is_open}{name}={value}"


def whole_intervals(entry: dataclasses.Field[Any], sweep: str) -> str:
    """Hydra's intervals hold fractions, unless they are cast."""
    if not str(entry.type).startswith("int") or "int(" in sweep:
        return sweep
    return re.sub(r"interval\([^()]*\)", r"int(\g<0>)", sweep)


def quoted(text: str) -> str:
    """Text that holds no interpolation, as one value."""
    return _in_quotes(escaped(text))


def _text_value(value: str, sweep: bool, names: Collection[str]) -> str:
    if value == "null" or _unquoted(value) != value or (sweep and _SWEEP.fullmatch(value)):
        return value
    choices = [""]
    for literal, interpolation in _pieces(value, names):
        first, *others = literal.split(",") if sweep else [literal]
        choices[-1] += escaped(first)
        choices += map(escaped, others)
        choices[-1] += interpolation
    return ",".join(text if _PLAIN.fullmatch(text) else _in_quotes(text) for text in choices)


def _pieces(text: str, names: Collection[str]) -> Iterator[tuple[str, str]]:
    """Literal text, each piece with the interpolation that follows it.

    `${…}` interpolates if it names a setting or a resolver, and has no backslash before it.
    Any other is part of a path.
    """
    start = 0
    for found in re.finditer(r"\$\{\s*(\.*)([\w.]+)(:?)", text):
        depths = accumulate((sign == "{") - (sign == "}") for sign in text[found.start() + 1 :])
        end = next((end for end, depth in enumerate(depths, found.start() + 2) if not depth), 0)
        if found.start() < start or not end:
            continue
        literal, whole = text[start : found.start()], text[found.start() : end]
        is_setting = found[1] or found[2].partition(".")[0] in names
        if not (OmegaConf.has_resolver(found[2]) if found[3] else is_setting):
            log.warning("%s names no setting, so it stays as typed.", whole)
            continue
        yield (literal[:-1] + whole, "") if literal.endswith("\\") else (literal, whole)
        start = end
    yield text[start:], ""


def _in_quotes(text: str) -> str:
    return "'" + re.sub(r"(\\*)('|\Z)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text) + "'"


def _unquoted(value: str) -> str:
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"" else value


def _is_mapping(value: str | None) -> bool:
    return bool(value and value.startswith("{"))


def _is_literal(value: str | None) -> bool:
    """Whether a value of no known type is numbers, truth values, a list or a mapping."""
    return bool(value and re.fullmatch(r"([-+]?[\d.][\d.e+-]*,?|true,?|false,?)++|[\[{].*", value))


def _nesting(value: str) -> int:
    return max(accumulate((sign in "[{(") - (sign in "]})") for sign in value), default=0)
