"""The two networks called StagerNet. Both read the signal low-passed at 30 Hz and z-scored."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from methods.encoders.base import Encoder, scaled
from methods.encoders.layers import Dropout, TimeMean, max_pool, relu
from methods.encoders.norm import BatchNorm
from methods.signal import SignalSpec, z_score

PASS_HZ, TRANSITION_HZ = 30.0, 7.5


class _Filtered(Encoder):
    taps: Tensor

    def __init__(self, signal: SignalSpec) -> None:
        super().__init__()
        # A Hamming-windowed sinc of the length that MNE would choose.
        half = math.ceil(3.3 * signal.rate_hz / TRANSITION_HZ) // 2
        cutoff = min(0.5, (PASS_HZ + TRANSITION_HZ / 2) / signal.rate_hz)
        taps = torch.sinc(2 * cutoff * torch.arange(-half, half + 1))
        taps *= torch.hamming_window(len(taps), periodic=False)
        self.register_buffer("taps", taps / taps.sum(), persistent=False)

    def prepare(self, signal: Tensor) -> Tensor:
        half = len(self.taps) // 2
        padded = F.pad(signal, (half, half), mode="reflect")
        if torch.compiler.is_exporting():  # ONNX has no complex numbers
            channels = signal.shape[1]
            return z_score(F.conv1d(padded, self.taps.expand(channels, 1, -1), groups=channels)).unsqueeze(2)
        length = 1 << (padded.shape[-1] - 1).bit_length()
        filtered = torch.fft.irfft(torch.fft.rfft(padded, length) * torch.fft.rfft(self.taps, length))
        return z_score(filtered[..., 2 * half : padded.shape[-1]]).unsqueeze(2)


class StagerNet(_Filtered):
    """As in Moutakanni and Bonnet's code (2021), with batch norm on."""

    def __init__(self, signal: SignalSpec, width: float) -> None:
        super().__init__(signal)
        layers: list[nn.Module] = []
        self.dim, length = signal.channels, signal.samples
        for channels in (32, 64, 128):
            inputs, self.dim, length = self.dim, scaled(channels, width), (length - 49) // 6
            conv = nn.Conv2d(inputs, self.dim, (1, 50))
            layers += [conv, relu(), BatchNorm(self.dim), Dropout(0.2), max_pool(6, 6)]
        if length < 1:
            raise ValueError(f"the stagernet encoder needs a rate of 78 Hz or more, not {signal.rate_hz:g} Hz")
        self.layers = nn.Sequential(*layers, TimeMean())


class _SpatialMix(nn.Module):
    """Mixes the channels into as many virtual ones, and lays those out as the rows of one plane."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.mix = nn.Conv2d(channels, channels, 1) if channels > 1 else nn.Identity()

    def forward(self, image: Tensor) -> Tensor:
        return self.mix(image).transpose(1, 2)


class BanvilleStagerNet(_Filtered):
    """As in Banville et al. (2020), with braindecode's padding."""

    dim = 100

    def __init__(self, signal: SignalSpec, width: float) -> None:
        super().__init__(signal)
        kernel, pool = math.ceil(0.5 * signal.rate_hz), math.ceil(0.125 * signal.rate_hz)
        layers: list[nn.Module] = [_SpatialMix(signal.channels)]
        filters, length = scaled(16, width), signal.samples
        for inputs in (1, filters):
            conv = nn.Conv2d(inputs, filters, (1, kernel), padding=(0, kernel // 2))
            layers += [conv, BatchNorm(filters), relu(), max_pool(pool, pool)]
            length = (length + 2 * (kernel // 2) - kernel + 1) // pool
        self.layers = nn.Sequential(*layers, nn.Flatten(), nn.Linear(filters * signal.channels * length, self.dim))
