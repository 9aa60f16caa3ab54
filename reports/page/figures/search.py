"""How a search went, and how training did."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from matplotlib.figure import Figure

from reports.page.figures.style import COLOURS, GREY, panels, shared_legend, styled
from reports.runs import Run
from reports.statistics.estimates import Estimate
from reports.statistics.importance import Surface


@styled
def draw_best_so_far(trials: dict[str, list[Run]], metric: str) -> Figure:
    figure, [axes] = panels(1)
    for index, (title, runs) in enumerate(trials.items()):
        spent = np.array(list(accumulate(run.steps for run in runs)))
        scores = np.array([run.validation_score() if run.status == "finished" else np.nan for run in runs], float)
        axes.step(spent, np.fmax.accumulate(scores), where="post", color=COLOURS[index % 8], label=title)
        axes.plot(spent, scores, "o", color=COLOURS[index % 8], markersize=3.5)
    axes.set(xlabel="training steps spent, pruned trials included", ylabel=f"best validation {metric}")
    shared_legend(figure)
    return figure


@dataclass
class TuningCurve:
    title: str
    #: The best score after each trial.
    reached: np.ndarray
    #: Numbers of random trials, and the best score to expect from each. Both may be empty.
    counts: list[int]
    expected: list[Estimate]


@styled
def draw_tuning_curves(curves: list[TuningCurve], metric: str) -> Figure:
    figure, [axes] = panels(1)
    shown = [x for curve in curves for x in (*curve.reached, *(one.value for one in curve.expected))]
    margin = max(0.02, 0.25 * (np.nanmax(shown) - np.nanmin(shown)))
    bottom, top = np.nanmin(shown) - margin, min(1, np.nanmax(shown) + margin)
    for index, curve in enumerate(curves):
        colour, trials = COLOURS[index % 8], np.arange(1, len(curve.reached) + 1)
        axes.step(trials, curve.reached, where="post", color=colour, label=f"{curve.title}, reached")
        if curve.expected:
            value, low, high = np.array([[one.value, one.low, one.high] for one in curve.expected]).T.clip(bottom, top)
            axes.plot(curve.counts, value, "--", color=colour, label=f"{curve.title}, expected from random trials")
            axes.fill_between(curve.counts, low, high, color=colour, alpha=0.12, linewidth=0)
    axes.set(xlabel="trials", ylabel=f"best validation {metric}", ylim=(bottom, top))
    axes.locator_params("x", integer=True)
    shared_legend(figure)
    return figure


@styled
def draw_contours(
    values: dict[str, np.ndarray], logs: dict[str, bool], places: np.ndarray, fit: Surface, score: str
) -> Figure:
    """`places` has the trials' two parameters, each from 0 to 1 on its own scale."""
    figure, all_axes = panels(2, 3.2)
    along = np.linspace(0, 1, len(fit.mean))
    for axes, height, colours, title in zip(
        all_axes, (fit.mean, fit.reach), ("cividis", "Greys"), (score, "± at 95 %"), strict=True
    ):
        figure.colorbar(axes.contourf(along, along, height, 7, cmap=colours), ax=axes)
        axes.scatter(places[:, 0], places[:, 1], s=12, color="white", edgecolors="black", linewidths=0.6, clip_on=False)
        axes.set_title(title)
        for axis, (name, column) in zip((axes.xaxis, axes.yaxis), values.items(), strict=True):
            marks = (np.geomspace if logs[name] else np.linspace)(column.min(), column.max(), 4)
            axis.set_ticks(np.linspace(0, 1, 4), [f"{mark:.2g}" if mark < 100 else f"{mark:.0f}" for mark in marks])
            axis.set_label_text(name)
    return figure


@styled
def draw_losses(curves: list[tuple[str, list[Run]]]) -> Figure:
    """A panel a setting, as losses of different settings are not on one scale."""
    figure, all_axes = panels(len(curves), 1.9)
    for axes, (title, runs) in zip(all_axes, curves, strict=True):
        for run in runs:
            axes.plot(list(run.loss), list(run.loss.values()), color=COLOURS[0], linewidth=0.9, alpha=0.7)
        axes.set(xlabel="step", title=title)
        axes.tick_params(colors=GREY)
        axes.locator_params(nbins=4)
    figure.supylabel("training loss", size=9)
    return figure
