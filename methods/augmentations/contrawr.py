"""ContraWR's augmentation: each epoch gets exactly one of four transforms."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from methods.augmentations.channels import drop_channels
from methods.augmentations.noise import high_noise, low_noise, peak_to_peak
from methods.signal import SignalSpec

TRANSFORMS = ("bandpass", "noise", "shift", "flip")


class Strength(NamedTuple):
    """Holds the augmentation settings that ContraWR's authors use for one cohort.

    Attributes:
        bands_hz: The two pass bands of `bandpass`.
        clip_uv: The amplitude at which filtered or noisy signals are clipped.
        noise: The amplitude of added noise, as a share of the signal's peak-to-peak range.
    """

    bands_hz: tuple[tuple[float, float], tuple[float, float]]
    clip_uv: float
    noise: float


STRENGTHS = {
    "sleep-edf": Strength(((1, 5), (30, 49)), 250, 0.05),
    "shhs": Strength(((1, 3), (30, 60)), 125, 0.05),
    "mgh": Strength(((0.001, 30), (10, 50)), 50, 0.01),
}


def usable_transforms(signal: SignalSpec) -> tuple[str, ...]:
    """Returns the names of the transforms that suit the signal. `flip` needs a left and a right, `bandpass` EEG."""
    suits = {"flip": signal.swaps != tuple(range(signal.channels)), "bandpass": any(signal.is_kind("eeg"))}
    return tuple(name for name in TRANSFORMS if suits.get(name, True))


def impulse_response(low_hz: float, high_hz: float, signal: SignalSpec) -> Tensor:
    """Returns the impulse response of a first-order Butterworth band-pass filter, as long as one epoch.

    The band's edges are lowered if necessary, to keep them below the Nyquist frequency.
    """
    # The coefficients follow from the bilinear transform, with the edges pre-warped.
    low = math.tan(math.pi * min(low_hz / signal.rate_hz, 0.3))
    high = math.tan(math.pi * min(high_hz / signal.rate_hz, 0.49))
    bandwidth = high - low
    centre_squared = low * high
    numerator = {0: bandwidth, 2: -bandwidth}  # by delay
    response = [0.0, 0.0]
    for t in range(signal.samples):
        feedback = 2 * (centre_squared - 1) * response[-1] + (1 - bandwidth + centre_squared) * response[-2]
        response.append((numerator.get(t, 0.0) - feedback) / (1 + bandwidth + centre_squared))
    return torch.tensor(response[2:], dtype=torch.float64)


def _random_channel_mask(signal: Tensor, probability: float = 0.5) -> Tensor:
    """Returns a B × C × 1 boolean mask that is True with this probability for each channel of each epoch."""
    return torch.rand(*signal.shape[:2], 1, device=signal.device) < probability


class OneOfFour(nn.Module):
    """Gives each epoch one random transform: a band-pass, noise, a time shift or a channel swap (Yang et al. 2023).

    The authors chose their bands and levels for EEG. So other channels are neither filtered nor clipped, which would
    remove the eyes' slow movements or the chin's tone.

    Args:
        signal: The channel count and sampling rate.
        enabled: The transforms to draw from, joined by `+`.
        strength: The cohort whose settings to use, as a key of `STRENGTHS`.
        dropout: The chance that a channel is then set to zero.

    Raises:
        ValueError: If none of the enabled transforms suits the signal.
    """

    responses: Tensor
    swapped: Tensor
    is_eeg: Tensor
    #: If set, every transform is computed for every epoch, so that no shape depends on a draw.
    traceable = False

    def __init__(
        self, signal: SignalSpec, enabled: str = "+".join(TRANSFORMS), strength: str = "sleep-edf", dropout: float = 0
    ):
        super().__init__()
        self.dropout = dropout
        self.enabled = [name for name in enabled.split("+") if name in usable_transforms(signal)]
        if enabled != "none" and not self.enabled:
            lacks = "has only one" if signal.channels == 1 else "has no left and right of one kind"
            reason = (
                f"swaps channels, and the data {lacks}" if enabled == "flip" else "needs EEG, and the data has none"
            )
            raise ValueError(f"augmentations={enabled} {reason}")
        self.strength = STRENGTHS[strength]
        impulses = torch.stack([impulse_response(*band, signal) for band in self.strength.bands_hz])
        responses = torch.fft.rfft(impulses, 2 * signal.samples)
        self.register_buffer("responses", torch.view_as_real(responses).float(), persistent=False)
        self.register_buffer("swapped", torch.tensor(signal.swaps), persistent=False)
        self.register_buffer("is_eeg", torch.tensor(signal.is_kind("eeg"))[:, None], persistent=False)

    def forward(self, signal: Tensor) -> Tensor:
        """Returns an augmented view of B × C × N epochs."""
        view = self._transform(signal)
        return self.channel_dropout(view) if self.dropout else view

    def channel_dropout(self, signal: Tensor) -> Tensor:
        """Sets some channels of each epoch to zero."""
        return drop_channels(signal, self.dropout)

    def _transform(self, signal: Tensor) -> Tensor:
        """Applies one randomly chosen transform to each epoch."""
        if not self.enabled:
            return signal
        if self.traceable:
            choice = torch.randint(len(self.enabled), (len(signal), 1, 1), device=signal.device)
            view = signal
            for index, name in enumerate(self.enabled):
                view = torch.where(choice == index, getattr(self, name)(signal), view)
            return view
        view = torch.empty_like(signal)
        # Drawn on the CPU, so that the number of epochs for each transform is known without waiting for the GPU.
        choice = torch.randint(len(self.enabled), (len(signal),), device="cpu")
        for index, name in enumerate(self.enabled):
            rows = (choice == index).nonzero()[:, 0].to(signal.device, non_blocking=True)
            if len(rows):
                view.index_copy_(0, rows, getattr(self, name)(signal.index_select(0, rows)))
        return view

    def _clip(self, signal: Tensor) -> Tensor:
        """Limits the signal's amplitude to the cohort's clipping level."""
        return signal.clamp(-self.strength.clip_uv, self.strength.clip_uv)

    def bandpass(self, signal: Tensor) -> Tensor:
        """Replaces each EEG channel, at random, by its low band, its high band or their sum, or leaves it as it is."""
        samples = signal.shape[-1]
        spectrum = torch.fft.rfft(signal, 2 * samples)
        low, high = (
            self._clip(torch.fft.irfft(spectrum * response)[..., :samples])
            for response in torch.view_as_complex(self.responses)
        )
        use_low = _random_channel_mask(signal)
        use_high = _random_channel_mask(signal)
        return torch.where((use_low | use_high) & self.is_eeg, low * use_low + high * use_high, signal)

    def noise(self, signal: Tensor) -> Tensor:
        """Adds high-frequency noise, low-frequency noise, both or neither to half of the channels, and clips EEG."""
        range_uv = peak_to_peak(signal)
        amplitude = self.strength.noise * torch.where(self.is_eeg, range_uv + 100, range_uv)
        high = high_noise(signal) * (amplitude * _random_channel_mask(signal))
        low = low_noise(signal) * (amplitude * _random_channel_mask(signal))
        noisy = signal + (high + low)
        return torch.where(_random_channel_mask(signal), torch.where(self.is_eeg, self._clip(noisy), noisy), signal)

    def shift(self, signal: Tensor) -> Tensor:
        """Shifts each epoch circularly in time by a random delay, which is the same for all of its channels."""
        count, _, samples = signal.shape
        delay = torch.randint(1, samples - 1, (count,), device=signal.device)
        rotations = torch.cat([signal, signal], -1).unfold(-1, samples, 1)
        return rotations[torch.arange(count, device=signal.device), :, samples - delay]

    def flip(self, signal: Tensor) -> Tensor:
        """Swaps each channel with its counterpart on the other side of the head."""
        return signal.index_select(1, self.swapped)
