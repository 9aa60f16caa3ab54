"""Networks as users write them."""

import torch
from torch import nn


class Plain(nn.Module):
    def __init__(self, channels):
        super().__init__()
        self.body = nn.Sequential(nn.Conv1d(channels, 6, 25, 12), nn.BatchNorm1d(6), nn.ELU(inplace=True))
        self.out, self.classifier = nn.LazyLinear(11), nn.Linear(11, 5)

    def forward(self, signal):
        signal /= 30
        return self.out(self.body(signal).square().mean(-1))


class _Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


def build(channels, samples, rate_hz):
    return Plain(channels)


def unpooled(channels, samples, rate_hz):
    return nn.Conv1d(channels, 4, 5)


def for_one_channel(channels, samples, rate_hz):
    return nn.Sequential(nn.Conv1d(1, 4, 5), nn.Flatten())


def mixes_epochs(channels, samples, rate_hz):
    return _Function(lambda signal: signal.flatten(1).flip(0))


def gives_a_pair(channels, samples, rate_hz):
    return _Function(lambda signal: (signal.flatten(1), None))


def gives_a_tensor(channels, samples, rate_hz):
    return torch.zeros(1)


def takes_nothing():
    return nn.Flatten()


def in_float64(channels, samples, rate_hz):
    return _Function(lambda signal: signal.flatten(1).double())


def not_finite(channels, samples, rate_hz):
    return _Function(lambda signal: signal.flatten(1).log())


def detached(channels, samples, rate_hz):
    return nn.Sequential(Plain(channels), _Function(torch.detach))
