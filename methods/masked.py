"""Masked reconstruction on a small transformer: hide some seconds of the epoch, and tell their spectra from the rest.

It follows MAEEG (Chien et al. 2022) in masking EEG, and LaBraM (Jiang et al. 2024) in asking for the spectrum: a hidden
second's phase cannot be known, so a loss on the waveform stays at that of predicting zero.
"""

from collections.abc import Callable
from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor, nn

from methods.base import Method
from methods.encoders.base import SequenceEncoder, scaled
from methods.encoders.layers import AlongTime
from methods.encoders.norm import BatchNorm
from methods.gather import gather
from methods.params import BatchSize, Earlier, EncoderName, Explore, LearningRate, TrainingParams, Weight
from methods.signal import EPOCH_S, Batch, SignalSpec, spectrum_parts

HEADS, DECODER_DIM = 4, 32


def log_spectra(signal: Tensor) -> Tensor:
    """B × (channels · bins) × 30: the log power in µV² of each second, under a Hann window."""
    size = signal.shape[-1] // EPOCH_S
    seconds = signal[..., : size * EPOCH_S].unflatten(-1, (EPOCH_S, size))
    window = (torch.arange(size, device=signal.device, dtype=signal.dtype) * (torch.pi / size)).sin().square()
    power = spectrum_parts((seconds - seconds.mean(-1, keepdim=True)) * window).square().sum(-1) / size
    return (power + 1e-2).log().transpose(2, 3).flatten(1, 2)


def masked_loss(rebuilt: Tensor, spectra: Tensor, hidden: Tensor) -> Tensor:
    """B × 30 × F twice, and B × 30. Each feature is standardised over the batch, so predicting its mean scores 1."""
    target = (spectra - spectra.mean((0, 1))) / (spectra.std((0, 1), correction=0) + 1e-6)
    return ((rebuilt - target).square().mean(-1) * hidden).sum() / hidden.sum()


class _Places(nn.Module):
    def __init__(self, dim: int) -> None:
        super().__init__()
        self.places = nn.Parameter(0.02 * torch.randn(EPOCH_S, dim))

    def forward(self, tokens: Tensor) -> Tensor:
        return tokens + self.places


class Transformer(SequenceEncoder):
    """A token a second, from its spectrum, through four layers."""

    def __init__(self, signal: SignalSpec, width: float) -> None:
        super().__init__()
        self.dim = dim = HEADS * scaled(16, width)
        features = log_spectra(torch.zeros(1, signal.channels, signal.samples)).shape[1]
        inlet = [BatchNorm(features), AlongTime(), nn.Linear(features, dim), _Places(dim)]
        options: dict[str, Any] = {"dropout": 0, "activation": "gelu", "batch_first": True, "norm_first": True}
        blocks = [nn.TransformerEncoderLayer(dim, HEADS, 2 * dim, **options) for _ in range(4)]
        self.layers = nn.Sequential(*inlet, *blocks, nn.LayerNorm(dim))

    def prepare(self, signal: Tensor) -> Tensor:
        return log_spectra(signal).unsqueeze(2)


class Masked(Method):
    title = "Masked reconstruction"

    class Params(TrainingParams):
        encoder: EncoderName = "transformer"
        lr: LearningRate = 1e-3
        batch_size: BatchSize = 128
        mask_ratio: Annotated[
            float, Field(gt=0, lt=1, description="share of the seconds hidden"), Explore(0.1, 0.9)
        ] = 0.5
        lambda_visible: Annotated[
            Weight, Field(description="weight of rebuilding the seconds that are not hidden"), Earlier(0, until=2)
        ] = 1

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.count = min(max(1, round(params.mask_ratio * EPOCH_S)), EPOCH_S - 1)
        self.inlet, self.places = nn.Linear(self.encoder.dim, DECODER_DIM), _Places(DECODER_DIM)
        features = log_spectra(torch.zeros(1, signal.channels, signal.samples)).shape[1]
        self.decoder = nn.Sequential(nn.GELU(), nn.Linear(DECODER_DIM, features))

    def choose(self, signal: Tensor) -> Tensor:
        """B × 30: whether each second is hidden."""
        return torch.rand(len(signal), EPOCH_S, device=signal.device).argsort(1) < self.count

    def hide(self, signal: Tensor, hidden: Tensor) -> Tensor:
        second = torch.arange(signal.shape[-1], device=signal.device) // (signal.shape[-1] // EPOCH_S)
        return signal.masked_fill(hidden[:, None, second.clamp(max=EPOCH_S - 1)], 0)

    def transforms(self) -> dict[str, Callable[[Tensor], Tensor]]:
        return {"mask": lambda signal: self.hide(signal, self.choose(signal))}

    def loss(self, batch: Batch) -> Tensor:
        hidden = self.choose(batch.signal)
        tokens = self.inlet(self.encoder.sequence(self.hide(batch.signal, hidden)))
        seconds = nn.functional.adaptive_avg_pool1d(tokens.transpose(1, 2), EPOCH_S).transpose(1, 2)  # of any encoder
        rebuilt, spectra = self.decoder(self.places(seconds)), log_spectra(batch.signal).transpose(1, 2)
        rebuilt, spectra, hidden = gather(rebuilt), gather(spectra), gather(hidden.to(spectra.dtype))
        # A probe reads an epoch with nothing hidden, so the tokens of visible seconds need a loss of their own.
        visible_loss = masked_loss(rebuilt, spectra, 1 - hidden)
        return masked_loss(rebuilt, spectra, hidden) + self.params.lambda_visible * visible_loss
