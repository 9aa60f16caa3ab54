"""What an embedding holds of the person."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from reports.metrics import STAGES
from reports.page.figures.style import COLOURS, GREY, MARKERS, panels, shared_legend, styled


@styled
def draw_shortcut(groups: list[tuple[str, bool, np.ndarray]], chance: float, score: str) -> Figure:
    """Each group has a name, whether it is a control, and a row for each run: person recognised, and its score."""
    figure, [axes] = panels(1, 4.2)
    for index, (name, control, points) in enumerate(groups):
        colour, marker = COLOURS[index % len(COLOURS)], MARKERS[index % len(MARKERS)]
        fill: dict[str, Any] = {"facecolors": "none", "edgecolors": colour} if control else {"color": colour}
        axes.scatter(
            points[:, 0],
            points[:, 1],
            s=22,
            marker=marker,
            label=name,
            linewidths=0.9,
            rasterized=len(points) > 500,
            **fill,
        )
    axes.axvline(chance, color=GREY, linestyle=":", label="by chance")
    axes.set(xlabel="person recognised, balanced accuracy", ylabel=score)
    shared_legend(figure)
    return figure


@styled
def draw_spread(first: np.ndarray, second: np.ndarray, age: np.ndarray) -> Figure:
    """A row a person, for their first and second night: over all epochs, then in each stage."""
    figure, all_axes = panels(1 + len(STAGES), 2.6, columns=3, sharex=True, sharey=True)
    aged, ends = bool(np.isfinite(age).all()), (np.nanmin([first, second]), np.nanmax([first, second]))
    for axes, title, x, y in zip(all_axes, ("all epochs", *STAGES), first.T, second.T, strict=True):
        axes.plot(ends, ends, color=GREY, linewidth=0.7, zorder=0)
        dots = axes.scatter(x, y, s=20, c=age if aged else None, cmap="cividis" if aged else None)
        axes.set_title(title)
    figure.supxlabel("spread within the first night", size=9)
    figure.supylabel("spread within the second night", size=9)
    if aged:
        figure.colorbar(dots, ax=all_axes, label="years")
    return figure
