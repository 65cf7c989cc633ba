"""A comparison's charts, each an SVG image as a data URL. An empty string is no chart."""

from __future__ import annotations

import base64
import io
import math
import textwrap
import warnings
from collections.abc import Callable
from functools import wraps
from itertools import cycle
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpbgpu.report.measures import TITLES
from hpbgpu.report.tables import Json, classifiers, tuned_for
from hpbgpu.tune.loop import Round, best_round

_BLUE, _ORANGE, _GREY = "#1f5fa8", "#c8641b", "#8a94a3"
_CURVES = _GREY, _BLUE, _ORANGE, "#2c8a57", "#9a4aa8"
_COLUMNS, _PANEL, _TITLE_LETTERS = 4, (2.9, 2.2), 34
_STYLE: Any = {
    "svg.fonttype": "none",  # the browser draws the text, so every script works
    "svg.hashsalt": "hpbgpu",  # the same ids each time
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8ebf0",
}


def _chart(draw: Callable[[Json], Figure | None]) -> Callable[[Json], str]:
    @wraps(draw)
    def as_url(test_set: Json) -> str:
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # only its width is guessed
            if (figure := draw(test_set)) is None:
                return ""
            image = io.BytesIO()
            figure.savefig(image, format="svg", metadata={"Date": None})
        return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()

    return as_url


@_chart
def bleu_by_seed(test_set: Json) -> Figure:
    systems = test_set["systems"]
    labels = [_wrapped(system["name"]) for system in systems]
    lines = max(label.count("\n") + 1 for label in labels)
    figure = Figure((8, 0.7 + (0.16 + 0.14 * lines) * len(systems)), layout="constrained")
    axes = figure.subplots()
    baselines = {system["baseline"] for system in systems}
    for row, system in enumerate(systems):
        mean = system["scores"]["bleu"]["mean"]
        values = [run["bleu"] for run in system["runs"]]
        axes.plot(values, [row] * len(values), "o", color=_BLUE, alpha=0.55)
        axes.plot(mean, row, "|", color="black", markersize=15, markeredgewidth=2)
        if system["name"] in baselines:
            axes.axvline(mean, color=_GREY, linestyle="--", linewidth=1, zorder=1)
    axes.set_yticks(range(len(systems)), labels)
    axes.set(ylim=(len(systems) - 0.5, -0.5), xlabel="test BLEU")
    return figure


@_chart
def tuning_curves(test_set: Json) -> Figure | None:
    systems = [each for each in test_set["systems"] if any(run["tuning"] for run in each["runs"])]
    if not systems:
        return None
    titles = dict.fromkeys(TITLES[tuned_for(each["runs"][0])] for each in systems)
    label = f"dev {' or '.join(titles)}"
    figure, panels = _panels([system["name"] for system in systems], "round", label)
    for axes, system in zip(panels, systems, strict=True):
        for run in system["runs"]:
            if values := [each[tuned_for(run)] for each in run["tuning"]]:
                kept = values.index(max(values))
                if tuned_for(run) != "bleu":  # the highest chrF++ is often that of too long output
                    rounds = [Round(**each) for each in run["tuning"]]
                    kept = rounds.index(best_round(rounds))
                axes.plot(values, color=_BLUE, alpha=0.6, linewidth=1.3)
                axes.plot(kept, values[kept], "o", color=_ORANGE, markersize=4)
    return figure


@_chart
def learning_curves(test_set: Json) -> Figure | None:
    networks = classifiers(test_set, having="curve")
    if not networks:
        return None
    figure, panels = _panels([network.name for network in networks], "epoch", "loss")
    keys = None
    for axes, network in zip(panels, networks, strict=True):
        earlier, keys = keys, list(network.meta["curve"][0])
        for key, colour in zip(sorted(keys, key="training".__ne__), cycle(_CURVES)):
            values = [epoch[key] for epoch in network.meta["curve"]]
            label = key.replace("_", " ")
            axes.plot(range(1, len(values) + 1), values, ".-", color=colour, label=label)
        if keys != earlier:
            axes.legend(frameon=False, fontsize=8)
    return figure


def _panels(titles: list[str], across: str, up: str) -> tuple[Figure, list[Any]]:
    """Small charts on one scale."""
    columns = min(len(titles), _COLUMNS)
    rows = math.ceil(len(titles) / columns)
    figure = Figure((_PANEL[0] * columns + 0.4, _PANEL[1] * rows), layout="constrained")
    panels: list[Any] = []
    for number, title in enumerate(titles):
        first = panels[0] if panels else None
        axes = figure.add_subplot(rows, columns, number + 1, sharex=first, sharey=first)
        axes.set(title=_wrapped(title), xlabel=across, ylabel="" if number % columns else up)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        panels.append(axes)
    return figure, panels


def _wrapped(name: str) -> str:
    return textwrap.fill(name, _TITLE_LETTERS, max_lines=3, placeholder=" …")
