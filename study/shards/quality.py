"""Judges whether each epoch of each channel is a signal of the body. It needs only what a shard stores."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from study.common.channels import Kind
from study.common.stages import EPOCH_S
from study.shards.manifest import CLEAN, RecordingEntry

FLAT, HUM, CLIPPED, NOISE, GAIN = "fhcng"
#: By the character that marks it, what is wrong with an epoch.
CAUSES = {
    FLAT: "flat, or stuck at one value",
    HUM: "mains hum",
    CLIPPED: "clipped at the amplifier's rails",
    NOISE: "white noise, as from a loose lead",
    GAIN: "at another gain",
}
#: Each epoch's spectrum is the mean over so many windows of 2 s, which are spread over it.
WINDOWS = 5
#: Hum is a line above this frequency that has this share of an epoch's power.
MIN_HUM_HZ = 16
MIN_HUM_SHARE = 0.8
#: White noise has the same power, to within this factor, in the bands between these frequencies, and no more below.
#: Muscle in wake comes close, but has slow waves under it.
NOISE_BANDS_HZ = (2, 8, 15, 22, 30)
MAX_NOISE_RATIO = 2
#: An epoch is clipped if its samples from the 85th to the 97th percentile, or the mirror image of those, lie within
#: this share of its range. For a sine wave it is 0.05.
MAX_PLATEAU = 0.02
#: Resampling leaves a ripple on a rail, which is below both of these. Half of an epoch's EEG never is.
MAX_RIPPLE_UV = 2
MAX_RIPPLE_SHARE = 0.01
#: The amplitude is the RMS from 4 to 30 Hz, which a child's slow waves do not raise. This range is usual, in µV.
USUAL_AMPLITUDE_UV = (2, 60)
#: A stretch has another gain if its median amplitude over so many epochs is this many times off the night's.
GAIN_EPOCHS = 21
MIN_STRETCH_GAIN = 8
#: A night has another gain if its amplitude is this many times off the cohort's median.
MIN_NIGHT_GAIN = 5


def _spectra(epochs: np.ndarray) -> np.ndarray:
    """Returns the power in µV² of epochs × samples, in steps of 0.5 Hz from 0 Hz."""
    from scipy import fft

    size = epochs.shape[1] * 2 // EPOCH_S
    windows = epochs[:, : 15 * size].reshape(len(epochs), 15, size)[:, 1 :: 15 // WINDOWS]
    taper = np.hanning(size).astype(np.float32)
    spectrum = fft.rfft((windows - windows.mean(-1, keepdims=True)) * taper)
    return (spectrum.real**2 + spectrum.imag**2).mean(1) * (2 / size / (taper**2).sum())


def _is_white(power: np.ndarray) -> np.ndarray:
    """Returns which of these spectra are those of white noise."""
    bands = np.stack([power[:, 2 * low : 2 * high].mean(1) for low, high in pairwise(NOISE_BANDS_HZ)], 1)
    slowest = power[:, 1 : 2 * NOISE_BANDS_HZ[0]].mean(1)
    is_white = (bands.max(1) < MAX_NOISE_RATIO * bands.min(1)) & (slowest < MAX_NOISE_RATIO * bands.mean(1))
    is_white[1:-1] |= is_white[:-2] & is_white[2:]  # a few fail by chance
    return is_white


def _is_clipped(ordered: np.ndarray) -> np.ndarray:
    """Returns which epochs rest at a level far above or below the night's middle. Each row is sorted samples."""
    positions = (np.array([0.03, 0.15, 0.5, 0.85, 0.97]) * ordered.shape[1]).astype(int)
    lowest, low, middle, high, highest = ordered[:, positions].T
    span = highest - lowest
    # The middle of the epochs that do not rest at an end, as the night's own may lie at a rail.
    is_free = np.minimum(low - lowest, highest - high) > MAX_PLATEAU * span
    baseline = np.median(middle[is_free]) if is_free.any() else 0
    at_top = (highest - high <= MAX_PLATEAU * span) & (high - baseline > span / 4)
    at_bottom = (low - lowest <= MAX_PLATEAU * span) & (baseline - low > span / 4)
    return at_top | at_bottom


