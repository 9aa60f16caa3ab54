"""mulEEG's two encoders (Kumar, Reddy et al. 2022). Neither normalises its input, which is in µV."""

import torch
from torch import Tensor, nn

from methods.encoders.base import Encoder, scaled
from methods.encoders.layers import Dropout, Residual, conv_norm, max_pool, relu
from methods.encoders.stft import STFTEncoder
from methods.signal import SignalSpec


class AttentionPool(nn.Module):
    """Averages features over time, with weights from learned additive attention."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.keys = nn.Parameter(torch.randn(dim, dim))
        self.query = nn.Parameter(torch.randn(dim, 1))

    def forward(self, image: Tensor) -> Tensor:
        """Pools B × D × 1 × T features to B × D."""
        x = image.squeeze(2).transpose(1, 2)
        scores = torch.tanh(x @ self.keys) @ self.query / x.shape[-1] ** 0.5
        return (scores.float().softmax(1) * x).sum(1)


def _bottleneck(inputs: int, inner: int, stride: int, first: bool) -> Residual:
    """Returns a 1-D ResNet bottleneck block from `inputs` channels, through `inner`, to 4 × `inner`.

    The `first` block of a group changes the shape, and so has a convolution in its shortcut.
    """
    return Residual(
        main=[
            *[*conv_norm(inputs, inner, 1), relu(), Dropout(0.2)],
            *[*conv_norm(inner, inner, 25, stride), relu()],
            *conv_norm(inner, 4 * inner, 1),
        ],
        shortcut=conv_norm(inputs, 4 * inner, 1, stride) if first else [],
        after=[relu()],
    )


class TimeEncoder(Encoder):
    """Encodes the waveform with mulEEG's 1-D ResNet-50 (Kumar, Reddy et al. 2022).

    It ends in attention pooling over time. The input is not normalised.

    Args:
        signal: The channel count and sampling rate of the input, B × C × N (epochs × channels × samples) in µV.
        width: The factor on the number of channels in each layer; 1 is the paper's size.

    Returns:
        When called, B × `dim` embeddings, where `dim` is 256 at a width of 1.
    """

    def __init__(self, signal: SignalSpec, width: float) -> None:
        super().__init__()
        self.dim = scaled(16, width)
        layers = [*conv_norm(signal.channels, self.dim, 71, 2), relu(), max_pool(71, 2, 35)]
        for blocks, channels, stride in ((3, 8, 1), (4, 16, 2), (6, 32, 2), (3, 64, 2)):
            inner = scaled(channels, width)
            for index in range(blocks):
                is_first = index == 0
                layers.append(_bottleneck(self.dim, inner, stride if is_first else 1, first=is_first))
                self.dim = 4 * inner
        self.layers = nn.Sequential(*layers, AttentionPool(self.dim))


class SpectrogramEncoder(STFTEncoder):
    """Encodes the spectrogram as mulEEG does (Kumar, Reddy et al. 2022).

    It is ContraWR's STFT encoder on µV, followed by two linear layers.

    Args:
        signal: The channel count and sampling rate of the input, B × C × N (epochs × channels × samples) in µV.
        width: The factor on the number of channels in each layer; 1 is the paper's size.

    Returns:
        When called, B × `dim` embeddings, where `dim` is 256 at a width of 1.

    Raises:
        ValueError: If an epoch is shorter than one FFT window.
    """

    def __init__(self, signal: SignalSpec, width: float) -> None:
        super().__init__(signal, width, gain=1.0)
        trunk_dim = self.dim
        self.dim = scaled(256, width)
        self.layers.extend([nn.Linear(trunk_dim, self.dim), nn.ReLU(), nn.Linear(self.dim, self.dim)])
