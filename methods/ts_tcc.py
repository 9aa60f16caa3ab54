"""TS-TCC (Eldele et al. 2021): each view's past predicts the other view's future, and the two contexts agree."""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from methods.base import Method
from methods.encoders.base import SequenceEncoder, scaled
from methods.encoders.layers import AlongTime, Dropout, conv_norm, max_pool, relu
from methods.gather import gather
from methods.losses.contrastive import nt_xent
from methods.params import (
    BatchSize,
    Beta2,
    Earlier,
    EncoderName,
    Explore,
    LearningRate,
    Temperature,
    TrainingParams,
    Weight,
    WeightDecay,
    subset_of,
)
from methods.signal import Batch, SignalSpec

CONTEXT_DIM = 64
MAX_PIECES = 11
#: An encoder that gives one vector per epoch, and no sequence, encodes this many parts of the epoch separately.
PARTS = 6


def scale_samples(signal: Tensor) -> Tensor:
    """Multiplies each sample by its own gain of 2 ± 1.5, as the authors' code does. That is mostly noise."""
    return signal * (2 + 1.5 * torch.randn_like(signal[:, :1]))


def scale_epochs(signal: Tensor) -> Tensor:
    """Multiplies each epoch by one gain of 2 ± 1.5."""
    return signal * (2 + 1.5 * torch.randn_like(signal[:, :1, :1]))


def jitter(signal: Tensor) -> Tensor:
    """Adds Gaussian noise with a standard deviation of 2 µV to each sample."""
    return signal + 2 * torch.randn_like(signal)


def permute(signal: Tensor) -> Tensor:
    """Cuts each epoch of a B × C × N batch into 1 to 11 pieces at random times, and shuffles the pieces."""
    batch_size = len(signal)
    samples = signal.shape[-1]
    device = signal.device
    cut_counts = torch.randint(MAX_PIECES, (batch_size, 1), device=device)
    is_cut_used = torch.arange(MAX_PIECES - 1, device=device) < cut_counts
    cuts = torch.randint(1, samples, is_cut_used.shape, device=device)
    time = torch.arange(samples, device=device)
    piece_of_sample = ((time >= cuts[..., None]) & is_cut_used[..., None]).sum(1)
    new_piece_position = torch.rand(batch_size, MAX_PIECES, device=device).argsort(1).gather(1, piece_of_sample)
    sample_order = (new_piece_position * samples + time).argsort(1)
    return signal.gather(-1, sample_order[:, None].expand_as(signal))


#: The transforms that make the paper's weakly and strongly augmented views.
WEAK = ("scale",)
STRONG = ("permute", "jitter")


def temporal_loss(predicted: Tensor, future: Tensor) -> Tensor:
    """Returns TS-TCC's temporal contrasting loss (Eldele et al. 2021).

    At each of K future time steps, an epoch's true features must pick out the prediction that was made for that epoch
    from those made for the rest of the batch.

    Args:
        predicted: The predicted features, B × K × D.
        future: The true features, B × K × D.

    Returns:
        The mean cross-entropy, a scalar.
    """
    scores = torch.einsum("bkd,ckd->kbc", future, predicted)
    return -scores.log_softmax(-1).diagonal(dim1=1, dim2=2).mean()


class ThreeBlocks(SequenceEncoder):
    """Encodes epochs with TS-TCC's three convolutional blocks (Eldele et al. 2021).

    The input is not normalised.

    Args:
        signal: The channel count and sampling rate of the input, B × C × N (epochs × channels × samples) in µV.
        width: The factor on the number of channels in each layer; 1 is the paper's size.

    Returns:
        When called, B × `dim` embeddings. `sequence` gives B × T × `dim`, before the mean over time.
    """

    def __init__(self, signal: SignalSpec, width: float) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        self.dim = signal.channels
        for channels, kernel, stride in ((32, 25, 3), (64, 8, 1), (128, 8, 1)):
            inputs = self.dim
            self.dim = scaled(channels, width)
            layers += [*conv_norm(inputs, self.dim, kernel, stride), relu(), max_pool(2, 2, 1)]
            if stride > 1:  # only the first block has dropout
                layers.append(Dropout(0.35))
        self.layers = nn.Sequential(*layers, AlongTime())


