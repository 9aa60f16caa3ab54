"""Draws what an embedding reveals about the person."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from reports.metrics import STAGES
from reports.page.figures.style import GREY, add_shared_legend, make_subplots, nth_colour, nth_marker, styled


@styled
def draw_subject_identification_against_score(
    groups: list[tuple[str, bool, np.ndarray]], chance: float, y_label: str
) -> Figure:
    """Plots each run's staging score against how well its embedding identifies the person.

    Args:
        groups: For each group of runs: its name, whether it is a control, and a row (identification accuracy, score)
            for each run.
        chance: The identification accuracy of guessing.
        y_label: The name of the score.
    """
    figure, [axes] = make_subplots(1, 4.2)
    for index, (name, control, points) in enumerate(groups):
        colour = nth_colour(index)
        fill: dict[str, Any] = {"facecolors": "none", "edgecolors": colour} if control else {"color": colour}
        axes.scatter(
            points[:, 0],
            points[:, 1],
            s=22,
            marker=nth_marker(index),
            label=name,
            linewidths=0.9,
            rasterized=len(points) > 500,
            **fill,
        )
    axes.axvline(chance, color=GREY, linestyle=":", label="by chance")
    axes.set(xlabel="person recognised, balanced accuracy", ylabel=y_label)
    add_shared_legend(figure)
    return figure


@styled
def draw_spread(first: np.ndarray, second: np.ndarray, age: np.ndarray) -> Figure:
    """Plots how scattered each person's embeddings are in their second night, against the same in their first.

    Args:
        first: The scatter in the first night, of shape (people, 6): over all epochs, and then in each stage.
        second: The same for the second night.
        age: Each person's age, which colours their dot if all are known.
    """
    figure, all_axes = make_subplots(1 + len(STAGES), 2.6, columns=3, sharex=True, sharey=True)
    has_ages = bool(np.isfinite(age).all())
    ends = (np.nanmin([first, second]), np.nanmax([first, second]))
    for axes, title, x, y in zip(all_axes, ("all epochs", *STAGES), first.T, second.T, strict=True):
        axes.plot(ends, ends, color=GREY, linewidth=0.7, zorder=0)
        dots = axes.scatter(x, y, s=20, c=age if has_ages else None, cmap="cividis" if has_ages else None)
        axes.set_title(title)
    figure.supxlabel("spread within the first night", size=9)
    figure.supylabel("spread within the second night", size=9)
    if has_ages:
        figure.colorbar(dots, ax=all_axes, label="years")
    return figure
