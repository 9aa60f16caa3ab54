"""Draws embeddings as scatter plots in two dimensions."""

import functools
import importlib.util
import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from reports.metrics import STAGES
from reports.page.figures.style import COLOURS, STAGE_COLOURS, WIDTH_IN, nth_colour, nth_marker, styled

MIN_POINTS = 20
_COLOUR_BY_STAGE = dict(zip(STAGES, STAGE_COLOURS, strict=True))
#: Indexed by stage. An unscored epoch's stage is −1, which picks the last.
_STAGE_NAMES = np.array([*STAGES, "?"])


def tsne(components: np.ndarray) -> np.ndarray:
    """Maps points of shape (n, dimensions) to (n, 2) by t-SNE (van der Maaten and Hinton 2008), with a fixed seed."""
    from sklearn.manifold import TSNE

    model = TSNE(perplexity=min(30, len(components) / 4), max_iter=500, random_state=0)
    with threadpool_limits(1):  # its threads wait for each other so often that one busy core makes it five times slower
        return model.fit_transform(components.astype(np.float32))


def project_to_2d(components: np.ndarray) -> dict[str, np.ndarray]:
    """Maps principal components to two dimensions by PCA, t-SNE and, if it is installed, UMAP. Returns each by name."""
    return _project_to_2d(components.astype(np.float32).tobytes(), len(components))


@functools.lru_cache(maxsize=4)
def _project_to_2d(content: bytes, count: int) -> dict[str, np.ndarray]:
    """Projects so many points, given as float32 bytes. A sweep asks before its report does, so results are kept."""
    points = np.frombuffer(content, np.float32).reshape(count, -1).copy()
    projections = {"PCA": points[:, :2], "t-SNE": tsne(points)}
    umap_spec = importlib.util.find_spec("umap")
    if umap_spec and umap_spec.origin:  # uninstalling it leaves an empty folder
        with warnings.catch_warnings(action="ignore"):
            import umap

            projections["UMAP"] = umap.UMAP(random_state=0).fit_transform(points)
    return projections


def _colour_by_group(groups: np.ndarray) -> dict[str, str]:
    """Gives each distinct name a colour."""
    return {name: nth_colour(index) for index, name in enumerate(np.unique(groups))}


def _scatter_groups(axes: Axes, points: np.ndarray, groups: np.ndarray, colours: dict[str, str]) -> None:
    """Plots each point in its group's colour. The marker changes each time that the colours start to repeat."""
    for index, (name, colour) in enumerate(colours.items()):
        x, y = points[groups == name].T
        marker = nth_marker(index // len(COLOURS))
        axes.scatter(x, y, s=5, color=colour, marker=marker, label=name, linewidths=0, rasterized=True)


@styled
def draw_projections(projections: dict[str, np.ndarray], sample: dict[str, np.ndarray]) -> Figure:
    """Draws a row of scatter plots for each projection, coloured by stage, person, night and, if known, age.

    Args:
        projections: By name, the epochs' positions, of shape (epochs, 2).
        sample: Each epoch's `stage`, `person`, `night` and `age`.
    """
    groupings = {"stage": _STAGE_NAMES[sample["stage"]], "person": sample["person"]}
    if len(set(sample["night"])) > len(set(sample["person"])):
        groupings["night"] = sample["night"]
    has_ages = bool(np.isfinite(sample["age"]).any())
    titles = [*groupings, "age"] if has_ages else list(groupings)
    side_in = WIDTH_IN / max(3, len(titles))
    figure = Figure((side_in * len(titles), side_in * len(projections) + 0.8), layout="constrained")
    grid = figure.subplots(len(projections), len(titles), squeeze=False)
    for row, (name, points) in zip(grid, projections.items(), strict=True):
        for axes, (title, groups) in zip(row, groupings.items(), strict=False):
            _scatter_groups(axes, points, groups, _COLOUR_BY_STAGE if title == "stage" else _colour_by_group(groups))
        if has_ages:
            dots = row[-1].scatter(*points.T, s=5, c=sample["age"], cmap="cividis", linewidths=0, rasterized=True)
        for axes in row:
            axes.set(xticks=[], yticks=[])
        row[0].set_ylabel(name)
    for axes, title in zip(grid[0], titles, strict=True):
        axes.set_title(f"by {title}")
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "columnspacing": 0.5, "handletextpad": 0}
    grid[-1, 0].legend(ncols=3, markerscale=2.5, **below)
    if has_ages:
        bar_axes = grid[-1, -1].inset_axes((0.1, -0.1, 0.8, 0.04))
        figure.colorbar(dots, cax=bar_axes, orientation="horizontal", label="years")
    return figure


@styled
def draw_stage_map(points: np.ndarray, stage: np.ndarray) -> Figure:
    """Draws points of shape (epochs, 2) coloured by stage, with a histogram of each stage along both axes."""
    figure = Figure((5.6, 5.6), layout="constrained")
    options = {"width_ratios": (6, 1), "height_ratios": (1, 6), "sharex": "col", "sharey": "row"}
    (top, corner), (axes, side) = figure.subplots(2, 2, **options)  # type: ignore[call-overload]
    _scatter_groups(axes, points, _STAGE_NAMES[stage], _COLOUR_BY_STAGE)
    for code, colour in enumerate(STAGE_COLOURS):
        if not (stage == code).any():
            continue
        for margin, coordinates, orientation in ((top, points[:, 0], "vertical"), (side, points[:, 1], "horizontal")):
            edges = np.linspace(coordinates.min(), coordinates.max() + 1e-6, 25)
            values = coordinates[stage == code]
            margin.hist(values, edges, density=True, histtype="step", color=colour, orientation=orientation)
    for margin in (top, corner, side):
        margin.axis("off")
    axes.set(xticks=[], yticks=[])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, markerscale=2.5)
    return figure


@styled
def draw_during_training(samples: dict[int, dict[str, np.ndarray]]) -> Figure:
    """Draws the t-SNE of a sample of embeddings after each given training step, by stage above and by person below."""
    figure = Figure((WIDTH_IN, 2 * WIDTH_IN / max(3, len(samples)) + 0.6), layout="constrained")
    grid = figure.subplots(2, len(samples), squeeze=False)
    for (by_stage, by_person), (step, sample) in zip(grid.T, samples.items(), strict=True):
        points = tsne(sample["components"])
        _scatter_groups(by_stage, points, _STAGE_NAMES[sample["stage"]], _COLOUR_BY_STAGE)
        _scatter_groups(by_person, points, sample["person"], _colour_by_group(sample["person"]))
        by_stage.set(title=f"step {step:,}", xticks=[], yticks=[])
        by_person.set(xticks=[], yticks=[])
    grid[0, 0].set_ylabel("by stage")
    grid[1, 0].set_ylabel("by person")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, markerscale=2.5)
    return figure
