"""Holds the encoders' building blocks. 1-D layers are 2-D layers of height 1, which have channels-last kernels."""

import torch
from torch import Tensor, nn

from methods.encoders.norm import BatchNorm


class Dropout(nn.Dropout):
    """Dropout that is faster on a CPU, where Bernoulli draws are slow. On a GPU it is torch's own."""

    #: If set, it is torch's own on a CPU too, which `torch.compile` can trace.
    traceable = False

    def forward(self, x: Tensor) -> Tensor:
        """Zeroes each value with probability `p`, and scales the rest. One 64-bit random word decides four values."""
        if self.traceable:
            return super().forward(x)
        dense = x.is_contiguous() or x.is_contiguous(memory_format=torch.channels_last)
        if not (self.training and 0 < self.p < 1 and dense and x.device.type == "cpu"):
            return super().forward(x)
        words = torch.empty((x.numel() + 3) // 4, dtype=torch.int64).random_(-(2**63), None)
        keep = words.view(torch.int16) >= round(self.p * 65536) - 32768
        return x * keep.view(torch.uint8).to(x.dtype).mul_(1 / (1 - self.p)).as_strided(x.shape, x.stride())


class Residual(nn.Module):
    """A residual block: `after(main(x) + shortcut(x))`."""

    def __init__(self, main: list[nn.Module], shortcut: list[nn.Module], after: list[nn.Module]) -> None:
        super().__init__()
        self.main = nn.Sequential(*main)
        self.shortcut = nn.Sequential(*shortcut)
        self.after = nn.Sequential(*after)

    def forward(self, x: Tensor) -> Tensor:
        return self.after(self.main(x) + self.shortcut(x))


class TimeMean(nn.Module):
    """Averages an image of B × channels × height × time to B × channels."""

    def forward(self, x: Tensor) -> Tensor:
        return x.mean((2, 3))


class AlongTime(nn.Module):
    """Reshapes an image of B × channels × height × time to a sequence of B × time × features."""

    def forward(self, x: Tensor) -> Tensor:
        return x.flatten(1, 2).transpose(1, 2)


class Subsample(nn.Module):
    """Keeps every `stride`-th step of an image's last axis, which is time."""

    def __init__(self, stride: int) -> None:
        super().__init__()
        self.stride = stride

    def forward(self, x: Tensor) -> Tensor:
        return x[..., :: self.stride].contiguous(memory_format=torch.channels_last)


def conv_norm(inputs: int, outputs: int, kernel: int, stride: int = 1) -> list[nn.Module]:
    """Returns a convolution along time, padded and without bias, and its batch norm."""
    if kernel == 1 and stride > 1:  # oneDNN's strided 1 × 1 kernel crashes in backward on a few channels
        return [Subsample(stride), *conv_norm(inputs, outputs, 1)]
    conv = nn.Conv2d(inputs, outputs, (1, kernel), (1, stride), (0, kernel // 2), bias=False)
    return [conv, BatchNorm(outputs)]


def max_pool(kernel: int, stride: int, padding: int = 0) -> nn.Module:
    """Returns max pooling along time, for images of height 1."""
    return nn.MaxPool2d((1, kernel), (1, stride), (0, padding))


def relu() -> nn.Module:
    """Returns a ReLU that works in place."""
    return nn.ReLU(inplace=True)
