"""Maps of an embedding."""

import importlib.util
import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from reports.metrics import STAGES
from reports.page.figures.style import COLOURS, MARKERS, STAGE_COLOURS, WIDTH_IN, styled

MIN_POINTS = 20


def project(components: np.ndarray) -> dict[str, np.ndarray]:
    """From principal components to two dimensions, in each way that is installed."""
    from sklearn.manifold import TSNE

    points = components.astype(np.float32)
    maps = {"PCA": points[:, :2]}
    maps["t-SNE"] = TSNE(perplexity=min(30, len(points) / 4), max_iter=500, random_state=0).fit_transform(points)
    if (found := importlib.util.find_spec("umap")) and found.origin:  # uninstalling it leaves an empty folder
        with warnings.catch_warnings(action="ignore"):
            import umap

            maps["UMAP"] = umap.UMAP(random_state=0).fit_transform(points)
    return maps


def _by_group(axes: Axes, points: np.ndarray, groups: np.ndarray, colours: dict[str, str]) -> None:
    for index, (name, colour) in enumerate(colours.items()):
        x, y = points[groups == name].T
        marker = MARKERS[index // len(COLOURS) % len(MARKERS)]
        axes.scatter(x, y, s=5, color=colour, marker=marker, label=name, linewidths=0, rasterized=True)


@styled
def draw_maps(maps: dict[str, np.ndarray], sample: dict[str, np.ndarray]) -> Figure:
    """A row a projection; a column each for stage, person, night and, where it is known, age."""
    columns = {"stage": np.array([*STAGES, "?"])[sample["stage"]], "person": sample["person"]}
    if len(set(sample["night"])) > len(set(sample["person"])):
        columns["night"] = sample["night"]
    aged = bool(np.isfinite(sample["age"]).any())
    side = WIDTH_IN / max(3, len(columns) + aged)
    figure = Figure((side * (len(columns) + aged), side * len(maps) + 0.8), layout="constrained")
    grid = figure.subplots(len(maps), len(columns) + aged, squeeze=False)
    for row, (name, points) in zip(grid, maps.items(), strict=True):
        for axes, (title, groups) in zip(row, columns.items(), strict=False):
            cycled = {group: COLOURS[index % len(COLOURS)] for index, group in enumerate(np.unique(groups))}
            _by_group(
                axes, points, groups, dict(zip(STAGES, STAGE_COLOURS, strict=True)) if title == "stage" else cycled
            )
        if aged:
            dots = row[-1].scatter(*points.T, s=5, c=sample["age"], cmap="cividis", linewidths=0, rasterized=True)
        for axes in row:
            axes.set(xticks=[], yticks=[])
        row[0].set_ylabel(name)
    for axes, title in zip(grid[0], [*columns, "age"], strict=False):
        axes.set_title(f"by {title}")
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "columnspacing": 0.5, "handletextpad": 0}
    grid[-1, 0].legend(ncols=3, markerscale=2.5, **below)
    if aged:
        figure.colorbar(
            dots, cax=grid[-1, -1].inset_axes((0.1, -0.1, 0.8, 0.04)), orientation="horizontal", label="years"
        )
    return figure
