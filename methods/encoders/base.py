"""The base classes of all encoders."""

import torch
from torch import Tensor, nn


class Encoder(nn.Module):
    """Maps B × C × N epochs in µV to B × `dim` embeddings, by `prepare` and then `layers`.

    `prepare` runs in float32 and has no weights. Mixed precision is confined to `layers` during training, so heads,
    losses and evaluation always work in float32.

    Attributes:
        dim: The size of an embedding.
        layers: The network.
        autocast: The lower precision in which `layers` train, or None for float32.
    """

    dim: int
    layers: nn.Sequential
    autocast: torch.dtype | None = None

    def prepare(self, signal: Tensor) -> Tensor:
        """Converts B × C × N epochs in µV to an image, B × planes × height × time, which here is B × C × 1 × N."""
        return signal.unsqueeze(2)

    def _run_layers(self, layers: nn.Module, signal: Tensor) -> Tensor:
        """Preprocesses the epochs and runs `layers` on them, in training under autocast if that is set."""
        inputs = self.prepare(signal)
        if inputs.dim() == 4:
            inputs = inputs.contiguous(memory_format=torch.channels_last)
        if self.autocast is None or not self.training:
            return layers(inputs)
        with torch.autocast(signal.device.type, self.autocast):
            return layers(inputs).float()

    def forward(self, signal: Tensor) -> Tensor:
        """Embeds a batch of epochs.

        Args:
            signal: B × C × N (epochs × channels × samples), in µV.

        Returns:
            The embeddings, B × `dim`, in float32.
        """
        return self._run_layers(self.layers, signal)

    def sequence(self, signal: Tensor) -> Tensor:
        """Returns features over time, B × T × `dim`. An encoder without a time axis gives its embedding, as T = 1."""
        return self(signal)[:, None]


class SequenceEncoder(Encoder):
    """Serves as the base of encoders whose `layers` give B × T × `dim`. The embedding is the mean over time."""

    def sequence(self, signal: Tensor) -> Tensor:
        """Returns the features of B × C × N epochs at each time step, B × T × `dim`."""
        return self._run_layers(self.layers, signal)

    def forward(self, signal: Tensor) -> Tensor:
        """Returns the B × `dim` embeddings of B × C × N epochs: the mean of their features over time."""
        return self.sequence(signal).mean(1)


def scaled(channels: int, width: float) -> int:
    """Returns a layer's channel count multiplied by the factor `width`, rounded, and at least 2."""
    return max(2, round(channels * width))
