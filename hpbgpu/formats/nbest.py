"""Moses's n-best lines: `id ||| text ||| Name= value … ||| total`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence


def nbest_line(
    number: int, text: str, features: Mapping[str, Sequence[float]], total: float
) -> str:
    values = " ".join(f"{name}= {' '.join(map(_number, own))}" for name, own in features.items())
    return f"{number} ||| {text_field(text)} ||| {values} ||| {_number(total)}"


def text_field(text: str) -> str:
    """The separator is the one thing that a field can't hold as it is."""
    return text.replace("|||", "&#124;" * 3)


def _number(value: float) -> str:
    return f"{round(value, 5) + 0.0:.10g}"
