"""Declaring, checking and listing settings."""

from __future__ import annotations

import dataclasses
import difflib
from collections.abc import Iterator, Sequence
from dataclasses import field
from functools import reduce
from numbers import Integral, Real
from typing import Any

from hpbgpu.core.errors import HpbgpuError

_TYPES: dict[str, Any] = {
    "int": Integral,
    "int | str": Integral,  # the strings that it may be are its `words`
    "float": Real,
    "bool": bool,
    "str": str,
    "str | None": str | None,
}


def setting(default: Any, *, doc: str = "") -> Any:
    """`doc` is for `--help` and the reference. With none, a subclass's field has its parent's."""
    return field(default=default, metadata={"doc": doc})


def choice(default: str, *others: str, doc: str = "") -> Any:
    return field(default=default, metadata={"choices": (default, *others), "doc": doc})


def number(
    default: float | str,
    lowest: float,
    highest: float = float("inf"),
    words: Sequence[str] = (),
    doc: str = "",
) -> Any:
    """Declare a numeric setting with its range. `words`, such as auto, are allowed too."""
    return field(default=default, metadata={"range": (lowest, highest), "words": words, "doc": doc})


def check_settings(settings: Any, prefix: str = "") -> None:
    """Refuse values outside their choices or ranges, in nested sections too."""
    for entry in dataclasses.fields(settings):
        name, value = prefix + entry.name, getattr(settings, entry.name)
        choices, bounds = entry.metadata.get("choices"), entry.metadata.get("range")
        if dataclasses.is_dataclass(value):
            check_settings(value, f"{name}.")
        elif isinstance(value, str) and (words := entry.metadata.get("words")):
            if value not in words:
                raise HpbgpuError(f"{name}={value} is not known. Use a number, or {words[0]}.")
        elif choices and value not in choices:
            raise HpbgpuError(f"{name}={value} is not known. Use one of: {', '.join(choices)}.")
        elif not isinstance(value, _TYPES.get(str(entry.type), object)):
            raise HpbgpuError(f"{name}={value!r} has the wrong type. Give {entry.type}.")
        elif bounds and not bounds[0] <= value <= bounds[1]:
            upper = "or more" if bounds[1] == float("inf") else f"to {bounds[1]}"
            raise HpbgpuError(f"{name}={value} is out of range. Use {bounds[0]} {upper}.")


def flatten(settings: Any, prefix: str = "") -> Iterator[tuple[str, dataclasses.Field[Any]]]:
    """Each setting's dotted name, and its field."""
    for entry in dataclasses.fields(settings):
        value = getattr(settings, entry.name)
        if dataclasses.is_dataclass(value):
            yield from flatten(value, f"{prefix}{entry.name}.")
        else:
            yield prefix + entry.name, entry


def open_sections(settings: Any) -> tuple[str, ...]:
    """The prefixes under which a user may add names of their own."""
    return tuple(
        f"{name}." for name, entry in flatten(settings) if str(entry.type).startswith("dict")
    )


def unknown_setting(name: str, known: Sequence[str]) -> HpbgpuError:
    ending = [key for key in known if key.endswith(f".{name}")]
    nearest = ending or difflib.get_close_matches(name, known, 1)
    advice = f"Did you mean {nearest[0]}?" if nearest else "--help lists the settings."
    return HpbgpuError(f"{name} is not a setting. {advice}")


def value_of(settings: Any, name: str) -> Any:
    """A setting's value, by its dotted name."""
    return reduce(getattr, name.split("."), settings)
