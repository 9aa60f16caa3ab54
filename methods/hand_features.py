"""Hand-made features like those of YASA (Vallat and Walker 2021) and sleep-linear (Van Der Donckt et al. 2023)."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal

import torch
from pydantic import Field
from torch import Tensor

from methods.base import Method
from methods.params import Earlier, ProbeParams
from methods.signal import SignalSpec, clear_of_mains, welch

#: Slow and fast delta, theta, alpha, sigma and beta.
BANDS_HZ = ((0.4, 1), (1, 4), (4, 8), (8, 12), (12, 16), (16, 30))
#: Gamma and muscle activity, which tell wake from REM. Each is used if the signal reaches into it.
FAST_BANDS_HZ = ((30, 50), (50, 100), (100, math.inf))
WINDOW_S = 4
#: In µV² or µV. It is added before logarithms and ratios, so that a flat epoch is no extreme outlier in its night.
FLOOR = 1e-2


def _entropy(probabilities: Tensor) -> Tensor:
    """Returns the Shannon entropy, in nats, of the probabilities along the last axis."""
    return torch.special.entr(probabilities).sum(-1)


def spectral_features(signal: Tensor, rate_hz: float, bands_hz: Sequence[tuple[float, float]]) -> list[Tensor]:
    """Returns frequency-domain features of a B × C × N signal, as a list of B × C tensors.

    They are the logarithms of each band's power, of four ratios of bands and of the total power; each band's relative
    power; and the spectral entropy. `bands_hz` must begin with slow delta, fast delta, theta, alpha, sigma and beta.
    """
    window_size = round(WINDOW_S * rate_hz)
    power = welch(signal, window_size)
    hz = torch.fft.rfftfreq(window_size, 1 / rate_hz, device=signal.device)
    bands = [(power * ((hz >= low) & (hz < high))).sum(-1) + FLOOR for low, high in bands_hz]
    total = torch.stack(bands).sum(0)
    slow_delta, fast_delta, theta, alpha, sigma, beta = bands[:6]
    delta = slow_delta + fast_delta
    ratios = [delta / theta, delta / sigma, delta / beta, alpha / theta]
    relative_spectrum = power * ((hz >= bands_hz[0][0]) & (hz < bands_hz[-1][1])) / total[..., None]
    logarithms = [value.log() for value in (*bands, *ratios, total)]
    relative_bands = [band / total for band in bands]
    return [*logarithms, *relative_bands, _entropy(relative_spectrum)]


def _sign_change_rate(values: Tensor) -> Tensor:
    """Returns the share of steps along the last axis at which the values cross zero."""
    return (values > 0).diff().to(values.dtype).mean(-1)


def _permutation_entropy(signal: Tensor) -> Tensor:
    """Returns the entropy of the orderings of three consecutive samples along the last axis."""
    first = signal[..., :-2]
    second = signal[..., 1:-1]
    third = signal[..., 2:]
    # Each of the three comparisons is one bit of the ordering's number.
    orderings = (first < second).long() + 2 * (second < third).long() + 4 * (first < third).long()
    return _entropy(torch.stack([(orderings == number).to(signal.dtype).mean(-1) for number in range(8)], -1))


def temporal_features(signal: Tensor) -> list[Tensor]:
    """Returns time-domain features of a zero-mean B × C × N signal, as a list of B × C tensors.

    They are the standard deviation, interquartile range, Hjorth mobility and complexity, skewness and kurtosis, all on
    a logarithmic scale; the rates of zero crossings and of turning points; and the permutation entropy.
    """
    slope = signal.diff()
    std, slope_std, curvature_std = (values.std(-1) + FLOOR for values in (signal, slope, slope.diff()))
    standardised = signal / std[..., None]
    ordered = signal.sort(-1).values
    interquartile_range = ordered[..., 3 * signal.shape[-1] // 4] - ordered[..., signal.shape[-1] // 4] + FLOOR
    mobility = slope_std / std
    complexity = curvature_std / slope_std / mobility
    skewness = standardised.pow(3).mean(-1)
    kurtosis = standardised.pow(4).mean(-1)
    return [
        *(value.log() for value in (std, interquartile_range, mobility, complexity)),
        skewness.asinh(),
        kurtosis.clamp_min(1).log(),
        _sign_change_rate(signal),
        _sign_change_rate(slope),
        _permutation_entropy(signal),
    ]


class HandFeatures(Method):
    """Computes 27 spectral and temporal features of each channel, and two more for each band above 30 Hz.

    An EMG channel also gives its mean level, which is all that one holds that was stored as an envelope.
    """

    title = "Hand features"

    class Params(ProbeParams):
        probe_scaling: Annotated[
            Literal["none", "night"], Field(description="whether the features are standardised within each night")
        ] = "night"
        highest_hz: Annotated[
            float | None,
            Field(ge=30, description="the highest frequency used, in Hz; by default half the sampling rate"),
            Earlier(30, until=2),
        ] = None

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.highest_hz = min(params.highest_hz or math.inf, signal.rate_hz / 2)
        self.bands_hz = [*BANDS_HZ, *(band for band in FAST_BANDS_HZ if band[0] < self.highest_hz)]
        self.emg_channels = [index for index, is_emg in enumerate(signal.is_kind("emg")) if is_emg]

    def embed(self, signal: Tensor) -> Tensor:
        """Returns B × D features of B × C × N epochs in µV, band-passed from 0.4 Hz and without mains noise."""
        hz = torch.fft.rfftfreq(signal.shape[-1], 1 / self.signal.rate_hz, device=signal.device)
        spectrum = torch.fft.rfft(signal - signal.mean(-1, keepdim=True))
        in_band = (hz >= BANDS_HZ[0][0]) & (hz <= self.highest_hz) & clear_of_mains(hz)
        filtered = torch.fft.irfft(spectrum * in_band, signal.shape[-1])
        features = spectral_features(filtered, self.signal.rate_hz, self.bands_hz) + temporal_features(filtered)
        levels = [(signal[:, index].abs().mean(-1, keepdim=True) + FLOOR).log() for index in self.emg_channels]
        return torch.cat([torch.stack(features, -1).flatten(1), *levels], 1)
