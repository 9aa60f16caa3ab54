"""Cuts a recording into 30 s epochs with a cohort's channels and rate. Both `prepare` and `predict` use it."""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from study.common.errors import StudyError
from study.common.stages import EPOCH_S, UNSCORED, W
from study.ingest.hypnograms.scoring import Scoring
from study.ingest.recordings.channels import Trace, read_trace
from study.ingest.recordings.recording import Recording
from study.shards.night import Night

MAX_SAMPLES = 2**30
#: The share of the band below the Nyquist frequency that the anti-aliasing filter passes.
PASSBAND = 0.9
STOPBAND_DB = 80
MAX_FILTERED_RATIO = 50
MAX_DOWNSAMPLING = 500


@dataclass(frozen=True)
class Montage:
    """Says which channels to read from each recording, and at which rate.

    Attributes:
        channels: The channel names, in order.
        aliases: For a channel name, other labels that it may have in a file.
        rate_hz: The rate to resample to.
        unit: The unit of channels whose header has none or a wrong one.
    """

    channels: list[str]
    aliases: dict[str, list[str]]
    rate_hz: float
    unit: str | None = None


@functools.cache
def _anti_aliasing_filter(factor: int) -> np.ndarray:
    """Returns the taps of a low-pass FIR filter whose stop band begins at 1 / `factor` of the Nyquist frequency.

    SciPy's default resampling filter has fallen only to half its gain at that frequency, and so lets aliases through.
    """
    from scipy import signal

    tap_count, beta = signal.kaiserord(STOPBAND_DB, (1 - PASSBAND) / factor)
    odd_tap_count = tap_count | 1
    return signal.firwin(odd_tap_count, (1 + PASSBAND) / 2 / factor, window=("kaiser", beta))


def _resample(values: np.ndarray, ratio: Fraction) -> np.ndarray:
    """Resamples a signal to `ratio` times its rate with a polyphase filter, or a very slow one by straight lines."""
    if ratio == 1:
        return values
    if ratio > MAX_FILTERED_RATIO:  # so slow a channel is a level, such as muscle tone, and a filter would ring
        return np.interp(np.arange(math.ceil(len(values) * ratio)) / float(ratio), np.arange(len(values)), values)
    from scipy import signal

    up, down = ratio.as_integer_ratio()
    taps = _anti_aliasing_filter(max(up, down))
    mean = values.mean()  # removed first, because the filter's ripple would turn a large offset into ringing
    return signal.resample_poly(values - mean, up, down, window=taps, padtype="symmetric") + mean


def _extract_windows(values: np.ndarray, starts: np.ndarray, size: int) -> np.ndarray:
    """Returns a window of `size` samples from each start index, as an array of shape starts × size.

    Starts are rounded, and a window that would reach outside the signal is moved inside it.
    """
    if len(values) < size:
        values = np.pad(values, (0, size - len(values)), "edge")
    starts = np.rint(starts).astype(np.int64).clip(0, len(values) - size)
    return np.lib.stride_tricks.sliding_window_view(values, size)[starts]


def _cut_trace(trace: Trace, recording: Recording, onsets_s: np.ndarray, rate_hz: float, out: np.ndarray) -> None:
    """Resamples one channel to `rate_hz`, and writes the epochs at `onsets_s` into `out`, of shape epochs × samples.

    Each continuous segment of the recording is resampled by itself, so that nothing is filtered across a gap.
    """
    ratio = Fraction(rate_hz / trace.rate_hz).limit_denominator(2000)
    durations_s = [duration_s for _, duration_s in recording.segments]
    boundaries = np.rint(np.cumsum([0, *durations_s]) * trace.rate_hz).astype(int)  # in samples
    if len(trace.values_uv) < boundaries[-1] - 1:
        raise StudyError("a channel is shorter than its header says; copy the file again.")
    for (segment_onset_s, duration_s), start, stop in zip(
        recording.segments, boundaries[:-1], boundaries[1:], strict=True
    ):
        # An epoch belongs to the segment that holds its middle.
        onset_range_s = [segment_onset_s - EPOCH_S / 2, segment_onset_s + duration_s - EPOCH_S / 2]
        rows = slice(*np.searchsorted(onsets_s, onset_range_s))
        epoch_starts = (onsets_s[rows] - segment_onset_s) * trace.rate_hz
        if not len(epoch_starts):
            continue
        values = trace.values_uv[start:stop]
        if ratio == 1:
            out[rows] = _extract_windows(values, epoch_starts, out.shape[1])
            continue
        resampled = _resample(np.nan_to_num(values, posinf=0, neginf=0), ratio)
        out[rows] = _extract_windows(resampled, epoch_starts * float(ratio), out.shape[1])
        # Flat epochs stay flat, and those with missing samples stay missing.
        original = _extract_windows(values, epoch_starts, math.floor(EPOCH_S * trace.rate_hz) or 1)
        peak_to_peak = np.ptp(original, axis=1)
        out[rows][peak_to_peak == 0] = original[peak_to_peak == 0, :1]
        out[rows][~np.isfinite(peak_to_peak)] = np.nan


