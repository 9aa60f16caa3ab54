"""The two networks called StagerNet. Both read the signal low-passed at 30 Hz and z-scored."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from methods.encoders.base import Encoder, scaled
from methods.encoders.layers import Dropout, TimeMean, max_pool, relu
from methods.encoders.norm import BatchNorm
from methods.signal import SignalSpec, z_score

PASS_HZ = 30.0
TRANSITION_HZ = 7.5


class _LowPassEncoder(Encoder):
    """Serves as the base of encoders that low-pass their input at 30 Hz and z-score it."""

    taps: Tensor

    def __init__(self, signal: SignalSpec) -> None:
        super().__init__()
        # A Hamming-windowed sinc of the length that MNE would choose.
        half_length = math.ceil(3.3 * signal.rate_hz / TRANSITION_HZ) // 2
        cutoff = min(0.5, (PASS_HZ + TRANSITION_HZ / 2) / signal.rate_hz)
        taps = torch.sinc(2 * cutoff * torch.arange(-half_length, half_length + 1))
        taps *= torch.hamming_window(len(taps), periodic=False)
        self.register_buffer("taps", taps / taps.sum(), persistent=False)

    def prepare(self, signal: Tensor) -> Tensor:
        """Low-passes B × C × N epochs with an FIR filter, z-scores each channel, and returns B × C × 1 × N."""
        half_length = len(self.taps) // 2
        padded = F.pad(signal, (half_length, half_length), mode="reflect")
        if torch.compiler.is_exporting():  # ONNX has no complex numbers
            channels = signal.shape[1]
            return z_score(F.conv1d(padded, self.taps.expand(channels, 1, -1), groups=channels)).unsqueeze(2)
        fft_size = 1 << (padded.shape[-1] - 1).bit_length()  # the next power of two
        filtered = torch.fft.irfft(torch.fft.rfft(padded, fft_size) * torch.fft.rfft(self.taps, fft_size))
        return z_score(filtered[..., 2 * half_length : padded.shape[-1]]).unsqueeze(2)


class StagerNet(_LowPassEncoder):
    """Encodes epochs with the three-block CNN in Moutakanni and Bonnet's code (2021), with batch norm on.

    The input is low-passed at 30 Hz and z-scored.

    Args:
        signal: The channel count and sampling rate of the input, B × C × N (epochs × channels × samples) in µV.
        width: The factor on the number of channels in each layer; 1 is the paper's size.

    Returns:
        When called, B × `dim` embeddings, where `dim` is 128 at a width of 1.

    Raises:
        ValueError: If the sampling rate is below 78 Hz, which leaves too few samples for its layers.
    """

    def __init__(self, signal: SignalSpec, width: float) -> None:
        super().__init__(signal)
        layers: list[nn.Module] = []
        self.dim = signal.channels
        length = signal.samples
        for channels in (32, 64, 128):
            inputs = self.dim
            self.dim = scaled(channels, width)
            length = (length - 49) // 6  # after the convolution and the pooling
            conv = nn.Conv2d(inputs, self.dim, (1, 50))
            layers += [conv, relu(), BatchNorm(self.dim), Dropout(0.2), max_pool(6, 6)]
        if length < 1:
            raise ValueError(f"the stagernet encoder needs a rate of 78 Hz or more, not {signal.rate_hz:g} Hz")
        self.layers = nn.Sequential(*layers, TimeMean())


class _SpatialMix(nn.Module):
    """Mixes the EEG channels linearly into as many virtual channels, as a learned spatial filter."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.mix = nn.Conv2d(channels, channels, 1) if channels > 1 else nn.Identity()

    def forward(self, image: Tensor) -> Tensor:
        """Mixes the channels of B × C × 1 × N, and returns them as the rows of one plane, B × 1 × C × N."""
        return self.mix(image).transpose(1, 2)


class BanvilleStagerNet(_LowPassEncoder):
    """Encodes epochs with the StagerNet of Banville et al. (2020), padded as in braindecode.

    It has a spatial filter and two temporal convolutions. The input is low-passed at 30 Hz and z-scored.

    Args:
        signal: The channel count and sampling rate of the input, B × C × N (epochs × channels × samples) in µV.
        width: The factor on the number of channels in each layer; 1 is the paper's size.

    Returns:
        When called, B × 100 embeddings.
    """

    dim = 100

    def __init__(self, signal: SignalSpec, width: float) -> None:
        super().__init__(signal)
        kernel = math.ceil(0.5 * signal.rate_hz)
        pool = math.ceil(0.125 * signal.rate_hz)
        layers: list[nn.Module] = [_SpatialMix(signal.channels)]
        filters = scaled(16, width)
        length = signal.samples
        for inputs in (1, filters):
            conv = nn.Conv2d(inputs, filters, (1, kernel), padding=(0, kernel // 2))
            layers += [conv, BatchNorm(filters), relu(), max_pool(pool, pool)]
            length = (length + 2 * (kernel // 2) - kernel + 1) // pool
        self.layers = nn.Sequential(*layers, nn.Flatten(), nn.Linear(filters * signal.channels * length, self.dim))
