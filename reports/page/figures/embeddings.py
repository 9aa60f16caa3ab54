"""Maps of an embedding."""

import importlib.util
import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from reports.metrics import STAGES
from reports.page.figures.style import COLOURS, MARKERS, STAGE_COLOURS, WIDTH_IN, styled

MIN_POINTS = 20
_BY_STAGE = dict(zip(STAGES, STAGE_COLOURS, strict=True))
_STAGE_NAMES = np.array([*STAGES, "?"])


def tsne(components: np.ndarray) -> np.ndarray:
    from sklearn.manifold import TSNE

    model = TSNE(perplexity=min(30, len(components) / 4), max_iter=500, random_state=0)
    with threadpool_limits(1):  # its threads wait for each other so often that one busy core makes it five times slower
        return model.fit_transform(components.astype(np.float32))


def project(components: np.ndarray) -> dict[str, np.ndarray]:
    """From principal components to two dimensions, in each way that is installed."""
    points = components.astype(np.float32)
    maps = {"PCA": points[:, :2], "t-SNE": tsne(points)}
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
    columns = {"stage": _STAGE_NAMES[sample["stage"]], "person": sample["person"]}
    if len(set(sample["night"])) > len(set(sample["person"])):
        columns["night"] = sample["night"]
    aged = bool(np.isfinite(sample["age"]).any())
    side = WIDTH_IN / max(3, len(columns) + aged)
    figure = Figure((side * (len(columns) + aged), side * len(maps) + 0.8), layout="constrained")
    grid = figure.subplots(len(maps), len(columns) + aged, squeeze=False)
    for row, (name, points) in zip(grid, maps.items(), strict=True):
        for axes, (title, groups) in zip(row, columns.items(), strict=False):
            cycled = {group: COLOURS[index % len(COLOURS)] for index, group in enumerate(np.unique(groups))}
            _by_group(axes, points, groups, _BY_STAGE if title == "stage" else cycled)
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


@styled
def draw_stage_map(points: np.ndarray, stage: np.ndarray) -> Figure:
    """With each stage's distribution along both axes."""
    figure = Figure((5.6, 5.6), layout="constrained")
    options = {"width_ratios": (6, 1), "height_ratios": (1, 6), "sharex": "col", "sharey": "row"}
    (top, corner), (axes, side) = figure.subplots(2, 2, **options)  # type: ignore[call-overload]
    _by_group(axes, points, _STAGE_NAMES[stage], _BY_STAGE)
    for code, colour in enumerate(STAGE_COLOURS):
        for margin, along, way in ((top, points[:, 0], "vertical"), (side, points[:, 1], "horizontal")):
            if (own := along[stage == code]).size:
                edges = np.linspace(along.min(), along.max() + 1e-6, 25)
                margin.hist(own, edges, density=True, histtype="step", color=colour, orientation=way)
    for margin in (top, corner, side):
        margin.axis("off")
    axes.set(xticks=[], yticks=[])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, markerscale=2.5)
    return figure


@styled
def draw_forming(samples: dict[int, dict[str, np.ndarray]]) -> Figure:
    """A column a step; a row by stage and one by person."""
    figure = Figure((WIDTH_IN, 2 * WIDTH_IN / max(3, len(samples)) + 0.6), layout="constrained")
    grid = figure.subplots(2, len(samples), squeeze=False)
    for (by_stage, by_person), (step, sample) in zip(grid.T, samples.items(), strict=True):
        points, people = tsne(sample["components"]), np.unique(sample["person"])
        _by_group(by_stage, points, _STAGE_NAMES[sample["stage"]], _BY_STAGE)
        _by_group(by_person, points, sample["person"], {one: COLOURS[i % len(COLOURS)] for i, one in enumerate(people)})
        by_stage.set(title=f"step {step:,}", xticks=[], yticks=[])
        by_person.set(xticks=[], yticks=[])
    grid[0, 0].set_ylabel("by stage")
    grid[1, 0].set_ylabel("by person")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, markerscale=2.5)
    return figure
