"""Masked reconstruction on a small transformer: hide some seconds of the epoch, and predict their spectra.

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

HEADS = 4
DECODER_DIM = 32


def log_spectra(signal: Tensor) -> Tensor:
    """Returns the log power spectrum in µV² of each second of B × C × N epochs, as B × (channels · bins) × 30."""
    size = signal.shape[-1] // EPOCH_S
    seconds = signal[..., : size * EPOCH_S].unflatten(-1, (EPOCH_S, size))
    hann_window = (torch.arange(size, device=signal.device, dtype=signal.dtype) * (torch.pi / size)).sin().square()
    power = spectrum_parts((seconds - seconds.mean(-1, keepdim=True)) * hann_window).square().sum(-1) / size
    return (power + 1e-2).log().transpose(2, 3).flatten(1, 2)


def masked_loss(reconstructed: Tensor, spectra: Tensor, hidden: Tensor) -> Tensor:
    """Returns the mean squared error of reconstructed spectra over chosen seconds (after LaBraM, Jiang et al. 2024).

    Each feature of the target is standardised over the batch, so predicting its mean gives a loss of 1.

    Args:
        reconstructed: The predicted features of each second, B × 30 × F.
        spectra: The true log spectra, B × 30 × F.
        hidden: 1 for each second that counts, and 0 for the others, B × 30.

    Returns:
        The mean loss, a scalar.
    """
    target = (spectra - spectra.mean((0, 1))) / (spectra.std((0, 1), correction=0) + 1e-6)
    return ((reconstructed - target).square().mean(-1) * hidden).sum() / hidden.sum()


class _PositionalEmbedding(nn.Module):
    """Adds a learned vector to the token of each of an epoch's 30 seconds."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.places = nn.Parameter(0.02 * torch.randn(EPOCH_S, dim))

    def forward(self, tokens: Tensor) -> Tensor:
        """Returns the B × 30 × D tokens with their positional embeddings added."""
        return tokens + self.places


class Transformer(SequenceEncoder):
    """Encodes epochs with a four-layer transformer that has one token for each second's log spectrum.

    It is our own small design, after MAEEG (Chien et al. 2022) and LaBraM (Jiang et al. 2024).

    Args:
        signal: The channel count and sampling rate of the input, B × C × N (epochs × channels × samples) in µV.
        width: The factor on the number of channels in each layer.

    Returns:
        When called, B × `dim` embeddings. `sequence` gives B × 30 × `dim`, before the mean over time.
    """

    def __init__(self, signal: SignalSpec, width: float) -> None:
        super().__init__()
        self.dim = dim = HEADS * scaled(16, width)
        features = log_spectra(torch.zeros(1, signal.channels, signal.samples)).shape[1]
        tokeniser = [BatchNorm(features), AlongTime(), nn.Linear(features, dim), _PositionalEmbedding(dim)]
        options: dict[str, Any] = {"dropout": 0, "activation": "gelu", "batch_first": True, "norm_first": True}
        blocks = [nn.TransformerEncoderLayer(dim, HEADS, 2 * dim, **options) for _ in range(4)]
        self.layers = nn.Sequential(*tokeniser, *blocks, nn.LayerNorm(dim))

    def prepare(self, signal: Tensor) -> Tensor:
        """Converts B × C × N epochs to the log spectrum of each second, B × features × 1 × 30."""
        return log_spectra(signal).unsqueeze(2)


class Masked(Method):
    """Sets random seconds of each epoch to zero, and trains the encoder to reconstruct every second's spectrum.

    This is how most large models of EEG are pretrained. It needs no augmentations and no negatives.
    """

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
        self.hidden_seconds = min(max(1, round(params.mask_ratio * EPOCH_S)), EPOCH_S - 1)
        self.inlet = nn.Linear(self.encoder.dim, DECODER_DIM)  # projects the encoder's tokens into the decoder
        self.places = _PositionalEmbedding(DECODER_DIM)
        features = log_spectra(torch.zeros(1, signal.channels, signal.samples)).shape[1]
        self.decoder = nn.Sequential(nn.GELU(), nn.Linear(DECODER_DIM, features))

    def draw_mask(self, signal: Tensor) -> Tensor:
        """Returns a random B × 30 boolean mask that is True for the seconds of each epoch that are to be hidden."""
        return torch.rand(len(signal), EPOCH_S, device=signal.device).argsort(1) < self.hidden_seconds

    def apply_mask(self, signal: Tensor, hidden: Tensor) -> Tensor:
        """Returns B × C × N epochs with the seconds set to zero for which the B × 30 mask `hidden` is True."""
        second = torch.arange(signal.shape[-1], device=signal.device) // (signal.shape[-1] // EPOCH_S)
        return signal.masked_fill(hidden[:, None, second.clamp(max=EPOCH_S - 1)], 0)

    def transforms(self) -> dict[str, Callable[[Tensor], Tensor]]:
        """Returns the masking as a named augmentation, for the report to draw."""
        return {"mask": lambda signal: self.apply_mask(signal, self.draw_mask(signal))}

    def loss(self, batch: Batch) -> Tensor:
        """Returns the reconstruction error of the hidden seconds' spectra, plus the weighted error of the rest.

        It follows MAEEG (Chien et al. 2022) and LaBraM (Jiang et al. 2024).

        Args:
            batch: Its `signal` is B × C × N (epochs × channels × samples), in µV.

        Returns:
            The loss, a scalar.
        """
        hidden = self.draw_mask(batch.signal)
        tokens = self.inlet(self.encoder.sequence(self.apply_mask(batch.signal, hidden)))
        # Other encoders give other numbers of tokens, so they are pooled to one per second.
        second_tokens = nn.functional.adaptive_avg_pool1d(tokens.transpose(1, 2), EPOCH_S).transpose(1, 2)
        positioned_tokens = self.places(second_tokens)
        reconstructed = gather(self.decoder(positioned_tokens))
        spectra = gather(log_spectra(batch.signal).transpose(1, 2))
        hidden = gather(hidden.to(spectra.dtype))
        # A probe reads an epoch with nothing hidden, so the tokens of visible seconds need a loss of their own.
        visible_loss = masked_loss(reconstructed, spectra, 1 - hidden)
        hidden_loss = masked_loss(reconstructed, spectra, hidden)
        self.log("hidden_loss", hidden_loss)
        self.log("visible_loss", visible_loss)
        return hidden_loss + self.params.lambda_visible * visible_loss
