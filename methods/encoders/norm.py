"""Defines a batch norm that stays fast on a CPU when there are few channels.

torch's channels-last kernel puts one pixel's channels in a vector register, and with six of them it runs
almost unvectorised. Laying several pixels side by side fills the register; their statistics are then merged.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

MAX_CHANNELS = 24
PIXELS_PER_ROW = 16


def _to_rows(image: Tensor, pixels: int) -> Tensor:
    """Views a channels-last image as a matrix in which each row holds the channels of so many pixels."""
    return image.permute(0, 2, 3, 1).reshape(-1, pixels * image.shape[1])


def _to_image(rows: Tensor, like: Tensor) -> Tensor:
    """Views a matrix from `_to_rows` as a channels-last image of the same shape as `like`."""
    return rows.view(like.permute(0, 2, 3, 1).shape).permute(0, 3, 1, 2)


def _normalise(rows: Tensor, pixels: int, eps: float, *per_channel: Tensor) -> Tensor:
    """Applies batch norm to rows of so many pixels each. `per_channel` is the mean, variance, weight and bias."""
    mean, variance, weight, bias = (values.repeat(pixels) for values in per_channel)
    return F.batch_norm(rows, mean, variance, weight, bias, eps=eps)


class _RowBatchNorm(torch.autograd.Function):
    """Batch norm in training mode, on rows of several pixels each, given the batch's mean and variance."""

    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, weight: Tensor, bias: Tensor, mean: Tensor, variance: Tensor, eps: float
    ) -> Tensor:
        """Normalises the rows by the given mean and variance, and saves what `backward` needs."""
        ctx.save_for_backward(rows, weight, mean, variance)
        ctx.eps = eps
        return _normalise(rows, rows.shape[1] // len(weight), eps, mean, variance, weight, bias)

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        """Returns the gradients of the rows, weight and bias, with the paths through the batch's mean and variance."""
        rows, weight, mean, variance = ctx.saved_tensors
        pixels = rows.shape[1] // len(weight)
        inverse_std = (variance + ctx.eps).rsqrt()
        tiled = torch.stack([weight, mean, inverse_std]).repeat(1, pixels)
        _, *sums = torch.ops.aten.native_batch_norm_backward(
            grad_output.contiguous(), rows, tiled[0], None, None, tiled[1], tiled[2], True, ctx.eps, [False, True, True]
        )
        grad_weight, grad_bias = (total.view(pixels, -1).sum(0) for total in sums)
        gain = weight * inverse_std
        factor = -1 / (len(rows) * pixels) * gain
        # The paths through the mean and the variance are an affine map of the normalised rows.
        grad_rows = _normalise(rows, pixels, ctx.eps, mean, variance, factor * grad_weight, factor * grad_bias)
        grad_rows.addcmul_(grad_output, gain.repeat(pixels).to(rows.dtype))
        return grad_rows, grad_weight, grad_bias, None, None, None


class BatchNorm(nn.BatchNorm2d):
    """`nn.BatchNorm2d`, made faster on a CPU for channels-last images with few channels. On a GPU it is torch's own."""

    running_mean: Tensor
    running_var: Tensor
    num_batches_tracked: Tensor
    momentum: float

    def forward(self, image: Tensor) -> Tensor:
        """Normalises an image of B × channels × height × width, as `nn.BatchNorm2d` does."""
        if torch.compiler.is_compiling():
            return super().forward(image)
        count = image.numel() // self.num_features
        is_cpu_channels_last = image.device.type == "cpu" and image.is_contiguous(memory_format=torch.channels_last)
        torch_is_slow = self.num_features <= MAX_CHANNELS and self.num_features % 16 != 0
        if not (is_cpu_channels_last and torch_is_slow and count > PIXELS_PER_ROW):
            return super().forward(image)
        pixels = math.gcd(count, PIXELS_PER_ROW)
        rows = _to_rows(image, pixels)
        if not self.training:
            per_channel = (self.running_mean, self.running_var, self.weight, self.bias)
            return _to_image(_normalise(rows, pixels, self.eps, *per_channel), image)
        with torch.no_grad():
            # Running statistics in float32 make torch return the batch's in float32 too.
            unused = self.running_mean.repeat(2, pixels)
            by_column = torch.batch_norm_update_stats(rows, unused[0], unused[1], 0)
            means, variances = (statistic.view(pixels, -1) for statistic in by_column)
            mean = means.mean(0)
            variance = variances.mean(0) + means.var(0, correction=0)
            self.running_mean.lerp_(mean, self.momentum)
            self.running_var.lerp_(variance * count / (count - 1), self.momentum)
            self.num_batches_tracked += 1
        return _to_image(_RowBatchNorm.apply(rows, self.weight, self.bias, mean, variance, self.eps), image)
