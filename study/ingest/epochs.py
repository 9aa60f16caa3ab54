"""Cuts a recording into the epochs of a cohort. `prepare` and `predict` both come through here."""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from study.common.errors import StudyError
from study.common.stages import EPOCH_S, UNSCORED, W
from study.ingest.hypnograms.timeline import Scoring
from study.ingest.recordings.channels import Trace, read_trace
from study.ingest.recordings.source import Source
from study.shards.night import Night

MAX_SAMPLES = 2**30
PASSBAND, STOPBAND_DB = 0.9, 80


@dataclass(frozen=True)
class Montage:
    channels: list[str]
    aliases: dict[str, list[str]]
    rate_hz: float
    unit: str | None = None


@functools.cache
def _low_pass(factor: int) -> np.ndarray:
    """Stops at the lower Nyquist rate. SciPy's own filter is only half-way down there, and so aliases."""
    from scipy import signal

    taps, beta = signal.kaiserord(STOPBAND_DB, (1 - PASSBAND) / factor)
    return signal.firwin(taps | 1, (1 + PASSBAND) / 2 / factor, window=("kaiser", beta))


def _resample(values: np.ndarray, ratio: Fraction) -> np.ndarray:
    if ratio == 1:
        return values
    from scipy import signal

    up, down = ratio.as_integer_ratio()
    level = values.mean()  # a large offset would otherwise ring through the filter's ripple
    return signal.resample_poly(values - level, up, down, window=_low_pass(max(up, down)), padtype="symmetric") + level


def _windows(values: np.ndarray, starts: np.ndarray, size: int) -> np.ndarray:
    values = np.pad(values, (0, size - len(values)), "edge") if len(values) < size else values
    starts = np.rint(starts).astype(np.int64).clip(0, len(values) - size)
    return np.lib.stride_tricks.sliding_window_view(values, size)[starts]


def _cut(trace: Trace, source: Source, onsets_s: np.ndarray, rate_hz: float, out: np.ndarray) -> None:
    """Fills `out`, epochs × samples. Each stretch is resampled alone, so nothing is filtered across a gap."""
    ratio = Fraction(rate_hz / trace.rate_hz).limit_denominator(2000)
    if not Fraction(1, 500) <= ratio <= 50:
        raise StudyError(f"a channel at {trace.rate_hz:g} Hz cannot be resampled to {rate_hz:g} Hz.")
    edges = np.rint(np.cumsum([0] + [length_s for _, length_s in source.stretches]) * trace.rate_hz).astype(int)
    if len(trace.values_uv) < edges[-1] - 1:
        raise StudyError("a channel is shorter than its header says; copy the file again.")
    for (start_s, length_s), first, last in zip(source.stretches, edges[:-1], edges[1:], strict=True):
        rows = slice(*np.searchsorted(onsets_s, [start_s - EPOCH_S / 2, start_s + length_s - EPOCH_S / 2]))
        values, within_s = trace.values_uv[first:last], onsets_s[rows] - start_s
        if not len(within_s):
            continue
        if ratio == 1:
            out[rows] = _windows(values, within_s * trace.rate_hz, out.shape[1])
            continue
        resampled = _resample(np.nan_to_num(values, posinf=0, neginf=0), ratio)
        out[rows] = _windows(resampled, within_s * trace.rate_hz * float(ratio), out.shape[1])
        # Flat epochs stay flat, and those with missing samples stay missing.
        original = _windows(values, within_s * trace.rate_hz, math.floor(EPOCH_S * trace.rate_hz) or 1)
        span = np.ptp(original, axis=1)
        out[rows][span == 0] = original[span == 0, :1]
        out[rows][~np.isfinite(span)] = np.nan


def _whole_epochs(source: Source, offset_s: float) -> np.ndarray:
    slack = 0.005 / EPOCH_S
    bounds = (
        ((start_s - offset_s) / EPOCH_S, (start_s + length_s - offset_s) / EPOCH_S)
        for start_s, length_s in source.stretches
    )
    return np.concatenate([np.arange(max(0, math.ceil(a - slack)), math.floor(b + slack)) for a, b in bounds])


def _scored_only(night: Night, scoring: Scoring, trim_wake_minutes: float | None) -> None:
    stage = scoring.stages_at(night.clock)
    keep = stage != UNSCORED
    if not keep.any():
        raise StudyError("its hypnogram scores no epoch that has signal; check that they belong together.")
    night.dropped = {"unscored": int((~keep).sum()), "scored, without signal": scoring.epochs - int(keep.sum())}
    asleep = night.clock[stage > W]
    if trim_wake_minutes is not None and len(asleep):
        margin = trim_wake_minutes * 60 / EPOCH_S
        near = (night.clock >= asleep[0] - margin) & (night.clock <= asleep[-1] + margin)
        night.dropped["trimmed wake"] = int((keep & ~near).sum())
        keep &= near
    night.clock, night.stage = night.clock[keep], stage[keep]


def cut_night(
    source: Source, montage: Montage, scoring: Scoring | None = None, trim_wake_minutes: float | None = None
) -> Night:
    """With a scoring, keeps the scored epochs; without one, all. Raises StudyError if none is left."""
    offset_s = scoring.offset_s if scoring else 0.0
    clock = _whole_epochs(source, offset_s)
    if not len(clock):
        raise StudyError(f"it has no {EPOCH_S} s of signal without a gap.")
    night = Night(np.empty(0), clock, np.full(len(clock), UNSCORED), offset_s, notes=list(source.notes))
    if scoring:
        night.notes += scoring.reading.notes
        night.doubts += scoring.reading.doubts
        _scored_only(night, scoring, trim_wake_minutes)
    shape = (len(night.clock), len(montage.channels), round(montage.rate_hz * EPOCH_S))
    if math.prod(shape) >= MAX_SAMPLES:
        raise StudyError("it is over the limit of 2³⁰ samples a recording; lower --rate, or take fewer --channels.")
    night.signal_uv, night.step_uv = np.empty(shape, np.float32), np.zeros(shape[1])
    with np.errstate(over="ignore", invalid="ignore"):  # epochs that overflow are dropped below
        for index, name in enumerate(montage.channels):
            trace = read_trace(name, montage.aliases.get(name, []), source.channels, montage.unit, night.notes)
            _cut(trace, source, offset_s + EPOCH_S * night.clock, montage.rate_hz, night.signal_uv[:, index])
            if math.isclose(trace.rate_hz, montage.rate_hz):
                night.step_uv[index] = trace.step_uv
            elif trace.rate_hz < montage.rate_hz:
                night.notes.append(f"{name} was upsampled from {trace.rate_hz:g} Hz")
        span = np.ptp(night.signal_uv, axis=-1)
    whole = np.isfinite(span).all(1)
    if not span[whole].any():
        raise StudyError("its chosen channels are flat or missing throughout.")
    if not whole.all():
        night.dropped["missing samples"] = int((~whole).sum())
        night.signal_uv, night.clock, night.stage = (night.signal_uv[whole], night.clock[whole], night.stage[whole])
    return night
