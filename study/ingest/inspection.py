"""Checks a night's stage labels against its spectra, to catch a wrong hypnogram, stage code or start time."""

import numpy as np

from study.common.stages import EPOCH_S, N3, UNSCORED, W
from study.shards.manifest import CLEAN
from study.shards.night import Night

WINDOW_S = 2
MAX_FREQUENCY_HZ = 30
BANDS_HZ = ((0.5, 4), (4, 8), (8, 12), (12, 16), (16, 30))
MIN_EPOCHS = 10
MAX_SHIFT_EPOCHS = 240
#: The least by which log₁₀(slow power / fast power) should be higher in N3 than in wake. Real nights have about 1.
MIN_SLOW_WAVE_EXCESS = 0.1
#: Shifted labels fit better only if they explain this many times as much of the spectra's variance...
MIN_SHIFT_RATIO = 1.25
#: ...and this much more of it.
MIN_SHIFT_GAIN = 0.08
#: A shift that begins part-way must last this many epochs, and explain this much more of the whole night's variance.
MIN_SHIFTED_EPOCHS = 100
MIN_NIGHT_GAIN = 0.04


def log_spectra(night: Night, channel: int = 0) -> np.ndarray:
    """Returns the log₁₀ power spectrum of one channel in each epoch, or NaN for a flat epoch.

    The shape is epochs × frequencies, from 0.5 Hz to at most 30 Hz in steps of 0.5 Hz.
    """
    from scipy import fft

    size = night.signal_uv.shape[-1] * WINDOW_S // EPOCH_S
    windows = night.signal_uv[:, channel, : EPOCH_S // WINDOW_S * size].reshape(len(night.epoch_numbers), -1, size)
    taper = np.hanning(size).astype(np.float32)
    chunk_powers = []
    for chunk in np.array_split(windows, 1 + len(windows) // 128):
        spectrum = fft.rfft((chunk - chunk.mean(-1, keepdims=True)) * taper)[..., 1 : MAX_FREQUENCY_HZ * WINDOW_S + 1]
        chunk_powers.append((spectrum.real**2 + spectrum.imag**2).mean(1))
    power = np.concatenate(chunk_powers)
    is_not_flat = np.ptp(night.signal_uv[:, channel], axis=-1)[:, None] > 0
    return np.where(is_not_flat, np.log10(power + 1e-12), np.nan)


def _explained_variance(features: np.ndarray, stages: np.ndarray) -> float:
    """Returns the adjusted R²: the share of variance in `features` (epochs × features) that the stages explain."""
    centred = features - features.mean(0)
    one_hot = (stages[:, None] == np.flatnonzero(np.bincount(stages))).astype(float)
    between_stages = ((one_hot.T @ centred) ** 2 / one_hot.sum(0)[:, None]).sum()
    r_squared = between_stages / max((centred**2).sum(), 1e-12)
    return float(1 - (1 - r_squared) * (len(stages) - 1) / (len(stages) - one_hot.shape[1]))


def _find_better_shift(features: np.ndarray, epoch_indices: np.ndarray, stages: np.ndarray) -> int:
    """Returns by how many epochs to delay the stages so that they explain the features much better, or 0.

    `features` is epochs × features, and `epoch_indices` counts each epoch from the recording's start.
    """
    padded_stages = np.full(epoch_indices[-1] + 2 * MAX_SHIFT_EPOCHS + 1, UNSCORED)
    padded_stages[epoch_indices + MAX_SHIFT_EPOCHS] = stages
    subsample = slice(None, None, 1 + len(epoch_indices) // 1200)
    features = features[subsample]
    epoch_indices = epoch_indices[subsample]
    stages = stages[subsample]
    best_shift = 0
    best_gain = MIN_SHIFT_GAIN
    for shift in (*range(-20, 21), *range(-MAX_SHIFT_EPOCHS, -20, 5), *range(25, MAX_SHIFT_EPOCHS + 1, 5)):
        shifted_stages = padded_stages[epoch_indices + MAX_SHIFT_EPOCHS - shift]
        overlap = shifted_stages != UNSCORED
        if overlap.sum() < max(0.6 * len(epoch_indices), 6 * MIN_EPOCHS):
            continue
        before = _explained_variance(features[overlap], stages[overlap])
        after = _explained_variance(features[overlap], shifted_stages[overlap])
        if after > MIN_SHIFT_RATIO * before and after - before > best_gain:
            best_shift = shift
            best_gain = after - before
    return best_shift


def _find_later_shift(features: np.ndarray, epoch_indices: np.ndarray, stages: np.ndarray) -> tuple[int, int] | None:
    """Returns the epoch from which on shifted stages explain the features much better, and that shift; or None.

    For each shift, it finds the row from which on the features lie closest to the means of the shifted stages. The
    best such split of the night must then pass the tests that a shift of the whole night does.
    """
    padded_stages = np.full(epoch_indices[-1] + 2 * MAX_SHIFT_EPOCHS + 1, UNSCORED)
    padded_stages[epoch_indices + MAX_SHIFT_EPOCHS] = stages
    rows = np.arange(len(stages))
    means = np.array([features[stages == stage].mean(0) if stage in stages else 0 * features[0] for stage in range(5)])
    distances = ((features[:, None] - means) ** 2).sum(-1)
    # By row, what each stage would gain over the row's own. The last column is for an unscored epoch.
    gain_by_stage = np.pad(distances[rows, stages][:, None] - distances, [(0, 0), (0, 1)])
    best_gain = 0.0
    best = None
    for shift in range(-MAX_SHIFT_EPOCHS, MAX_SHIFT_EPOCHS + 1):
        shifted = padded_stages[epoch_indices + MAX_SHIFT_EPOCHS - shift]
        gains_from_row = gain_by_stage[rows, shifted][::-1].cumsum()[::-1][:-MIN_SHIFTED_EPOCHS]
        if len(gains_from_row) and gains_from_row.max() > best_gain:
            best_gain = gains_from_row.max()
            best = (int(gains_from_row.argmax()), shift, shifted)
    if best is None:
        return None
    first_row, shift, shifted = best
    mended = np.where(rows >= first_row, shifted, stages)
    known = mended != UNSCORED
    later = known & (rows >= first_row)
    if later.sum() < MIN_SHIFTED_EPOCHS:
        return None
    before, after = (_explained_variance(features[later], labels[later]) for labels in (stages, mended))
    night_before, night_after = (_explained_variance(features[known], labels[known]) for labels in (stages, mended))
    if (
        after > MIN_SHIFT_RATIO * before
        and after - before > MIN_SHIFT_GAIN
        and night_after - night_before > MIN_NIGHT_GAIN
    ):
        return int(epoch_indices[first_row]), shift
    return None


def _describe_shift(shift: int) -> str:
    """Returns a shift in epochs as words, such as `about 5 min later`."""
    return f"about {abs(shift) * EPOCH_S / 60:g} min {'later' if shift > 0 else 'earlier'}"


def _n3_lacks_slow_waves(log_band_power: np.ndarray, stages: np.ndarray) -> bool:
    """Returns whether N3 epochs have hardly more delta power than wake epochs, relative to the bands from 8 Hz up.

    `log_band_power` is epochs × bands. The result is False if either stage has too few epochs to tell.
    """
    if min((stages == N3).sum(), (stages == W).sum()) < MIN_EPOCHS:
        return False
    slow_over_fast = log_band_power[:, 0] - log_band_power[:, 2:].mean(1)
    excess = np.median(slow_over_fast[stages == N3]) - np.median(slow_over_fast[stages == W])
    return bool(excess < MIN_SLOW_WAVE_EXCESS)


def check_labels(night: Night, log_power: np.ndarray, quality: str = "") -> list[str]:
    """Returns warnings if a night's N3 lacks slow waves, or if its stages would fit better at another time.

    `log_power` is the result of `log_spectra`, epochs × frequencies. Epochs whose `quality` is doubtful are no
    evidence against their labels, and are left out unless next to none would remain.
    """
    usable = np.isfinite(log_power).all(1) & (night.stage != UNSCORED)
    if quality.count(CLEAN) > len(quality) / 10:
        usable &= np.array(list(quality)) == CLEAN
    hz = np.arange(1, log_power.shape[1] + 1) / WINDOW_S
    bands = [(hz >= low) & (hz < high) for low, high in BANDS_HZ if low < hz[-1]]
    if usable.sum() < MIN_EPOCHS or len(bands) < 3:
        return []
    log_band_power = np.stack([log_power[usable][:, band].mean(1) for band in bands], 1)
    stages = night.stage[usable]
    warnings = []
    if _n3_lacks_slow_waves(log_band_power, stages):
        warnings.append("its N3 has no more slow-wave power than its wake; check the stage codes and the pairing")
    interquartile_range = np.subtract(*np.percentile(log_band_power, [75, 25], axis=0)).clip(1e-6)
    standardised = ((log_band_power - np.median(log_band_power, 0)) / interquartile_range).clip(-2, 2)
    shift = _find_better_shift(standardised, night.epoch_numbers[usable], stages)
    later_shift = _find_later_shift(standardised, night.epoch_numbers[usable], stages)
    if later_shift and shift and abs(later_shift[1] - shift) > 5:  # a shift of the whole night is the simpler cause
        later_shift = None
    if later_shift and later_shift[0] > night.epoch_numbers[usable][0] + MIN_SHIFTED_EPOCHS:
        warnings.append(
            f"from about {later_shift[0] * EPOCH_S / 3600:.1f} h on, its labels fit the signal much better "
            f"{_describe_shift(later_shift[1])}; was the recording paused there?"
        )
    elif shift:
        warnings.append(f"its labels fit the signal much better {_describe_shift(shift)}")
    elif later_shift:
        warnings.append(f"most of its labels fit the signal much better {_describe_shift(later_shift[1])}")
    return warnings
