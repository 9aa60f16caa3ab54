"""Batch norm that stays fast on a CPU when there are few channels.

torch's channels-last kernel puts one pixel's channels in a vector register, and with six of them it runs
almost unvectorised. Laying several pixels side by side fills the register; their statistics are then merged.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

FEW_CHANNELS, PIXELS = 24, 16


def _wide(image: Tensor, pixels: int) -> Tensor:
    return image.permute(0, 2, 3, 1).reshape(-1, pixels * image.shape[1])


def _narrow(rows: Tensor, like: Tensor) -> Tensor:
    return rows.view(like.permute(0, 2, 3, 1).shape).permute(0, 3, 1, 2)


def _normalise(rows: Tensor, pixels: int, eps: float, *per_channel: Tensor) -> Tensor:
    """`per_channel` is the mean, variance, weight and bias."""
    mean, variance, weight, bias = (values.repeat(pixels) for values in per_channel)
    return F.batch_norm(rows, mean, variance, weight, bias, eps=eps)


class _Wide(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, weight: Tensor, bias: Tensor, mean: Tensor, variance: Tensor, eps: float
    ) -> Tensor:
        ctx.save_for_backward(rows, weight, mean, variance)
        ctx.eps = eps
        return _normalise(rows, rows.shape[1] // len(weight), eps, mean, variance, weight, bias)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        """Includes the paths through the batch's mean and variance."""
        rows, weight, mean, variance = ctx.saved_tensors
        pixels, inverse = rows.shape[1] // len(weight), (variance + ctx.eps).rsqrt()
        tiled = torch.stack([weight, mean, inverse]).repeat(1, pixels)
        _, *sums = torch.ops.aten.native_batch_norm_backward(
            upstream.contiguous(), rows, tiled[0], None, None, tiled[1], tiled[2], True, ctx.eps, [False, True, True]
        )
        for_weight, for_bias = (total.view(pixels, -1).sum(0) for total in sums)
        gain, share = weight * inverse, -1 / (len(rows) * pixels)
        for_rows = _normalise(rows, pixels, ctx.eps, mean, variance, share * gain * for_weight, share * gain * for_bias)
        return (for_rows.addcmul_(upstream, gain.repeat(pixels).to(rows.dtype)), for_weight, for_bias, None, None, None)


class BatchNorm(nn.BatchNorm2d):
    running_mean: Tensor
    running_var: Tensor
    num_batches_tracked: Tensor
    momentum: float

    def forward(self, image: Tensor) -> Tensor:
        if torch.compiler.is_exporting():
            return super().forward(image)
        count = image.numel() // self.num_features
        pixels = math.gcd(count, PIXELS)
        suits = image.device.type == "cpu" and image.is_contiguous(memory_format=torch.channels_last)
        if not suits or self.num_features > FEW_CHANNELS or self.num_features % 16 == 0 or count <= PIXELS:
            return super().forward(image)
        rows = _wide(image, pixels)
        if not self.training:
            fixed = (self.running_mean, self.running_var, self.weight, self.bias)
            return _narrow(_normalise(rows, pixels, self.eps, *fixed), image)
        with torch.no_grad():
            # Running statistics in float32 make torch return the batch's in float32 too.
            spare = self.running_mean.repeat(2, pixels)
            means, variances = (s.view(pixels, -1) for s in torch.batch_norm_update_stats(rows, spare[0], spare[1], 0))
            mean, variance = means.mean(0), variances.mean(0) + means.var(0, correction=0)
            self.running_mean.lerp_(mean, self.momentum)
            self.running_var.lerp_(variance * count / (count - 1), self.momentum)
            self.num_batches_tracked += 1
        return _narrow(_Wide.apply(rows, self.weight, self.bias, mean, variance, self.eps), image)
