"""Defines ContraWR's encoder (Yang et al. 2023): a short-time Fourier transform and a small residual CNN.

The image here is frames × bins, the transpose of the paper's, as that is how the FFT lays it out.
"""

import math

import torch
from torch import Tensor, nn

from methods.encoders.base import Encoder, scaled
from methods.encoders.layers import Dropout
from methods.encoders.norm import BatchNorm
from methods.signal import SignalSpec, spectrum_parts

FFT_LENGTH = 256
HOP = 64
VOLTS_PER_MICROVOLT = 1e-6


def _conv(inputs: int, outputs: int, stride: int) -> list[nn.Module]:
    """Returns a padded 3 × 3 convolution and its batch norm."""
    return [nn.Conv2d(inputs, outputs, 3, stride, 1), BatchNorm(outputs)]


class Block(nn.Module):
    """A residual block that halves an image's height and width, and then perhaps max-pools it.

    The main path's first convolution and the shortcut's read the same input, so they are one layer, `entry`.
    """

    def __init__(self, inputs: int, outputs: int, pool: tuple[int, int] | None) -> None:
        super().__init__()
        self.entry = nn.Sequential(*_conv(inputs, 2 * outputs, 2))
        self.main = nn.Sequential(nn.ELU(), *_conv(outputs, outputs, 1))
        self.after = nn.Sequential(nn.MaxPool2d(pool) if pool else nn.Identity(), Dropout(0.5))

    def forward(self, image: Tensor) -> Tensor:
        """Returns the sum of the block's main path and its shortcut, after pooling and dropout."""
        main, shortcut = (half.contiguous(memory_format=torch.channels_last) for half in self.entry(image).chunk(2, 1))
        return self.after(self.main(main) + shortcut)


class STFTEncoder(Encoder):
    """Maps epochs of B × C × N in µV to B × `dim`, through their short-time Fourier transform S and a residual CNN.

    Args:
        signal: The channels and the sampling rate.
        width: The number of channels of each layer, as a multiple of the paper's.
        magnitude: Whether the CNN reads ln|S| of each channel, and not ln|Re S| and ln|Im S|.
        gain: The factor on the signal before the transform. By default it converts µV to volts, as the paper has.

    Raises:
        ValueError: If an epoch is shorter than one frame of the transform.
    """

    def __init__(
        self, signal: SignalSpec, width: float, magnitude: bool = False, gain: float = VOLTS_PER_MICROVOLT
    ) -> None:
        super().__init__()
        if signal.samples < FFT_LENGTH:
            raise ValueError(f"the STFT encoder needs {FFT_LENGTH} samples an epoch, not {signal.samples}")
        self.magnitude = magnitude
        self.gain = gain
        widths = [scaled(channels, width) for channels in (6, 8, 16, 32)]
        planes = signal.channels * (1 if magnitude else 2)
        layers = [*_conv(planes, widths[0], 1), nn.ELU()]
        frames = (signal.samples - FFT_LENGTH) // HOP + 1
        bins = FFT_LENGTH // 2 + 1
        for index in range(3):
            frames = math.ceil(frames / 2)
            bins = math.ceil(bins / 2)
            pool = (min(2, frames), 2) if index else None  # at low rates no frames are left to pool
            layers.append(Block(widths[index], widths[index + 1], pool))
            if pool:
                frames //= pool[0]
                bins //= pool[1]
        self.layers = nn.Sequential(*layers, nn.Flatten())
        self.dim = widths[-1] * frames * bins

    def _log_spectrogram(self, signal: Tensor) -> Tensor:
        """Returns the logarithm of the short-time Fourier transform: from B × C × N to B × frames × bins × planes."""
        spectra = torch.fft.rfft((signal * self.gain).unfold(-1, FFT_LENGTH, HOP))
        spectrum = torch.stack(spectra.unbind(1), -1)
        parts = spectrum.abs() if self.magnitude else torch.view_as_real(spectrum).flatten(3).abs_()
        return parts.add_(1e-8).log_()

    def prepare(self, signal: Tensor) -> Tensor:
        """Returns the log spectrogram as an image: from B × C × N in µV to B × planes × frames × bins."""
        if torch.compiler.is_exporting():
            parts = spectrum_parts((signal * self.gain).unfold(-1, FFT_LENGTH, HOP))
            planes = (
                parts.square().sum(-1).sqrt() if self.magnitude else parts.abs().permute(0, 1, 4, 2, 3).flatten(1, 2)
            )
            return (planes + 1e-8).log()
        stays_in_cache = signal.device.type == "cpu" and not torch.compiler.is_compiling()
        pieces = signal.split(8 if stays_in_cache else len(signal))
        return torch.cat([self._log_spectrogram(piece) for piece in pieces]).permute(0, 3, 1, 2)
