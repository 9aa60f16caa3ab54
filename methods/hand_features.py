"""The kind of features that YASA (Vallat and Walker 2021) and sleep-linear (Van Der Donckt et al. 2023) stage with."""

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
#: In µV² or µV. It keeps a flat epoch from stretching its night's scale.
FLOOR = 1e-2


def _entropy(shares: Tensor) -> Tensor:
    return torch.special.entr(shares).sum(-1)


def spectral(signal: Tensor, rate_hz: float, bands_hz: Sequence[tuple[float, float]]) -> list[Tensor]:
    """Absolute and relative bands, four ratios of bands, total power and spectral entropy."""
    size = round(WINDOW_S * rate_hz)
    power, hz = welch(signal, size), torch.fft.rfftfreq(size, 1 / rate_hz, device=signal.device)
    bands = [(power * ((hz >= low) & (hz < high))).sum(-1) + FLOOR for low, high in bands_hz]
    total, delta = torch.stack(bands).sum(0), bands[0] + bands[1]
    ratios = [delta / bands[2], delta / bands[4], delta / bands[5], bands[3] / bands[2]]
    shares = power * ((hz >= bands_hz[0][0]) & (hz < bands_hz[-1][1])) / total[..., None]
    return [*(value.log() for value in (*bands, *ratios, total)), *(band / total for band in bands), _entropy(shares)]


def temporal(signal: Tensor) -> list[Tensor]:
    """Spread, skewness and kurtosis; Hjorth's mobility and complexity; crossings, turns and permutation entropy."""
    slope = signal.diff()
    spread, slope_spread, bend_spread = (values.std(-1) + FLOOR for values in (signal, slope, slope.diff()))
    unit, ordered = signal / spread[..., None], signal.sort(-1).values
    quartiles = ordered[..., 3 * signal.shape[-1] // 4] - ordered[..., signal.shape[-1] // 4] + FLOOR
    mobility = slope_spread / spread
    a, b, c = signal[..., :-2], signal[..., 1:-1], signal[..., 2:]
    patterns = (a < b) + 2 * (b < c) + 4 * (a < c)
    return [
        *(value.log() for value in (spread, quartiles, mobility, bend_spread / slope_spread / mobility)),
        unit.pow(3).mean(-1).asinh(),
        unit.pow(4).mean(-1).clamp_min(1).log(),
        *((values > 0).diff().to(signal.dtype).mean(-1) for values in (signal, slope)),
        _entropy(torch.stack([(patterns == kind).to(signal.dtype).mean(-1) for kind in range(8)], -1)),
    ]


class HandFeatures(Method):
    """27 features of each channel, and two more for each fast band. It is band-passed from 0.4 Hz, without mains."""

    title = "Hand features"

    class Params(ProbeParams):
        probe_scaling: Annotated[Literal["none", "night"], Field(description="standardise within each night")] = "night"
        highest_hz: Annotated[
            float | None, Field(ge=30, description="upper edge of the band; unset, half the rate"), Earlier(30, until=2)
        ] = None

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.highest_hz = min(params.highest_hz or math.inf, signal.rate_hz / 2)
        self.bands_hz = [*BANDS_HZ, *(band for band in FAST_BANDS_HZ if band[0] < self.highest_hz)]

    def embed(self, signal: Tensor) -> Tensor:
        hz = torch.fft.rfftfreq(signal.shape[-1], 1 / self.signal.rate_hz, device=signal.device)
        spectrum = torch.fft.rfft(signal - signal.mean(-1, keepdim=True))
        in_band = (hz >= BANDS_HZ[0][0]) & (hz <= self.highest_hz) & clear_of_mains(hz)
        passed = torch.fft.irfft(spectrum * in_band, signal.shape[-1])
        return torch.stack([*spectral(passed, self.signal.rate_hz, self.bands_hz), *temporal(passed)], -1).flatten(1)