def _has_other_gain(amplitudes: np.ndarray) -> np.ndarray:
    """Returns which epochs lie in a stretch that is far larger or smaller than the night's usual epochs."""
    low, high = USUAL_AMPLITUDE_UV
    usual = amplitudes[(amplitudes > low) & (amplitudes < high)]
    reference = np.median(usual if len(usual) > GAIN_EPOCHS else amplitudes)
    around = sliding_window_view(np.pad(amplitudes, GAIN_EPOCHS // 2, "reflect"), GAIN_EPOCHS)
    ratio = np.median(around, axis=1) / reference
    limit = np.log(MIN_STRETCH_GAIN)
    return (np.abs(np.log(ratio)) > limit) & (np.abs(np.log(amplitudes / reference)) > limit / 2)


def _judge_channel(epochs: np.ndarray, kind: Kind) -> tuple[np.ndarray, float]:
    """Returns a character for each of a channel's epochs × samples, and the sound ones' median amplitude, or 0."""
    marks = np.full(len(epochs), CLEAN)
    # A step of 7 samples meets every phase of 50 and 60 Hz at the usual rates.
    ordered = np.sort(epochs[:, :: 7 if epochs.shape[1] >= 1500 else 1], axis=1)
    count = ordered.shape[1]
    narrowest_half = (ordered[:, count // 2 :] - ordered[:, : count - count // 2]).min(1)
    marks[narrowest_half == 0] = FLAT
    marks[_is_clipped(ordered) & (ordered[:, 0] < ordered[:, -1])] = CLIPPED
    if kind not in ("eeg", "eog") or epochs.shape[1] < 64 * EPOCH_S:
        return marks, 0
    ripple = np.minimum(MAX_RIPPLE_UV, MAX_RIPPLE_SHARE * np.abs(ordered[:, count // 2]))
    marks[(marks == CLEAN) & (narrowest_half < ripple)] = CLIPPED
    power = _spectra(epochs).astype(float) + 1e-30
    marks[(marks == CLEAN) & _is_white(power)] = NOISE
    fast = power[:, 2 * MIN_HUM_HZ :]
    line = (fast[:, :-2] + fast[:, 1:-1] + fast[:, 2:]).max(1)
    marks[(narrowest_half >= ripple) & (marks != FLAT) & (line > MIN_HUM_SHARE * power.sum(1))] = HUM
    rows = np.flatnonzero(marks == CLEAN)
    if not len(rows):
        return marks, 0
    amplitudes = np.sqrt(power[rows, 8:61].sum(1))
    is_off = _has_other_gain(amplitudes)
    marks[rows[is_off]] = GAIN
    return marks, float(np.median(amplitudes if is_off.all() else amplitudes[~is_off]))


def judge_signal(
    signal_uv: np.ndarray, channels: Sequence[str], kinds: Sequence[Kind]
) -> tuple[dict[str, str], dict[str, float]]:
    """Returns a `RecordingEntry`'s `quality` and `amplitude_uv`, from its epochs × channels × samples.

    Channels of another kind than EEG, EOG, EMG and ECG are not judged, as a body position may well be constant.
    """
    quality = {}
    amplitudes_uv = {}
    for index, (name, kind) in enumerate(zip(channels, kinds, strict=True)):
        if kind == "other":
            continue
        marks, amplitude = _judge_channel(signal_uv[:, index], kind)
        if (marks != CLEAN).any():
            quality[name] = "".join(marks)
        if amplitude:
            amplitudes_uv[name] = float(f"{amplitude:.3g}")
    return quality, amplitudes_uv


def other_gains(entries: list[RecordingEntry]) -> dict[str, dict[str, float]]:
    """Returns, by recording and channel, how many times the cohort's median its amplitude is, where that is far off."""
    gains: dict[str, dict[str, float]] = {}
    for channel in dict.fromkeys(name for entry in entries for name in entry.amplitude_uv):
        amplitudes = {entry.name: entry.amplitude_uv[channel] for entry in entries if channel in entry.amplitude_uv}
        median = float(np.median(list(amplitudes.values())))
        for name, amplitude in amplitudes.items():
            if not 1 / MIN_NIGHT_GAIN < amplitude / median < MIN_NIGHT_GAIN:
                gains.setdefault(name, {})[channel] = amplitude / median
    return gains


def mark_other_gains(entries: list[RecordingEntry]) -> None:
    """Marks the clean epochs of each channel whose gain is not the cohort's."""
    gains = other_gains(entries)
    for entry in entries:
        for channel in gains.get(entry.name, {}):
            marks = (entry.quality or {}).get(channel, CLEAN * entry.epochs)
            entry.quality = (entry.quality or {}) | {channel: marks.replace(CLEAN, GAIN)}
