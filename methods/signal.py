"""Describes the data that networks are given, and holds the signal processing that several methods share."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

EPOCH_S = 30
N_STAGES = 5
#: Recordings do not say which of these their mains had, so features leave out both, with their harmonics.
MAINS_HZ = (50, 60)
MAINS_MARGIN_HZ = 2


@dataclass(frozen=True)
class SignalSpec:
    """Describes the signal that a network is built for. Only the first two attributes need be given.

    Attributes:
        channels: The number of channels.
        rate_hz: The sampling rate.
        names: Each channel's name.
        kinds: What each channel records: `eeg`, `eog`, `emg`, `ecg` or `other`. Without them, all count as EEG.
        mirrored: For each channel, the index of its counterpart on the other side of the head, or else its own.
    """

    channels: int
    rate_hz: float
    names: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ()
    mirrored: tuple[int, ...] = ()

    def is_kind(self, kind: str) -> list[bool]:
        """Returns, for each channel, whether it records this kind of signal."""
        return [own == kind for own in self.kinds or ("eeg",) * self.channels]

    @property
    def swaps(self) -> tuple[int, ...]:
        """The channels with left and right exchanged. If sides are not known, neighbours swap, as in F3, F4, C3, C4."""
        return self.mirrored or tuple(min(channel ^ 1, self.channels - 1) for channel in range(self.channels))

    @property
    def samples(self) -> int:
        """The number of samples in one channel of a 30 s epoch."""
        return round(self.rate_hz * EPOCH_S)


@dataclass(frozen=True)
class Batch:
    """Holds one training batch.

    Attributes:
        signal: B × C × N (epochs × channels × samples) in µV, or B × k × C × N if an example has k epochs.
        target: What the sampler drew for each of the B examples. It holds sleep stages only for `Labelled`.
    """

    signal: Tensor
    target: Tensor


def z_score(signal: Tensor) -> Tensor:
    """Scales each epoch and channel to a mean of 0 and a standard deviation of 1. A flat one becomes zeros."""
    centred = signal - signal.mean(-1, keepdim=True)
    return centred / centred.square().mean(-1, keepdim=True).sqrt().clamp_min(1e-2)


def spectrum_parts(frames: Tensor) -> Tensor:
    """Returns the one-sided Fourier transform of the last axis, with a new last axis for real and imaginary parts."""
    if not torch.compiler.is_exporting():
        return torch.view_as_real(torch.fft.rfft(frames))
    # For export it is a matrix product, which every runtime supports.
    # Rounding makes the sines of multiples of π exactly zero.
    size = frames.shape[-1]
    angle = np.outer(np.arange(size), np.arange(size // 2 + 1)) % size * (-2 * np.pi / size)
    basis = np.stack([np.cos(angle), np.sin(angle)], -1).round(12).reshape(size, -1)
    return (frames @ torch.tensor(basis, dtype=frames.dtype)).unflatten(-1, (-1, 2))


def welch(signal: Tensor, size: int) -> Tensor:
    """Returns Welch's one-sided power spectrum of the last axis, from half-overlapping Hann windows of `size` samples.

    Each of the `size` // 2 + 1 bins holds its share of the signal's mean square, not a density.
    """
    frames = signal.unfold(-1, size, size // 2)
    window = torch.hann_window(size, device=signal.device)
    spectra = torch.fft.rfft((frames - frames.mean(-1, keepdim=True)) * window)
    power = torch.view_as_real(spectra).square().sum(-1).mean(-2) / (size * window.square().sum())
    power[..., 1 : (size + 1) // 2] *= 2
    return power


def clear_of_mains(hz: Tensor) -> Tensor:
    """Returns, for each frequency, whether it lies more than 2 Hz from every multiple of 50 and 60 Hz."""
    clear = torch.ones_like(hz, dtype=torch.bool)
    for mains in MAINS_HZ:
        nearest_harmonic = (hz / mains).round().clamp_min(1) * mains
        clear &= (hz - nearest_harmonic).abs() > MAINS_MARGIN_HZ
    return clear
