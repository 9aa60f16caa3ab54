"""Draws the small image of a night, its hypnogram above its spectrogram, for the review page."""

import io

import numpy as np

from study.common.stages import EPOCH_S, STAGES, UNSCORED
from study.shards.night import Night

WIDTH_PX = 840
STAGE_HEIGHT_PX = 11
HYPNOGRAM_HEIGHT_PX = STAGE_HEIGHT_PX * len(STAGES)
SPECTROGRAM_HEIGHT_PX = 60
STAGES_TOP_TO_BOTTOM = ("W", "REM", "N1", "N2", "N3")
#: The image's palette has this many colours for spectral power, followed by white, black and grey.
POWER_LEVELS = 24
WHITE, BLACK, GREY = range(POWER_LEVELS, POWER_LEVELS + 3)


def _draw_spectrogram(pixels: np.ndarray, log_power: np.ndarray, epoch_columns: list[slice]) -> None:
    """Draws each epoch's spectrum at the bottom of `pixels`, in that epoch's columns, with low frequencies lowest."""
    low, high = np.nanpercentile(log_power, [2, 99]) if np.isfinite(log_power).any() else (0, 1)
    levels = np.nan_to_num((log_power - low) / max(high - low, 1e-6) * (POWER_LEVELS - 1)).clip(0, POWER_LEVELS - 1)
    for columns, spectrum in zip(epoch_columns, levels, strict=True):
        pixels[-len(spectrum) :, columns] = spectrum[::-1, None]


def _draw_hypnogram(pixels: np.ndarray, night: Night, epoch_columns: list[slice]) -> None:
    """Draws the night's stages at the top of `pixels` as a black step line on white, each epoch in its columns."""
    for columns in epoch_columns:
        pixels[:HYPNOGRAM_HEIGHT_PX, columns] = WHITE
    row_of_stage = [STAGES_TOP_TO_BOTTOM.index(name) * STAGE_HEIGHT_PX + STAGE_HEIGHT_PX // 2 for name in STAGES]
    rows = np.array(row_of_stage)[night.stage]
    for index in np.flatnonzero(night.stage != UNSCORED):
        pixels[rows[index] - 1 : rows[index] + 2, epoch_columns[index]] = BLACK
        follows_previous = index > 0 and night.epoch_numbers[index - 1] + 1 == night.epoch_numbers[index]
        if follows_previous:
            top, bottom = sorted(rows[index - 1 : index + 1])
            pixels[top:bottom, min(epoch_columns[index].start, WIDTH_PX - 1)] = BLACK


def draw_night(night: Night, log_power: np.ndarray, duration_s: float) -> bytes:
    """Returns a PNG of the night's hypnogram above its spectrogram. Epochs that were not kept are grey.

    Args:
        night: The epochs that were kept.
        log_power: Their spectra, epochs × frequencies.
        duration_s: The duration of the whole recording, which the image's width stands for.
    """
    from matplotlib import colormaps
    from PIL import Image

    epoch_bounds_s = night.offset_s + EPOCH_S * night.epoch_numbers[:, None] + [0, EPOCH_S]
    epoch_bounds_px = (epoch_bounds_s / duration_s * WIDTH_PX).astype(int).clip(0, WIDTH_PX)
    epoch_columns = [slice(left, max(right, left + 1)) for left, right in epoch_bounds_px]
    pixels = np.full((HYPNOGRAM_HEIGHT_PX + SPECTROGRAM_HEIGHT_PX, WIDTH_PX), GREY, np.uint8)
    _draw_spectrogram(pixels, log_power, epoch_columns)
    _draw_hypnogram(pixels, night, epoch_columns)

    power_colours = colormaps["viridis"](np.linspace(0, 1, POWER_LEVELS), bytes=True)[:, :3]
    palette = [*power_colours, (255, 255, 255), (0, 0, 0), (222, 222, 222)]
    image = Image.fromarray(pixels)
    image.putpalette(np.array(palette, np.uint8).tobytes())
    file = io.BytesIO()
    image.save(file, "PNG")
    return file.getvalue()
