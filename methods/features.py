"""Baselines without a network."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from methods.base import Method
from methods.params import ProbeParams
from methods.signal import SignalSpec, clear_of_mains, welch, z_score

BANDS_HZ = ((0.5, 4.5), (4.5, 8.5), (8.5, 11.5), (11.5, 15.5), (15.5, 30.0))
WELCH_LENGTH = 256
COMPONENTS = 128
SPECTRUM_WINDOW_S = 4
#: Quarter octaves from 0.5 Hz on, rounded to 0.5 Hz. With narrower bands, a probe with few labels overfits.
SPECTRUM_EDGES_HZ = sorted({round(2 ** (quarters / 4)) / 2 for quarters in range(50)})
#: In µV². It keeps the logarithm of a flat epoch, or of a band that a filter has emptied, near the others.
SPECTRUM_FLOOR = 1e-4


class BandPower(Method):
    """Describes each channel by the mean of its relative Welch spectrum in five frequency bands.

    It needs no training, and every study has it as a control.
    """

    title = "Band power"
    Params = ProbeParams
    bands: Tensor

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        frequency = torch.fft.rfftfreq(WELCH_LENGTH, 1 / signal.rate_hz)
        in_band = torch.stack([(frequency >= low) & (frequency < high) for low, high in BANDS_HZ], 1).float()
        self.register_buffer("bands", in_band / in_band.sum(0).clamp_min(1), persistent=False)

    def embed(self, signal: Tensor) -> Tensor:
        """Returns the relative power in five bands for each channel of B × C × N epochs, as B × 5C."""
        power = welch(z_score(signal), WELCH_LENGTH)
        return (power / power.sum(-1, keepdim=True).clamp_min(1e-12) @ self.bands).flatten(1)


class LogSpectrum(Method):
    """Describes each channel by its log power in narrow bands up to the Nyquist frequency, without mains noise.

    It needs no training, and every study has it as a control.
    """

    title = "Log spectrum"
    Params = ProbeParams
    bands: Tensor

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.window = round(SPECTRUM_WINDOW_S * signal.rate_hz)
        hz = torch.fft.rfftfreq(self.window, 1 / signal.rate_hz)
        bands = [(hz >= low) & (hz < high) & clear_of_mains(hz) for low, high in pairwise(SPECTRUM_EDGES_HZ)]
        self.register_buffer("bands", torch.stack([band for band in bands if band.any()], 1).float(), persistent=False)

    def embed(self, signal: Tensor) -> Tensor:
        """Returns the log power in each band for each channel of B × C × N epochs in µV, as B × (C · bands)."""
        return (welch(signal, self.window) @ self.bands + SPECTRUM_FLOOR).log().flatten(1)


class PSD(Method):
    """Describes each z-scored channel by its FFT magnitude. The mirrored half, which adds nothing, is left out.

    It is a baseline with no network and no training.
    """

    title = "FFT magnitude"
    Params = ProbeParams

    def embed(self, signal: Tensor) -> Tensor:
        """Returns the one-sided FFT magnitudes of z-scored B × C × N epochs, without 0 Hz, as B × (C · N/2)."""
        return torch.fft.rfft(z_score(signal))[..., 1:].abs().flatten(1)


class PCA(Method):
    """Describes each z-scored, flattened epoch by its first 128 principal components.

    It is a linear baseline, with no network.
    """

    title = "PCA"
    Params = ProbeParams
    fit_epochs = 8192
    mean: Tensor
    components: Tensor

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.register_buffer("mean", torch.zeros(signal.channels * signal.samples))
        self.register_buffer("components", torch.zeros(len(self.mean), COMPONENTS))

    def fit(self, signal: Tensor) -> None:
        """Estimates the mean and the principal components from unlabelled B × C × N epochs."""
        flat = z_score(signal).flatten(1)
        self.mean = flat.mean(0)
        components = torch.pca_lowrank(flat, q=min(COMPONENTS + 16, *flat.shape), niter=4)[2][:, :COMPONENTS]
        self.components[:, : components.shape[1]] = components

    def embed(self, signal: Tensor) -> Tensor:
        """Projects z-scored B × C × N epochs onto the principal components, giving B × 128."""
        return (z_score(signal).flatten(1) - self.mean) @ self.components
