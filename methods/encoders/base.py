"""The part that all backbones share."""

import torch
from torch import Tensor, nn


class Encoder(nn.Module):
    """`prepare` runs in float32 and has no weights; `layers` may run in the lower precision `autocast`.

    Mixed precision ends here, so heads and losses always work in float32, and so does evaluation.
    """

    dim: int
    layers: nn.Sequential
    autocast: torch.dtype | None = None

    def prepare(self, signal: Tensor) -> Tensor:
        """B × C × N in µV to an image, B × planes × height × time."""
        return signal.unsqueeze(2)

    def _through(self, layers: nn.Module, signal: Tensor) -> Tensor:
        inputs = self.prepare(signal)
        if inputs.dim() == 4:
            inputs = inputs.contiguous(memory_format=torch.channels_last)
        if self.autocast is None or not self.training:
            return layers(inputs)
        with torch.autocast(signal.device.type, self.autocast):
            return layers(inputs).float()

    def forward(self, signal: Tensor) -> Tensor:
        return self._through(self.layers, signal)

    def sequence(self, signal: Tensor) -> Tensor:
        """B × T × `dim`: its vectors along time. An encoder that has none gives its one vector."""
        return self(signal)[:, None]


class SequenceEncoder(Encoder):
    """Its `layers` end in B × T × `dim`, and its embedding is their mean over time."""

    def sequence(self, signal: Tensor) -> Tensor:
        return self._through(self.layers, signal)

    def forward(self, signal: Tensor) -> Tensor:
        return self.sequence(signal).mean(1)


def scaled(channels: int, width: float) -> int:
    return max(2, round(channels * width))
