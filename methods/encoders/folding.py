"""An encoder's layers, rewritten for evaluation alone. They give the same, to float32's rounding, in less time."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.utils.fusion import fuse_conv_bn_eval

from methods.encoders.base import Encoder
from methods.encoders.layers import Residual
from methods.encoders.own import OwnEncoder
from methods.encoders.stft import Block


class _Elu(nn.Module):
    """torch's own calls expm1, which on a CPU takes longer than these four passes."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.maximum(x, x.clamp(max=0).exp_().sub_(1), out=x)


class _Pool(nn.Module):
    """Max pooling by 2 × 2 that does not also find each maximum's place."""

    def forward(self, x: Tensor) -> Tensor:
        x = torch.maximum(x[:, :, :-1:2], x[:, :, 1::2])
        return torch.maximum(x[..., :-1:2], x[..., 1::2])


def _half(conv: nn.Conv2d, index: int) -> nn.Conv2d:
    half = copy.deepcopy(conv)
    half.weight, half.bias = (nn.Parameter(part.chunk(2)[index]) for part in conv.parameters())
    return half


def _fold(module: nn.Module) -> nn.Module:
    for name, child in module.named_children():
        setattr(module, name, _fold(child))
    if isinstance(module, Block):
        [entry] = module.entry
        assert isinstance(entry, nn.Conv2d)
        return Residual([_half(entry, 0), module.main], [_half(entry, 1)], [module.after])
    if isinstance(module, nn.ELU) and module.alpha == 1:
        return _Elu()
    if isinstance(module, nn.MaxPool2d) and module.kernel_size == module.stride == (2, 2) and not module.padding:
        return _Pool()
    if type(module) is not nn.Sequential:
        return module
    layers: list[nn.Module] = []
    for layer in module:
        if isinstance(layer, _BatchNorm) and layers and type(conv := layers[-1]) is nn.Conv2d:
            layers[-1] = fuse_conv_bn_eval(conv, layer).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        else:
            layers.append(layer)
    return nn.Sequential(*layers)


@contextmanager
def folded(network: nn.Module) -> Iterator[None]:
    """Within this, the network's built-in encoders can only be evaluated, and without gradients."""
    plain = {
        one: one.layers
        for one in network.eval().modules()
        if isinstance(one, Encoder) and not isinstance(one, OwnEncoder)
    }
    try:
        with torch.no_grad():
            for encoder, layers in plain.items():
                encoder.layers = nn.Sequential(_fold(copy.deepcopy(layers))).eval()
            yield
    finally:
        for encoder, layers in plain.items():
            encoder.layers = layers
