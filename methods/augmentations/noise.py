"""The two kinds of noise that ContraWR and mulEEG share, each of amplitude 1."""

import torch
from torch import Tensor
from torch.nn import functional as F


def high_noise(like: Tensor) -> Tensor:
    """Returns high-frequency noise in the shape of `like`: each sample is independent and uniform from −1 to 1."""
    return torch.empty_like(like).uniform_(-1, 1)


def low_noise(like: Tensor) -> Tensor:
    """Returns low-frequency noise in the shape of `like`: lines between random points about 100 samples apart."""
    samples = like.shape[-1]
    knots = like.new_empty(*like.shape[:-1], max(2, samples // 100)).uniform_(-1, 1)
    return F.interpolate(knots, size=samples, mode="linear", align_corners=True)


def peak_to_peak(signal: Tensor) -> Tensor:
    """Returns the maximum minus the minimum along the last axis, which is kept with size 1."""
    return signal.amax(-1, keepdim=True) - signal.amin(-1, keepdim=True)
