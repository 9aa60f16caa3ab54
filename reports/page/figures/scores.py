"""Scores side by side, and against a parameter."""

import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from reports.page.figures.style import (
    COLOURS,
    CONTROL_STYLES,
    GREY,
    MARKERS,
    WIDTH_IN,
    log_axis,
    panels,
    shared_legend,
    styled,
)
from reports.runs import spell
from reports.statistics.estimates import Estimate

#: A majority class that lies further below all else would flatten the picture, so the legend gives its score.
FAR_BELOW = 0.15


@dataclass
class Series:
    """With `joined`, a line and a band; otherwise points with bars. `seeds` are drawn as dots."""

    label: str
    x: list[Any]
    y: list[Estimate]
    seeds: list[np.ndarray] = field(default_factory=list)
    style: dict[str, Any] = field(default_factory=dict)
    joined: bool = True


@dataclass
class Panel:
    parameter: str
    series: list[Series]
    log: bool = False
    title: str = ""
    paper: Any = None
    #: The method, name and score of each control.
    controls: list[tuple[str, str, float]] = field(default_factory=list)


def _positions(panel: Panel, axes: Axes) -> dict[Any, float]:
    values = list(dict.fromkeys(value for series in panel.series for value in series.x))
    if all(isinstance(value, int | float) for value in values):
        return {value: value for value in [*values, panel.paper] if isinstance(value, int | float)}
    names = [spell(value)[-24:] for value in values]
    slant = len(names) * max(map(len, names)) > 12
    axes.set_xticks(range(len(names)), names, rotation=35 * slant, ha="right" if slant else "center")
    axes.set_xlim(-0.5, len(values) - 0.5)
    for series in panel.series:
        series.joined = False
    return {value: index for index, value in enumerate(values)}


def _draw_panel(axes: Axes, panel: Panel, floor: float) -> None:
    at = _positions(panel, axes)
    for index, series in enumerate(panel.series):
        style: dict[str, Any] = {
            "color": COLOURS[index % 8],
            "marker": MARKERS[index % 6],
            "markersize": 4.5,
        } | series.style
        x = [at[value] for value in series.x]
        y, low, high = np.array([[one.value, one.low, one.high] for one in series.y]).reshape(-1, 3).T
        axes.plot(x, y, label=series.label, **(style if series.joined else style | {"linestyle": ""}))
        if series.joined:
            axes.fill_between(x, low.clip(0), high.clip(max=1), color=style["color"], alpha=0.13, linewidth=0)
        else:
            axes.vlines(x, low.clip(0), high.clip(max=1), color=style["color"], linewidth=1)
        for place, scores in zip(x, series.seeds, strict=False):
            axes.plot([place] * len(scores), scores, ".", color=style["color"], alpha=0.5, markersize=4)
    for method, label, score in panel.controls:
        if method == "majority" and score < floor:
            axes.plot([], [], " ", label=f"{label}: {score:.2f}, not drawn")
        else:
            axes.axhline(score, label=label, linewidth=1.1, **CONTROL_STYLES[method])
    if panel.paper in at:
        axes.axvline(at[panel.paper], color=COLOURS[4], linewidth=1.2, zorder=0, label="paper's value")
    if panel.log and None not in at and min(at.values(), default=0) > 0:
        log_axis(axes.xaxis)
    elif all(value == place for value, place in at.items()):
        axes.locator_params("x", nbins=4)
    axes.set(xlabel=panel.parameter, title=panel.title)


@styled
def draw_panels(drawn: list[Panel], score: str) -> Figure:
    figure, all_axes = panels(len(drawn), 2.7 if len(drawn) > 1 else 3.4, sharey=True)
    lowest = [np.fmin(one.value, one.low) for panel in drawn for series in panel.series for one in series.y]
    lowest += [score for panel in drawn for method, _, score in panel.controls if method != "majority"]
    floor = min(lowest, default=0) - FAR_BELOW
    for axes, panel in zip(all_axes, drawn, strict=True):
        _draw_panel(axes, panel, floor)
    figure.supylabel(score, size=9)
    shared_legend(figure)
    return figure


@styled
def draw_forest(rows: list[tuple[str, Estimate, bool]], score: str, zero: bool = False) -> Figure:
    """A label, an estimate and whether it is a control, from top to bottom."""
    figure = Figure((WIDTH_IN, 0.8 + 0.34 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for place, (_, estimate, control) in enumerate(rows):
        colour = GREY if control else COLOURS[0]
        axes.hlines(place, estimate.low, estimate.high, color=colour)
        axes.plot(estimate.value, place, "s" if control else "o", color=colour)
    if zero:
        axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(range(len(rows)), [textwrap.fill(label, 48) for label, _, _ in rows])
    axes.set(xlabel=score, ylim=(len(rows) - 0.4, -0.6))
    axes.grid(axis="x", color="#e6e6e6")
    return figure