def _find_whole_epochs(recording: Recording, offset_s: float) -> np.ndarray:
    """Returns the index i of each epoch, starting at `offset_s` + 30 i seconds, that has signal from start to end."""
    tolerance = 0.005 / EPOCH_S  # 5 ms, in epochs
    indices = []
    for onset_s, duration_s in recording.segments:
        start = math.ceil((onset_s - offset_s) / EPOCH_S - tolerance)
        stop = math.floor((onset_s + duration_s - offset_s) / EPOCH_S + tolerance)
        indices.append(np.arange(max(0, start), stop))
    return np.concatenate(indices)


def _keep_scored_epochs(night: Night, scoring: Scoring, trim_wake_minutes: float | None) -> None:
    """Sets the night's stages, removes its unscored epochs, and counts what was removed in `night.dropped`.

    With `trim_wake_minutes`, it also removes the wake more than that long before the first sleep or after the last.
    `night.epoch_numbers` holds the index of each epoch from the recording's start.
    """
    stages = scoring.stages_at(night.epoch_numbers)
    keep = stages != UNSCORED
    if not keep.any():
        raise StudyError("its hypnogram scores no epoch that has signal; check that they belong together.")
    night.dropped = {"unscored": int((~keep).sum()), "scored, without signal": scoring.scored_count - int(keep.sum())}
    sleep_epochs = night.epoch_numbers[stages > W]
    if trim_wake_minutes is not None and len(sleep_epochs):
        margin = trim_wake_minutes * 60 / EPOCH_S
        near_sleep = (night.epoch_numbers >= sleep_epochs[0] - margin) & (
            night.epoch_numbers <= sleep_epochs[-1] + margin
        )
        night.dropped["trimmed wake"] = int((keep & ~near_sleep).sum())
        keep &= near_sleep
    night.epoch_numbers = night.epoch_numbers[keep]
    night.stage = stages[keep]


def _read_signal(night: Night, recording: Recording, montage: Montage) -> None:
    """Reads the montage's channels for the night's epochs into `night.signal_uv`, epochs × channels × samples.

    It also sets `night.step_uv` to the digital resolution of each channel that is not resampled.
    """
    shape = (len(night.epoch_numbers), len(montage.channels), round(montage.rate_hz * EPOCH_S))
    if math.prod(shape) >= MAX_SAMPLES:
        raise StudyError("it is over the limit of 2³⁰ samples a recording; lower --rate, or take fewer --channels.")
    night.signal_uv = np.empty(shape, np.float32)
    night.step_uv = np.zeros(len(montage.channels))
    onsets_s = night.offset_s + EPOCH_S * night.epoch_numbers
    for index, name in enumerate(montage.channels):
        trace = read_trace(name, montage.aliases.get(name, []), recording.channels, montage.unit, night.notes)
        if not 2 / EPOCH_S <= trace.rate_hz <= MAX_DOWNSAMPLING * montage.rate_hz:
            raise StudyError(
                f"channel {name}, at {trace.rate_hz:g} Hz, cannot be resampled to {montage.rate_hz:g} Hz. "
                "Leave it out of --channels."
            )
        _cut_trace(trace, recording, onsets_s, montage.rate_hz, night.signal_uv[:, index])
        if math.isclose(trace.rate_hz, montage.rate_hz):
            night.step_uv[index] = trace.resolution_uv
        elif trace.rate_hz < montage.rate_hz:
            night.notes.append(f"{name} was upsampled from {trace.rate_hz:g} Hz")


def _drop_incomplete_epochs(night: Night) -> None:
    """Removes the epochs that have a NaN or infinite sample, and raises StudyError if only flat epochs are left."""
    peak_to_peak = np.ptp(night.signal_uv, axis=-1)
    complete = np.isfinite(peak_to_peak).all(1)
    if not peak_to_peak[complete].any():
        raise StudyError("its chosen channels are flat or missing throughout.")
    if not complete.all():
        night.dropped["missing samples"] = int((~complete).sum())
        night.signal_uv = night.signal_uv[complete]
        night.epoch_numbers = night.epoch_numbers[complete]
        night.stage = night.stage[complete]


def cut_night(
    recording: Recording, montage: Montage, scoring: Scoring | None = None, trim_wake_minutes: float | None = None
) -> Night:
    """Cuts a recording into 30 s epochs in µV, with their stages.

    Args:
        recording: The opened recording.
        montage: The channels to read and the rate to resample to.
        scoring: The stage of each epoch. With it, only scored epochs are kept; without it, all are.
        trim_wake_minutes: How much wake to keep before the first sleep and after the last. None keeps all.

    Raises:
        StudyError: If a channel cannot be read, or no usable epoch is left.
    """
    offset_s = scoring.offset_s if scoring else 0.0
    epoch_indices = _find_whole_epochs(recording, offset_s)
    if not len(epoch_indices):
        raise StudyError(f"it has no {EPOCH_S} s of signal without a gap.")
    stages = np.full(len(epoch_indices), UNSCORED)
    night = Night(np.empty(0), epoch_indices, stages, offset_s, notes=list(recording.notes))
    if scoring:
        night.notes += scoring.context.notes
        night.doubts += scoring.context.warnings
        _keep_scored_epochs(night, scoring, trim_wake_minutes)
    with np.errstate(over="ignore", invalid="ignore"):  # epochs that overflow are dropped as incomplete
        _read_signal(night, recording, montage)
        _drop_incomplete_epochs(night)
    return night
