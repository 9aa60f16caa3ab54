"""Draws sleep stages and signals: a confusion matrix, hypnograms, spectra and augmented epochs."""

import numpy as np
from matplotlib.figure import Figure

from reports.metrics import STAGES
from reports.page.figures.style import COLOURS, STAGE_COLOURS, WIDTH_IN, make_subplots, styled, use_log_scale

#: From the bottom of a hypnogram to its top.
_HYPNOGRAM_ORDER = ("N3", "N2", "N1", "REM", "W")
EPOCHS_PER_HOUR = 120


@styled
def draw_confusion(matrix: np.ndarray) -> Figure:
    """Draws a confusion matrix of epoch counts, true by predicted, shaded by each cell's share of its row."""
    figure = Figure((4.6, 3.7), layout="constrained")
    axes = figure.subplots()
    shares = matrix / np.maximum(matrix.sum(1, keepdims=True), 1e-9)
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), share in np.ndenumerate(shares):
        text = f"{share:.0%}\n{matrix[row, column]:,.0f}" if matrix[row].any() else "–"
        axes.text(column, row, text, ha="center", va="center", size=8, color="white" if share > 0.55 else "black")
    axes.set_xticks(range(len(STAGES)), STAGES)
    axes.set_yticks(range(len(STAGES)), STAGES)
    axes.set(xlabel="predicted", ylabel="scored")
    return figure


@styled
def draw_hypnograms(epoch_numbers: np.ndarray, nights: dict[str, np.ndarray]) -> Figure:
    """Draws one hypnogram below another. Gaps and unscored epochs are left blank.

    Args:
        epoch_numbers: Each epoch's number, counted from the recording's start.
        nights: By title, each epoch's stage.
    """
    figure = Figure((WIDTH_IN, 0.5 + 1.4 * len(nights)), layout="constrained")
    height = np.array([*map(_HYPNOGRAM_ORDER.index, STAGES), np.nan])
    all_axes = figure.subplots(len(nights), squeeze=False, sharex=True)[:, 0]
    for axes, colour, (title, stage) in zip(all_axes, COLOURS, nights.items(), strict=False):
        line = np.full(epoch_numbers[-1] + 1, np.nan)
        line[epoch_numbers] = height[stage]
        hours = np.repeat(np.arange(len(line) + 1), 2)[1:-1] / EPOCHS_PER_HOUR
        axes.plot(hours, np.repeat(line, 2), color=colour, linewidth=0.9)
        axes.set_yticks(range(len(_HYPNOGRAM_ORDER)), _HYPNOGRAM_ORDER)
        axes.set(title=title, ylim=(-0.4, 4.4))
    all_axes[-1].set_xlabel("hours from the recording's start")
    return figure


@styled
def draw_spectra(spectra: dict[str, list[float]]) -> Figure:
    """Draws each stage's power spectrum. `spectra` has the power by stage, and under `hz` the frequencies."""
    figure, [axes] = make_subplots(1)
    for stage, colour in zip(STAGES, STAGE_COLOURS, strict=True):
        if stage in spectra:
            axes.plot(spectra["hz"], np.maximum(spectra[stage], 1e-9), color=colour, label=stage)
    use_log_scale(axes.yaxis)
    axes.set(xlabel="Hz", ylabel="µV² / Hz")
    axes.legend(ncols=5)
    return figure


@styled
def draw_augmentations(recorded: np.ndarray, views: dict[str, np.ndarray]) -> Figure:
    """Draws an epoch as recorded, and below it each named augmentation of it, with the original behind in grey."""
    figure = Figure((WIDTH_IN, 0.5 + 0.95 * (1 + len(views))), layout="constrained")
    seconds = np.arange(len(recorded)) * 30 / len(recorded)
    all_axes = figure.subplots(1 + len(views), sharex=True)
    for axes, (name, view) in zip(all_axes, ({"as recorded": recorded} | views).items(), strict=True):
        axes.plot(seconds, recorded, color="#cccccc", linewidth=0.5, rasterized=True)
        axes.plot(seconds, view, color=COLOURS[0], linewidth=0.5, rasterized=True)
        axes.set_title(name, loc="left", pad=2)
    all_axes[-1].set(xlabel="seconds", xlim=(0, 30))
    figure.supylabel("µV", size=9)
    return figure