class TSTCC(Method):
    """Trains by temporal and contextual contrasting between a weakly and a strongly augmented view of each epoch.

    From the first part of one view, a small transformer predicts the later part of the other. It was made for time
    series in general.
    """

    title = "TS-TCC"
    passes = 40
    quick: ClassVar = {**Method.quick, "batch_size": 32, "width": 0.25, "gain_per": "epoch"}

    class Params(TrainingParams):
        encoder: EncoderName = "ts-tcc"
        lr: LearningRate = 3e-4
        weight_decay: WeightDecay = 3e-4
        batch_size: BatchSize = 128
        temperature: Temperature = 0.2
        beta2: Annotated[Beta2, Earlier(0.99, until=3)] = 0.99
        lambda_context: Annotated[
            Weight, Field(description="weight of the contextual loss"), Explore(0.1, 10, log=True)
        ] = 0.7
        horizon: Annotated[float, Field(gt=0, lt=1, description="share of the epoch predicted"), Explore(0.1, 0.7)] = (
            0.4
        )
        augmentations: Annotated[
            str, subset_of(*WEAK, *STRONG), Field(description="the random changes made to each epoch, joined by +")
        ] = "all"
        gain_per: Annotated[
            Literal["sample", "epoch"],
            Field(description="whether `scale` draws a gain for each sample or each epoch"),
            Earlier("sample", until=2),
        ] = "sample"

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        with torch.no_grad():
            length = self.encoder.eval().sequence(torch.ones(1, signal.channels, signal.samples)).shape[1]
        self.encoder.train()
        dim = self.encoder.dim
        self.encodes_parts = length == 1
        self.sequence_length = length if length > 1 else PARTS
        self.predicted_steps = min(max(1, round(params.horizon * self.sequence_length)), self.sequence_length - 1)
        layer = nn.TransformerEncoderLayer(CONTEXT_DIM, 4, CONTEXT_DIM, 0.1, "gelu", batch_first=True, norm_first=True)
        self.transformer = nn.TransformerEncoder(layer, 4, enable_nested_tensor=False)
        self.inlet = nn.Linear(dim, CONTEXT_DIM)  # projects the encoder's features into the transformer
        self.token = nn.Parameter(torch.randn(1, 1, CONTEXT_DIM))  # the class token, whose output is the context
        self.predictor = nn.Linear(CONTEXT_DIM, self.predicted_steps * dim)
        self.projector = nn.Sequential(nn.Linear(CONTEXT_DIM, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Linear(64, 32))

    @classmethod
    def ablations(cls, signal: SignalSpec) -> list[dict[str, Any]]:
        """Returns the settings to compare with the default: no contextual loss, and each view's transforms alone."""
        return [{"lambda_context": 0}, {"augmentations": "scale"}, {"augmentations": "permute+jitter"}]

    def transforms(self) -> dict[str, Callable[[Tensor], Tensor]]:
        """Returns the enabled augmentations by name, in the order in which they are applied."""
        scale = scale_epochs if self.params.gain_per == "epoch" else scale_samples
        available = {"scale": scale, "permute": permute, "jitter": jitter}
        return {
            name: transform for name, transform in available.items() if name in self.params.augmentations.split("+")
        }

    def encode_view(self, signal: Tensor, transform_names: tuple[str, ...]) -> Tensor:
        """Augments B × C × N epochs with the named transforms, and encodes them as B × T × D unit vectors over time."""
        for name, transform in self.transforms().items():
            if name in transform_names:
                signal = transform(signal)
        if not self.encodes_parts:
            return F.normalize(self.encoder.sequence(signal), dim=-1)
        # The encoder gives one vector per input, so each part is repeated to an epoch's length and encoded alone.
        size = signal.shape[-1] // PARTS
        parts = signal.unfold(-1, size, size).transpose(1, 2).flatten(0, 1)
        repeated = parts.repeat(1, 1, PARTS + 1)[..., : signal.shape[-1]]
        return F.normalize(self.encoder(repeated).unflatten(0, (-1, PARTS)), dim=-1)

    def predict_future(self, past_view: Tensor, future_view: Tensor) -> tuple[Tensor, Tensor]:
        """Summarises one view up to a random time step as a context vector, and predicts the other view's next steps.

        Args:
            past_view: The features that are summarised, B × T × D.
            future_view: The features that are predicted, B × T × D.

        Returns:
            The temporal loss, a scalar; and the projected contexts from all workers, B × 32.
        """
        past_steps = 1 + int(torch.randint(self.sequence_length - self.predicted_steps, (), device="cpu"))
        tokens = torch.cat([self.token.expand(len(past_view), -1, -1), self.inlet(past_view[:, :past_steps])], 1)
        context = self.transformer(tokens)[:, 0]
        predicted = gather(self.predictor(context).unflatten(1, (self.predicted_steps, -1)))
        future = gather(future_view[:, past_steps : past_steps + self.predicted_steps])
        return temporal_loss(predicted, future), gather(self.projector(context))

    def loss(self, batch: Batch) -> Tensor:
        """Returns TS-TCC's loss (Eldele et al. 2021): a temporal loss in each direction, plus NT-Xent on the contexts.

        Args:
            batch: Its `signal` is B × C × N (epochs × channels × samples), in µV.

        Returns:
            The loss, a scalar.
        """
        weak = self.encode_view(batch.signal, WEAK)
        strong = self.encode_view(batch.signal, STRONG)
        weak_to_strong, weak_context = self.predict_future(weak, strong)
        strong_to_weak, strong_context = self.predict_future(strong, weak)
        temporal = weak_to_strong + strong_to_weak
        contextual = nt_xent(weak_context, strong_context, self.params.temperature)
        self.log("temporal_loss", temporal)
        self.log("context_loss", contextual)
        return temporal + self.params.lambda_context * contextual
