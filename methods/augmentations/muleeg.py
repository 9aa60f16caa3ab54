"""mulEEG's two families of augmentations: one view is jittered and masked, and the other reversed and scaled."""

from collections.abc import Callable

import torch
from torch import Tensor

from methods.augmentations.noise import high_noise, low_noise, peak_to_peak


def _uniform_per_epoch(signal: Tensor) -> Tensor:
    """Returns one uniform random number from 0 to 1 for each epoch of the batch, of shape B × 1 × 1."""
    return torch.rand(len(signal), 1, 1, device=signal.device)


def jitter(signal: Tensor) -> Tensor:
    """Adds high- and low-frequency noise, each of up to 5% of the channel's peak-to-peak range."""
    return signal + 0.05 * (peak_to_peak(signal) + 1e-4) * (high_noise(signal) + low_noise(signal))


def mask(signal: Tensor) -> Tensor:
    """Sets one random run of 50 to 199 samples to zero in each epoch."""
    samples = signal.shape[-1]
    length = torch.randint(50, 200, (len(signal), 1, 1), device=signal.device)
    start = (_uniform_per_epoch(signal) * (samples - length)).long()
    time = torch.arange(samples, device=signal.device)
    return signal.masked_fill((time >= start) & (time < start + length), 0)


def flip(signal: Tensor) -> Tensor:
    """Reverses time in half of the epochs."""
    return torch.where(_uniform_per_epoch(signal) < 0.5, signal.flip(-1), signal)


def scale(signal: Tensor) -> Tensor:
    """Multiplies each epoch by a random gain of 1.5 to 3.5, with noise on the gain of each sample."""
    noise_level = 0.05 * (3 + _uniform_per_epoch(signal))
    return signal * (1.5 + 2 * _uniform_per_epoch(signal) + noise_level * (2 * torch.randn_like(signal) - 1))


FAMILIES: tuple[dict[str, Callable[[Tensor], Tensor]], ...] = (
    {"jitter": jitter, "mask": mask},
    {"flip": flip, "scale": scale},
)
TRANSFORMS = tuple(name for family in FAMILIES for name in family)


def two_views(signal: Tensor, enabled: str) -> list[Tensor]:
    """Returns mulEEG's two augmented views of B × C × N epochs. `enabled` names the transforms, joined by `+`."""
    views = []
    for family in FAMILIES:
        view = signal
        for name, transform in family.items():
            if name in enabled.split("+"):
                view = transform(view)
        views.append(view)
    return views
