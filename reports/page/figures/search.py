"""How a search went, and how training did."""

from contextlib import suppress
from itertools import accumulate, combinations

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from reports.page.figures.style import COLOURS, GREY, panels, shared_legend, styled
from reports.runs import Run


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


def _unit(axis: Axis, name: str, values: np.ndarray, log: bool) -> np.ndarray:
    marks = (np.geomspace if log else np.linspace)(values.min(), values.max(), 4)
    axis.set_ticks(np.linspace(0, 1, 4), [f"{mark:.2g}" if mark < 100 else f"{mark:.0f}" for mark in marks])
    axis.set_label_text(name)
    scaled = np.log(values) if log else values
    return (scaled - scaled.min()) / np.ptp(scaled)


@styled
def draw_contours(values: dict[str, np.ndarray], logs: dict[str, bool], scores: np.ndarray, score: str) -> Figure:
    pairs = list(combinations(values, 2))
    figure, all_axes = panels(len(pairs), 2.8, columns=3)
    levels = np.linspace(scores.min(), scores.max() + 1e-9, 9)
    for axes, (across, up) in zip(all_axes, pairs, strict=True):
        # Each axis runs from 0 to 1 on its own scale, so that the surface is interpolated as the eye sees it.
        x, y = (_unit(axis, name, values[name], logs[name]) for axis, name in ((axes.xaxis, across), (axes.yaxis, up)))
        with suppress(ValueError, RuntimeError):  # points on one line have no surface between them
            axes.tricontourf(x, y, scores, levels=levels, cmap="cividis", alpha=0.7)
        dots = axes.scatter(x, y, c=scores, cmap="cividis", edgecolors="black", s=24, clip_on=False)
    figure.colorbar(dots, ax=all_axes, label=score)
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
    figure.supylabel("training loss", size=9)
    return figure
