"""Holds a night's labels against its signal: the reasons to doubt them, and the picture to judge them by."""

import io

import numpy as np

from study.common.stages import EPOCH_S, N3, STAGES, UNSCORED, W
from study.shards.night import Night

SEGMENT_S, TOP_HZ = 2, 30
BANDS_HZ = ((0.5, 4), (4, 8), (8, 12), (12, 16), (16, 30))
MIN_EPOCHS, MAX_SHIFT = 10, 240
#: In decades of slow power over fast. Real nights have about one.
MIN_SLOW_EXCESS = 0.1
#: A shift must explain this many times as much of the spectra's variance, and this much more of it.
SHIFT_RATIO, SHIFT_GAIN = 1.25, 0.08
WIDTH, ROW_PX, SPECTRUM_PX, SHADES = 840, 11, 60, 24
#: From the top of a hypnogram to its bottom.
DEPTH = ("W", "REM", "N1", "N2", "N3")


def spectra(night: Night) -> np.ndarray:
    """Of the first channel: epochs × log₁₀ power, from 0.5 Hz in steps of 0.5 Hz. NaN for a flat epoch."""
    from scipy import fft

    size = night.signal_uv.shape[-1] * SEGMENT_S // EPOCH_S
    segments = night.signal_uv[:, 0, : EPOCH_S // SEGMENT_S * size].reshape(len(night.clock), -1, size)
    window, parts = np.hanning(size).astype(np.float32), []
    for part in np.array_split(segments, 1 + len(segments) // 128):
        found = fft.rfft((part - part.mean(-1, keepdims=True)) * window)[..., 1 : TOP_HZ * SEGMENT_S + 1]
        parts.append((found.real**2 + found.imag**2).mean(1))
    power = np.concatenate(parts)
    return np.where(np.ptp(night.signal_uv[:, 0], axis=-1)[:, None] > 0, np.log10(power + 1e-12), np.nan)


def _explained(features: np.ndarray, stage: np.ndarray) -> float:
    """The share of the features' variance that lies between the stages, less what chance gives."""
    centred, members = features - features.mean(0), (stage[:, None] == np.unique(stage)).astype(float)
    between = ((members.T @ centred) ** 2 / members.sum(0)[:, None]).sum() / max((centred**2).sum(), 1e-12)
    return float(1 - (1 - between) * (len(stage) - 1) / (len(stage) - members.shape[1]))


def _better_shift(features: np.ndarray, clock: np.ndarray, stage: np.ndarray) -> int:
    """By how many epochs the labels would have to move to fit much better; 0 if by none."""
    labels = np.full(clock[-1] + 2 * MAX_SHIFT + 1, UNSCORED)
    labels[clock + MAX_SHIFT] = stage
    thinned = slice(None, None, 1 + len(clock) // 1200)
    features, clock, stage = features[thinned], clock[thinned], stage[thinned]
    best, best_gain = 0, SHIFT_GAIN
    for shift in (*range(-20, 21), *range(-MAX_SHIFT, -20, 5), *range(25, MAX_SHIFT + 1, 5)):
        moved = labels[clock + MAX_SHIFT - shift]
        if (both := moved != UNSCORED).sum() >= max(0.6 * len(clock), 6 * MIN_EPOCHS):
            before, after = (_explained(features[both], one[both]) for one in (stage, moved))
            if after > SHIFT_RATIO * before and after - before > best_gain:
                best, best_gain = shift, after - before
    return best


def doubts(night: Night, power: np.ndarray) -> list[str]:
    usable = np.isfinite(power).all(1) & (night.stage != UNSCORED)
    hz = np.arange(1, power.shape[1] + 1) / SEGMENT_S
    bands = [(hz >= low) & (hz < high) for low, high in BANDS_HZ if low < hz[-1]]
    if usable.sum() < MIN_EPOCHS or len(bands) < 3:
        return []
    features = np.stack([power[usable][:, band].mean(1) for band in bands], 1)
    stage, found = night.stage[usable], []
    if min((stage == N3).sum(), (stage == W).sum()) >= MIN_EPOCHS:
        slow = features[:, 0] - features[:, 2:].mean(1)
        if np.median(slow[stage == N3]) - np.median(slow[stage == W]) < MIN_SLOW_EXCESS:
            found.append("its N3 has no more slow-wave power than its wake; check the stage codes and the pairing")
    spread = np.subtract(*np.percentile(features, [75, 25], axis=0)).clip(1e-6)
    if shift := _better_shift(((features - np.median(features, 0)) / spread).clip(-2, 2), night.clock[usable], stage):
        side = "later" if shift > 0 else "earlier"
        found.append(f"its labels fit the signal much better about {abs(shift) * EPOCH_S / 60:g} min {side}")
    return found


def picture(night: Night, power: np.ndarray, length_s: float) -> bytes:
    """A PNG of the hypnogram over the spectrogram, from the recording's start to its end. Grey was not kept."""
    from matplotlib import colormaps
    from PIL import Image

    paper, ink, grey = range(SHADES, SHADES + 3)
    colours = [*colormaps["viridis"](np.linspace(0, 1, SHADES), bytes=True)[:, :3], (255,) * 3, (0,) * 3, (222,) * 3]
    column_of = ((night.offset_s + EPOCH_S * night.clock[:, None] + [0, EPOCH_S]) / length_s * WIDTH).astype(int)
    top = ROW_PX * len(STAGES)
    pixels = np.full((top + SPECTRUM_PX, WIDTH), grey, np.uint8)
    low, high = np.nanpercentile(power, [2, 99]) if np.isfinite(power).any() else (0, 1)
    shades = np.nan_to_num((power - low) / max(high - low, 1e-6) * (SHADES - 1)).clip(0, SHADES - 1)
    spans = [slice(first, max(last, first + 1)) for first, last in column_of.clip(0, WIDTH)]
    for span, spectrum in zip(spans, shades, strict=True):
        pixels[:top, span], pixels[-len(spectrum) :, span] = paper, spectrum[::-1, None]
    rows = np.array([DEPTH.index(name) * ROW_PX + ROW_PX // 2 for name in STAGES])[night.stage]
    for index in np.flatnonzero(night.stage != UNSCORED):
        pixels[rows[index] - 1 : rows[index] + 2, spans[index]] = ink
        if index and night.clock[index - 1] + 1 == night.clock[index]:
            above, below = sorted(rows[index - 1 : index + 1])
            pixels[above:below, min(spans[index].start, WIDTH - 1)] = ink
    image, file = Image.fromarray(pixels), io.BytesIO()
    image.putpalette(np.array(colours, np.uint8).tobytes())
    image.save(file, "PNG")
    return file.getvalue()
