"""Draws a scaling-law study: its scores against compute, and the law's test."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from reports.page.figures.style import COLOURS, GREY, add_shared_legend, make_subplots, nth_colour, nth_marker, styled


class WidthRuns(NamedTuple):
    """The settings of one width: each one's FLOPs and test score, and the score of that width before training."""

    width: str
    flops: np.ndarray
    scores: np.ndarray
    untrained_score: float | None


@styled
def draw_score_against_compute(widths: list[WidthRuns], law: np.ndarray | None, y_label: str) -> Figure:
    """Plots each setting's score against its training compute, with the best so far as a frontier.

    Args:
        widths: The settings, by width.
        law: The law's best score for each amount of compute, as rows of FLOPs, score, low and high; or None.
        y_label: The name of the score.
    """
    figure, [axes] = make_subplots(1, 4.2)
    for index, runs in enumerate(widths):
        colour = nth_colour(index)
        axes.plot(runs.flops, runs.scores, nth_marker(index), color=colour, markersize=4, label=f"width {runs.width}")
        if runs.untrained_score is not None:
            label = f"width {runs.width}, untrained"
            axes.axhline(runs.untrained_score, color=colour, linestyle=":", linewidth=1.1, label=label)
    flops = np.concatenate([runs.flops for runs in widths])
    order = np.argsort(flops)
    best_so_far = np.maximum.accumulate(np.concatenate([runs.scores for runs in widths])[order])
    axes.step(flops[order], best_so_far, where="post", color=GREY, linewidth=1, label="best so far")
    if law is not None:
        axes.plot(
            law[:, 0], law[:, 1], color="black", linestyle="--", linewidth=1.2, label="best to expect, by the law"
        )
        axes.fill_between(law[:, 0], law[:, 2], law[:, 3], color="black", alpha=0.07, linewidth=0)
    axes.set(xscale="log", xlabel="training compute, floating-point operations", ylabel=y_label)
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:.0e}".replace("e+", "e"))
    axes.xaxis.set_minor_formatter("")
    add_shared_legend(figure)
    return figure


@styled
def draw_law_test(foretold: np.ndarray, measured: np.ndarray, held_out: np.ndarray, score: str) -> Figure:
    """Plots each setting's measured score against the one that the law foretold, without the `held_out` settings."""
    figure, [axes] = make_subplots(1, 3.6)
    ends = (min(foretold.min(), measured.min()), max(foretold.max(), measured.max()))
    axes.plot(ends, ends, color=GREY, linewidth=0.8)
    axes.plot(foretold[~held_out], measured[~held_out], "o", color=GREY, markersize=3.5, alpha=0.6, label="fitted on")
    axes.plot(
        foretold[held_out], measured[held_out], "D", color=COLOURS[1], markersize=4.5, label="costliest, held out"
    )
    axes.set(xlabel=f"{score}, by the law", ylabel=f"{score}, measured")
    add_shared_legend(figure)
    return figure
