"""Draws scores side by side, and against a parameter."""

import textwrap
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from reports.formatting import format_value
from reports.page.figures.style import (
    COLOURS,
    CONTROL_STYLES,
    GREY,
    WIDTH_IN,
    add_shared_legend,
    make_subplots,
    nth_colour,
    nth_marker,
    styled,
    use_log_scale,
)
from reports.statistics.estimates import Estimate

#: A majority class that lies further than this below all else would flatten the plot, so only the legend has it.
MAX_GAP_TO_MAJORITY = 0.15


@dataclass
class Series:
    """Scores with their intervals, against a parameter's values."""

    label: str
    x: list[Any]
    y: list[Estimate]
    #: At each x, the score of each seed. They are drawn as faint dots.
    seeds: list[np.ndarray] = field(default_factory=list)
    #: Arguments of matplotlib's `plot`.
    style: dict[str, Any] = field(default_factory=dict)
    #: Whether it is drawn as a line with a band, or as points with error bars.
    as_line: bool = True


class ControlLine(NamedTuple):
    """A control's score, which is drawn as a horizontal line."""

    method: str
    label: str
    score: float


@dataclass
class Panel:
    """One subplot of scores against a parameter."""

    x_label: str
    series: list[Series]
    log: bool = False
    title: str = ""
    #: The parameter's value in the method's paper, which is drawn as a vertical line.
    paper_value: Any = None
    controls: list[ControlLine] = field(default_factory=list)


class ForestRow(NamedTuple):
    """One row of a forest plot."""

    label: str
    estimate: Estimate
    is_control: bool = False


def _label_categories(axes: Axes, values: list[Any]) -> dict[Any, float]:
    """Labels the x axis with these values, evenly spaced, and returns the position of each."""
    names = [format_value(value)[-24:] for value in values]
    crowded = len(names) * max(map(len, names)) > 12
    axes.set_xticks(range(len(names)), names, rotation=35 if crowded else 0, ha="right" if crowded else "center")
    axes.set_xlim(-0.5, len(values) - 0.5)
    return {value: index for index, value in enumerate(values)}


def _draw_series(axes: Axes, series: Series, x: list[float], index: int, as_line: bool) -> None:
    """Plots a series at the positions `x`, with its intervals and seeds, in the colour and marker of its index."""
    style: dict[str, Any] = {"color": nth_colour(index), "marker": nth_marker(index), "markersize": 4.5} | series.style
    rows = [[estimate.value, estimate.low, estimate.high] for estimate in series.y]
    y, low, high = np.array(rows).reshape(-1, 3).T
    if not (y < 0).any():
        low = low.clip(0)
    if as_line:
        axes.plot(x, y, label=series.label, **style)
        axes.fill_between(x, low, high.clip(max=1), color=style["color"], alpha=0.13, linewidth=0)
    else:
        style["linestyle"] = ""
        axes.plot(x, y, label=series.label, **style)
        axes.vlines(x, low, high.clip(max=1), color=style["color"], linewidth=1)
    for position, scores in zip(x, series.seeds, strict=False):
        axes.plot([position] * len(scores), scores, ".", color=style["color"], alpha=0.5, markersize=4)


def _draw_panel(axes: Axes, panel: Panel, lowest_drawn: float) -> None:
    """Draws a panel's series, controls and paper's value. A majority class below `lowest_drawn` is only listed."""
    values = list(dict.fromkeys(value for series in panel.series for value in series.x))
    numeric = all(isinstance(value, int | float) for value in values)
    if numeric:
        positions = {value: value for value in [*values, panel.paper_value] if isinstance(value, int | float)}
    else:
        positions = _label_categories(axes, values)
    for index, series in enumerate(panel.series):
        _draw_series(axes, series, [positions[value] for value in series.x], index, series.as_line and numeric)
    for control in panel.controls:
        if control.method == "majority" and control.score < lowest_drawn:
            axes.plot([], [], " ", label=f"{control.label}: {control.score:.2f}, not drawn")
        else:
            axes.axhline(control.score, label=control.label, linewidth=1.1, **CONTROL_STYLES[control.method])
    if panel.paper_value in positions:
        axes.axvline(positions[panel.paper_value], color=COLOURS[4], linewidth=1.2, zorder=0, label="paper's value")
    if numeric and panel.log and min(positions, default=0) > 0:
        use_log_scale(axes.xaxis)
    elif numeric:
        axes.locator_params("x", nbins=4)
    axes.set(xlabel=panel.x_label, title=panel.title)


@styled
def draw_panels(panels: list[Panel], y_label: str) -> Figure:
    """Draws each panel as a subplot, with one y axis and one legend for all."""
    figure, all_axes = make_subplots(len(panels), 2.7 if len(panels) > 1 else 3.4, sharey=True)
    estimates = [estimate for panel in panels for series in panel.series for estimate in series.y]
    lows = [np.fmin(estimate.value, estimate.low) for estimate in estimates]
    lows += [control.score for panel in panels for control in panel.controls if control.method != "majority"]
    for axes, panel in zip(all_axes, panels, strict=True):
        _draw_panel(axes, panel, min(lows, default=0) - MAX_GAP_TO_MAJORITY)
    figure.supylabel(y_label, size=9)
    add_shared_legend(figure)
    return figure


@styled
def draw_forest(rows: list[ForestRow], x_label: str, zero_line: bool = False) -> Figure:
    """Draws a forest plot: each row's estimate with its interval, from top to bottom. Controls are grey squares."""
    figure = Figure((WIDTH_IN, 0.8 + 0.34 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for index, row in enumerate(rows):
        colour = GREY if row.is_control else COLOURS[0]
        axes.hlines(index, row.estimate.low, row.estimate.high, color=colour)
        axes.plot(row.estimate.value, index, "s" if row.is_control else "o", color=colour)
    if zero_line:
        axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(range(len(rows)), [textwrap.fill(row.label, 48) for row in rows])
    axes.set(xlabel=x_label, ylim=(len(rows) - 0.4, -0.6))
    axes.grid(axis="x", color="#e6e6e6")
    return figure
