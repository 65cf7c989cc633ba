"""A comparison as one HTML page that needs no other file."""

from __future__ import annotations

from hpbgpu.report import charts, tables
from hpbgpu.report.measures import TITLES
from hpbgpu.report.pages import render
from hpbgpu.report.tables import Json


def comparison_page(comparison: Json, title: str) -> str:
    return render(
        "report.html", title=title, charts=charts, tables=tables, titles=TITLES, **comparison
    )
