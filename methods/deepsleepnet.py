"""DeepSleepNet (Supratak et al. 2017), a supervised baseline. Here it trains in one phase, on short sequences."""

import math
from typing import Annotated, Any, ClassVar

import torch
from pydantic import Field
from torch import Tensor, nn

from methods.base import Method
from methods.encoders.base import Encoder, scaled
from methods.encoders.layers import Dropout, conv_norm, max_pool, relu
from methods.params import BatchSize, EncoderName, ShapesNetwork
from methods.signal import N_STAGES, SignalSpec
from methods.supervised import Supervised


class _Branches(nn.ModuleList):
    """Runs several networks side by side on the same input."""

    def forward(self, image: Tensor) -> Tensor:
        """Returns the outputs of all branches, concatenated along the feature axis."""
        return torch.cat([branch(image) for branch in self], 1)


class TwoScales(Encoder):
    """Encodes epochs with DeepSleepNet's two parallel CNNs (Supratak et al. 2017).

    Their first filters are half a second and four seconds long. The input is not normalised.

    Args:
        signal: The channel count and sampling rate of the input, B × C × N (epochs × channels × samples) in µV.
        width: The factor on the number of channels in each layer; 1 is the paper's size.

    Returns:
        When called, B × `dim` embeddings, where `dim` depends on the width and the sampling rate.
    """

    def __init__(self, signal: SignalSpec, width: float) -> None:
        super().__init__()
        first_channels = scaled(64, width)
        later_channels = scaled(128, width)
        branches = _Branches()
        for filter_s, stride_s, pool, kernel, last_pool in ((0.5, 1 / 16, 8, 8, 4), (4, 0.5, 4, 6, 2)):
            size, stride = (max(1, math.floor(signal.rate_hz * span)) for span in (filter_s, stride_s))
            layers = [
                *conv_norm(signal.channels, first_channels, size, stride),
                relu(),
                max_pool(pool, pool),
                Dropout(0.5),
            ]
            for inputs in (first_channels, later_channels, later_channels):
                layers += [*conv_norm(inputs, later_channels, kernel), relu()]
            branches.append(nn.Sequential(*layers, max_pool(last_pool, last_pool), nn.Flatten()))
        self.layers = nn.Sequential(branches, nn.Dropout(0.5))
        with torch.no_grad():
            self.dim = self.eval()(torch.zeros(1, signal.channels, signal.samples)).shape[1]
        self.train()


class DeepSleepNet(Supervised):
    """Stages an epoch with a bidirectional LSTM over the embeddings of that epoch and the few before it.

    It is a well-known supervised stager, and is trained from scratch on the labelled training people.
    """

    title = "DeepSleepNet"
    quick: ClassVar = {**Method.quick, "batch_size": 16, "width": 0.25}

    class Params(Supervised.Params):
        encoder: EncoderName = "deepsleepnet"
        batch_size: BatchSize = 100
        context: Annotated[
            int,
            Field(ge=1, le=25, description="the number of epochs read, up to the one that is staged"),
            ShapesNetwork(),
        ] = 5

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.context = params.context
        hidden = scaled(512, params.width)
        self.memory = nn.LSTM(self.encoder.dim, hidden, 2, batch_first=True, dropout=0.5, bidirectional=True)
        self.shortcut = nn.Sequential(nn.Linear(self.encoder.dim, 2 * hidden), nn.BatchNorm1d(2 * hidden), nn.ReLU())
        self.head = nn.Sequential(nn.Dropout(0.5), nn.Linear(2 * hidden, N_STAGES))

    def summarise(self, embeddings: Tensor) -> Tensor:
        """Returns B × D′ features from B × context × D embeddings: the LSTM's last output plus a shortcut."""
        return self.memory(embeddings)[0][:, -1] + self.shortcut(embeddings[:, -1])
