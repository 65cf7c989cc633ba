"""Self-contained HTML pages, from the templates beside this module."""

from __future__ import annotations

from functools import cache
from typing import Any

import jinja2


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hpbgpu.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["fixed"] = _fixed
    return environment


def _fixed(value: float, places: int, sign: str = "") -> str:
    """`z` drops the minus of a value that rounds to zero."""
    return format(value, f"{sign}z.{places}f")


def render(template_name: str, **values: Any) -> str:
    """Values are escaped, so a user's text stays text. A name with no value is an error."""
    return _environment().get_template(template_name).render(values)
