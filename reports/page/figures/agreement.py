"""Draws Bland–Altman plots, and a reliability diagram."""

import numpy as np
from matplotlib.figure import Figure

from reports.page.figures.style import COLOURS, GREY, make_subplots, nth_colour, nth_marker, styled
from reports.statistics.agreement import Agreement

#: A bin of confidence with less than this share of the epochs is too noisy to draw.
MIN_BIN_SHARE = 0.01


@styled
def draw_bland_altman(by_title: dict[str, Agreement]) -> Figure:
    """Draws, for each measure, the first seed's nights, and the bias and limits of agreement of all seeds."""
    figure, all_axes = make_subplots(len(by_title), 2.1, columns=3)
    for axes, (title, one) in zip(all_axes, by_title.items(), strict=True):
        axes.axhline(0, color="#cccccc", linewidth=0.8)
        axes.plot(one.means[0], one.differences[0], ".", color=COLOURS[0], markersize=5)
        axes.axhline(one.bias.value, color=COLOURS[1], linewidth=1)
        for limit in one.limits:
            axes.axhline(limit, color=COLOURS[1], linewidth=1, linestyle="--")
        axes.set_title(title)
    figure.supxlabel("mean of predicted and scored, minutes", size=9)
    figure.supylabel("predicted − scored, minutes", size=9)
    return figure


@styled
def draw_reliability(by_label: dict[str, np.ndarray]) -> Figure:
    """Draws accuracy against confidence, from each bin's epochs, sum of confidence, and epochs that are right."""
    figure = Figure((4.6, 3.7), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    for index, (label, bins) in enumerate(by_label.items()):
        epochs, confidence, right = bins[bins[:, 0] >= MIN_BIN_SHARE * bins[:, 0].sum()].T
        style = {"color": nth_colour(index), "marker": nth_marker(index), "markersize": 4}
        axes.plot(confidence / epochs, right / epochs, label=label, **style)  # type: ignore[arg-type]
    axes.set(xlabel="probability of the predicted stage", ylabel="share that is right", xlim=(0, 1), ylim=(0, 1))
    axes.legend(fontsize=8)
    return figure
