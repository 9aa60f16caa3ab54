"""Augments epochs by leaving out channels, so that a network does not lean on any one."""

import torch
from torch import Tensor


def drop_channels(signal: Tensor, probability: float) -> Tensor:
    """Sets each channel of B × C × N epochs to zero with this probability, but always keeps one of each epoch."""
    draws = torch.rand(*signal.shape[:2], 1, device=signal.device)
    return signal.masked_fill((draws < probability) & (draws < draws.amax(1, keepdim=True)), 0)
