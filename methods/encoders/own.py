"""A user's network, from `build(channels, samples, rate_hz)`, as an encoder."""

import importlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from methods.encoders.base import Encoder
from methods.signal import SignalSpec


def find_builder(name: str) -> Callable[..., Any]:
    """Raises ValueError if `module:function` is not there."""
    module, _, attribute = name.partition(":")
    try:
        found = getattr(importlib.import_module(module), attribute)
    except Exception as error:  # a user's module can fail in any way
        raise ValueError(
            f"cannot be loaded ({type(error).__name__}: {error}). The module must be importable from the current folder"
        ) from error
    if not callable(found):
        raise ValueError("must be a function build(channels, samples, rate_hz) that returns a torch.nn.Module")
    return found


@torch.no_grad()
def _width(network: nn.Module, signal: SignalSpec) -> int:
    """It is tried on two sizes of batch, in evaluation mode, which changes nothing in it but lazy layers."""
    epochs = 30 * torch.randn(3, signal.channels, signal.samples, generator=torch.Generator().manual_seed(0))
    found = []
    for count in (3, 1):
        given = f"epochs of shape {tuple(epochs[:count].shape)}"
        try:
            out = network(epochs[:count].clone())
        except Exception as error:
            raise ValueError(f"fails on {given}, with {type(error).__name__}: {error}") from error
        if not (isinstance(out, Tensor) and out.dim() == 2 and len(out) == count and out.is_floating_point()):
            gave = f"shape {tuple(out.shape)} in {out.dtype}" if isinstance(out, Tensor) else f"a {type(out).__name__}"
            raise ValueError(f"gives {gave} for {given}, and must give a vector for each: ({count}, width)")
        if out.dtype != torch.float32 or not out.isfinite().all():
            gave = "NaN or infinity" if out.dtype == torch.float32 else str(out.dtype)
            raise ValueError(f"gives {gave} for noise of 30 µV, and must give finite numbers in torch.float32")
        found.append(out)
    if found[0].shape[1] != found[1].shape[1] or (found[0][0] - found[1][0]).norm() > 1e-2 * found[0][0].norm():
        raise ValueError(
            "gives an epoch another vector in another batch. In evaluation mode it must draw nothing at random and "
            "mix no epochs; the batch is the first axis"
        )
    return found[0].shape[1]


class OwnEncoder(Encoder):
    def __init__(self, name: str, signal: SignalSpec) -> None:
        super().__init__()
        try:
            network = find_builder(name)(signal.channels, signal.samples, signal.rate_hz)
            if not isinstance(network, nn.Module):
                raise ValueError(f"returns a {type(network).__name__}, not a torch.nn.Module")
            self.dim = _width(network.eval(), signal)
        except Exception as error:
            cause = error if isinstance(error, ValueError) else f"fails with {type(error).__name__}: {error}"
            raise ValueError(f"encoder={name} {str(cause).splitlines()[0].rstrip('.')}") from error
        self.layers = nn.Sequential(network).train()

    def learns(self, signal: SignalSpec) -> bool:
        """Whether a gradient reaches any of its weights. Call it in evaluation mode."""
        weights = [one for one in self.parameters() if one.requires_grad]
        with torch.enable_grad():
            return bool(weights and self(weights[0].new_ones(1, signal.channels, signal.samples)).requires_grad)

    def prepare(self, signal: Tensor) -> Tensor:
        return signal.clone()  # it may work in place, and the batch may be used twice
