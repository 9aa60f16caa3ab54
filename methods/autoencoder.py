"""SleepDPC's autoencoder baseline: rebuild the z-scored epoch's log spectrum from its embedding.

The encoders average over time, which loses the phase, so no decoder can rebuild the waveform itself: with
`target=waveform` the loss stays at that of predicting zero. Either way, a loss of 1 is that of predicting the mean.
"""

import math
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from methods.base import Method, mlp
from methods.encoders.base import scaled
from methods.gather import gather
from methods.params import BatchSize, Earlier, EncoderName, LearningRate, TrainingParams
from methods.signal import Batch, SignalSpec, welch, z_score

STRIDES = (4, 2, 2, 2)
WINDOW = 128


class Autoencoder(Method):
    """Trains an encoder and a decoder to reconstruct each epoch's log spectrum, or its waveform.

    It is the classical way to learn without labels, and a baseline for the contrastive methods.
    """

    title = "Autoencoder"
    passes = 50
    quick: ClassVar = {**Method.quick, "width": 0.25}

    class Params(TrainingParams):
        encoder: EncoderName = "sleepdpc"
        lr: LearningRate = 1e-3
        batch_size: BatchSize = 64
        target: Annotated[
            Literal["spectrum", "waveform"],
            Field(description="whether the spectrum or the waveform is rebuilt"),
            Earlier("waveform"),
        ] = "spectrum"

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        bins = signal.channels * (WINDOW // 2 + 1)
        self.decoder = (
            mlp(self.encoder.dim, 256, bins) if params.target == "spectrum" else self._build_waveform_decoder(signal)
        )

    def _build_waveform_decoder(self, signal: SignalSpec) -> nn.Sequential:
        """Returns transposed convolutions that turn B × D embeddings into waveforms of at least an epoch's length."""
        widths = [scaled(channels, self.params.width) for channels in (128, 128, 64, 32, 16)]
        length = math.ceil(signal.samples / math.prod(STRIDES))
        layers: list[nn.Module] = [
            nn.Linear(self.encoder.dim, widths[0] * length),
            nn.Unflatten(1, (widths[0], length)),
        ]
        for inputs, outputs, stride in zip(widths[:-1], widths[1:], STRIDES, strict=True):
            upsample = nn.ConvTranspose1d(inputs, outputs, 3 * stride, stride, padding=stride, bias=False)
            layers += [upsample, nn.BatchNorm1d(outputs), nn.ReLU()]
        return nn.Sequential(*layers, nn.Conv1d(widths[-1], signal.channels, 1))

    def loss(self, batch: Batch) -> Tensor:
        """Returns the mean squared error of the reconstruction, for the baseline in SleepDPC (Xiao et al. 2021).

        The target is the z-scored waveform, or its log spectrum with each bin standardised over the batch.

        Args:
            batch: Its `signal` is B × C × N (epochs × channels × samples), in µV.

        Returns:
            The loss, a scalar.
        """
        reconstructed = self.decoder(self.encoder(batch.signal))
        if self.params.target == "waveform":
            return F.mse_loss(reconstructed[..., : self.signal.samples], z_score(batch.signal))
        spectra = gather(welch(z_score(batch.signal), WINDOW).flatten(1).add(1e-6).log())
        reconstructed = gather(reconstructed)
        standardised = (spectra - spectra.mean(0)) / (spectra.std(0, correction=0) + 1e-6)
        return F.mse_loss(reconstructed, standardised)
