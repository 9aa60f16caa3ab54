"""Rewrites an encoder's layers for faster evaluation on a CPU. They give the same, to float32's rounding."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.utils.fusion import fuse_conv_bn_eval

from methods.encoders.base import Encoder
from methods.encoders.layers import Residual
from methods.encoders.own import OwnEncoder
from methods.encoders.stft import Block


def _half_of_outputs(conv: nn.Conv2d, index: int) -> nn.Conv2d:
    """Returns a convolution that computes only the first (0) or the second (1) half of this one's output channels."""
    half = copy.deepcopy(conv)
    half.weight, half.bias = (nn.Parameter(parameter.chunk(2)[index]) for parameter in conv.parameters())
    return half


def _fold(module: nn.Module) -> nn.Module:
    """Returns a module with each batch norm merged into the convolution before it."""
    for name, child in module.named_children():
        setattr(module, name, _fold(child))
    if isinstance(module, Block):  # two convolutions are faster than one whose output must be split
        [entry] = module.entry
        assert isinstance(entry, nn.Conv2d)
        return Residual([_half_of_outputs(entry, 0), module.main], [_half_of_outputs(entry, 1)], [module.after])
    if type(module) is not nn.Sequential:
        return module
    layers: list[nn.Module] = []
    for layer in module:
        previous = layers[-1] if layers else None
        if isinstance(layer, _BatchNorm) and type(previous) is nn.Conv2d:
            fused = fuse_conv_bn_eval(previous, layer)
            layers[-1] = fused.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        else:
            layers.append(layer)
    return nn.Sequential(*layers)


@contextmanager
def folded(network: nn.Module) -> Iterator[None]:
    """Puts a network in evaluation mode without gradients, and meanwhile folds its batch norms into its convolutions.

    That is done to built-in encoders on a CPU. Those on a GPU, and a user's own, keep torch's layers as they are.
    """
    original_layers = {
        module: module.layers
        for module in network.eval().modules()
        if isinstance(module, Encoder)
        and not isinstance(module, OwnEncoder)
        and all(parameter.device.type == "cpu" for parameter in module.parameters())
    }
    try:
        with torch.no_grad():
            for encoder, layers in original_layers.items():
                encoder.layers = nn.Sequential(_fold(copy.deepcopy(layers))).eval()
            yield
    finally:
        for encoder, layers in original_layers.items():
            encoder.layers = layers
