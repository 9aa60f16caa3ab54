"""Draws the progress of a search, and training losses."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from matplotlib.figure import Figure

from reports.page.figures.style import COLOURS, GREY, add_shared_legend, make_subplots, nth_colour, styled
from reports.runs import Run
from reports.statistics.estimates import Estimate
from reports.statistics.importance import ResponseSurface


@styled
def draw_best_so_far(trials: dict[str, list[Run]], metric: str) -> Figure:
    """Plots each method's best validation score so far, against the training steps that its search has spent."""
    figure, [axes] = make_subplots(1)
    for index, (title, runs) in enumerate(trials.items()):
        spent = np.array(list(accumulate(run.steps for run in runs)))
        scores = np.array([run.validation_score() if run.status == "finished" else np.nan for run in runs], float)
        axes.step(spent, np.fmax.accumulate(scores), where="post", color=nth_colour(index), label=title)
        axes.plot(spent, scores, "o", color=nth_colour(index), markersize=3.5)
    axes.set(xlabel="training steps spent, pruned trials included", ylabel=f"best validation {metric}")
    add_shared_legend(figure)
    return figure


@dataclass
class TuningCurve:
    """The best score that one method's search reached, and the best that random trials can be expected to reach."""

    title: str
    #: The best score after each trial.
    reached: np.ndarray
    #: Numbers of random trials, and the best score to expect from each. Both may be empty.
    counts: list[int]
    expected: list[Estimate]


@styled
def draw_tuning_curves(curves: list[TuningCurve], metric: str) -> Figure:
    """Plots the best validation score against the number of trials: as reached, and as expected of random trials."""
    figure, [axes] = make_subplots(1)
    shown = [score for curve in curves for score in curve.reached]
    shown += [estimate.value for curve in curves for estimate in curve.expected]
    margin = max(0.02, 0.25 * (np.nanmax(shown) - np.nanmin(shown)))
    bottom = np.nanmin(shown) - margin
    top = min(1, np.nanmax(shown) + margin)
    for index, curve in enumerate(curves):
        colour = nth_colour(index)
        trials = np.arange(1, len(curve.reached) + 1)
        axes.step(trials, curve.reached, where="post", color=colour, label=f"{curve.title}, reached")
        if curve.expected:
            rows = [[estimate.value, estimate.low, estimate.high] for estimate in curve.expected]
            value, low, high = np.array(rows).T.clip(bottom, top)
            axes.plot(curve.counts, value, "--", color=colour, label=f"{curve.title}, expected from random trials")
            axes.fill_between(curve.counts, low, high, color=colour, alpha=0.12, linewidth=0)
    axes.set(xlabel="trials", ylabel=f"best validation {metric}", ylim=(bottom, top))
    axes.locator_params("x", integer=True)
    add_shared_legend(figure)
    return figure


@styled
def draw_contours(
    values: dict[str, np.ndarray], logs: dict[str, bool], positions: np.ndarray, surface: ResponseSurface, score: str
) -> Figure:
    """Draws the expected score over two parameters, and beside it the uncertainty, with a dot for each trial.

    Args:
        values: By parameter, each trial's value.
        logs: By parameter, whether its axis is logarithmic.
        positions: The trials' two parameters scaled from 0 to 1, of shape (trials, 2).
        surface: The fitted score on a grid over those positions.
        score: The name of the score.
    """
    figure, all_axes = make_subplots(2, 3.2)
    grid = np.linspace(0, 1, len(surface.mean))
    maps = [(surface.mean, "cividis", score), (surface.half_width, "Greys", "± at 95 %")]
    for axes, (height, colours, title) in zip(all_axes, maps, strict=True):
        figure.colorbar(axes.contourf(grid, grid, height, 7, cmap=colours), ax=axes)
        x, y = positions.T
        axes.scatter(x, y, s=12, color="white", edgecolors="black", linewidths=0.6, clip_on=False)
        axes.set_title(title)
        for axis, (name, column) in zip((axes.xaxis, axes.yaxis), values.items(), strict=True):
            ticks = (np.geomspace if logs[name] else np.linspace)(column.min(), column.max(), 4)
            axis.set_ticks(np.linspace(0, 1, 4), [f"{tick:.2g}" if tick < 100 else f"{tick:.0f}" for tick in ticks])
            axis.set_label_text(name)
    return figure


@styled
def draw_curves(curves: list[tuple[str, list[dict[int, float]]]], label: str = "") -> Figure:
    """Plots values against the training step. Each title gets a subplot, with a line for each of its runs."""
    figure, all_axes = make_subplots(len(curves), 1.9)
    for axes, (title, of_runs) in zip(all_axes, curves, strict=True):
        for by_step in of_runs:
            axes.plot(list(by_step), list(by_step.values()), color=COLOURS[0], linewidth=0.9, alpha=0.7)
        axes.set(xlabel="step", title=title)
        axes.tick_params(colors=GREY)
        axes.locator_params(nbins=4)
    figure.supylabel(label, size=9)
    return figure
