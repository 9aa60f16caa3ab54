"""Wraps a user's network, made by their function `build(channels, samples, rate_hz)`, as an encoder."""

import importlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from methods.encoders.base import Encoder
from methods.signal import SignalSpec


def find_builder(name: str) -> Callable[..., Any]:
    """Imports and returns the user's function `module:function`. Raises ValueError if there is no such function."""
    module, _, attribute = name.partition(":")
    try:
        builder = getattr(importlib.import_module(module), attribute)
    except Exception as error:  # a user's module can fail in any way
        raise ValueError(
            f"cannot be loaded ({type(error).__name__}: {error}). The module must be importable from the current folder"
        ) from error
    if not callable(builder):
        raise ValueError("must be a function build(channels, samples, rate_hz) that returns a torch.nn.Module")
    return builder


def _embed_and_check(network: nn.Module, epochs: Tensor) -> Tensor:
    """Runs a user's network on B × C × N epochs, and raises ValueError unless it gives finite float32 of B × D."""
    input_text = f"epochs of shape {tuple(epochs.shape)}"
    try:
        output = network(epochs.clone())
    except Exception as error:
        raise ValueError(f"fails on {input_text}, with {type(error).__name__}: {error}") from error
    is_tensor = isinstance(output, Tensor)
    if not (is_tensor and output.dim() == 2 and len(output) == len(epochs) and output.is_floating_point()):
        output_text = f"shape {tuple(output.shape)} in {output.dtype}" if is_tensor else f"a {type(output).__name__}"
        raise ValueError(
            f"gives {output_text} for {input_text}, and must give a vector for each: ({len(epochs)}, width)"
        )
    if output.dtype != torch.float32 or not output.isfinite().all():
        output_text = "NaN or infinity" if output.dtype == torch.float32 else str(output.dtype)
        raise ValueError(f"gives {output_text} for noise of 30 µV, and must give finite numbers in torch.float32")
    return output


@torch.no_grad()
def _measure_embedding_size(network: nn.Module, signal: SignalSpec) -> int:
    """Returns the size of the embeddings that a user's network gives, by running it on noise in two batch sizes.

    The network must be in evaluation mode, so that this changes nothing in it except to initialise lazy layers.

    Raises:
        ValueError: If its output is not a finite float32 vector per epoch, or depends on the rest of the batch.
    """
    epochs = 30 * torch.randn(3, signal.channels, signal.samples, generator=torch.Generator().manual_seed(0))
    in_batch = _embed_and_check(network, epochs)[0]
    alone = _embed_and_check(network, epochs[:1])[0]
    if len(in_batch) != len(alone) or (in_batch - alone).norm() > 1e-2 * in_batch.norm():
        raise ValueError(
            "gives an epoch another vector in another batch. In evaluation mode it must draw nothing at random and "
            "mix no epochs; the batch is the first axis"
        )
    return len(in_batch)


class OwnEncoder(Encoder):
    """Wraps a user's network as an encoder, after checking it on noise.

    Args:
        name: The `module:function` that builds the network from `channels`, `samples` and `rate_hz`.
        signal: The channel count and sampling rate of the input, B × C × N (epochs × channels × samples) in µV.

    Returns:
        When called, the network's B × `dim` embeddings.

    Raises:
        ValueError: If the network cannot be built, or does not give one finite float32 vector for each epoch.
    """

    def __init__(self, name: str, signal: SignalSpec) -> None:
        super().__init__()
        try:
            network = find_builder(name)(signal.channels, signal.samples, signal.rate_hz)
            if not isinstance(network, nn.Module):
                raise ValueError(f"returns a {type(network).__name__}, not a torch.nn.Module")
            self.dim = _measure_embedding_size(network.eval(), signal)
        except Exception as error:
            cause = error if isinstance(error, ValueError) else f"fails with {type(error).__name__}: {error}"
            raise ValueError(f"encoder={name} {str(cause).splitlines()[0].rstrip('.')}") from error
        self.layers = nn.Sequential(network).train()

    def learns(self, signal: SignalSpec) -> bool:
        """Returns whether a gradient reaches any of the network's weights. Call it in evaluation mode."""
        weights = [weight for weight in self.parameters() if weight.requires_grad]
        with torch.enable_grad():
            return bool(weights and self(weights[0].new_ones(1, signal.channels, signal.samples)).requires_grad)

    def prepare(self, signal: Tensor) -> Tensor:
        """Returns a copy of the epochs, because the user's network may work in place and a batch may be used twice."""
        return signal.clone()
