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

HIDDEN, MAX_PIECES = 64, 11
#: An encoder that gives only one vector is shown this many parts of the epoch in turn.
PARTS = 6


def scale_samples(signal: Tensor) -> Tensor:
    """Multiplies each sample by its own gain of 2 ± 1.5, as the authors' code does. That is mostly noise."""
    return signal * (2 + 1.5 * torch.randn_like(signal[:, :1]))


def scale_epochs(signal: Tensor) -> Tensor:
    """Multiplies each epoch by one gain of 2 ± 1.5."""
    return signal * (2 + 1.5 * torch.randn_like(signal[:, :1, :1]))


def jitter(signal: Tensor) -> Tensor:
    return signal + 2 * torch.randn_like(signal)


def permute(signal: Tensor) -> Tensor:
    """Cuts the epoch into 1 to 11 pieces, and shuffles them."""
    count, samples, device = len(signal), signal.shape[-1], signal.device
    used = torch.arange(MAX_PIECES - 1, device=device) < torch.randint(MAX_PIECES, (count, 1), device=device)
    cuts, time = torch.randint(1, samples, used.shape, device=device), torch.arange(samples, device=device)
    piece = ((time >= cuts[..., None]) & used[..., None]).sum(1)
    place = torch.rand(count, MAX_PIECES, device=device).argsort(1).gather(1, piece)
    return signal.gather(-1, (place * samples + time).argsort(1)[:, None].expand_as(signal))


WEAK = ("scale",)
STRONG = ("permute", "jitter")


def temporal_loss(predicted: Tensor, future: Tensor) -> Tensor:
    """Both are B × K × D. At each of K steps, an epoch's future must pick out the prediction that was made for it."""
    scores = torch.einsum("bkd,ckd->kbc", future, predicted)
    return -scores.log_softmax(-1).diagonal(dim1=1, dim2=2).mean()


class ThreeBlocks(SequenceEncoder):
    """It reads µV as they are."""

    def __init__(self, signal: SignalSpec, width: float) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        self.dim = signal.channels
        for channels, kernel, stride in ((32, 25, 3), (64, 8, 1), (128, 8, 1)):
            inputs, self.dim = self.dim, scaled(channels, width)
            layers += [*conv_norm(inputs, self.dim, kernel, stride), relu(), max_pool(2, 2, 1)]
            layers += [Dropout(0.35)] * (stride > 1)
        self.layers = nn.Sequential(*layers, AlongTime())


class TSTCC(Method):
    title = "TS-TCC"
    passes = 40
    quick: ClassVar = {**Method.quick, "batch_size": 32, "width": 0.25, "gain_per": "epoch"}

    class Params(TrainingParams):
        encoder: EncoderName = "ts-tcc"
        lr: LearningRate = 3e-4
        weight_decay: WeightDecay = 3e-4
        batch_size: BatchSize = 128
        temperature: Temperature = 0.2
        lambda_context: Annotated[
            Weight, Field(description="weight of the contextual loss"), Explore(0.1, 10, log=True)
        ] = 0.7
        horizon: Annotated[float, Field(gt=0, lt=1, description="share of the epoch predicted"), Explore(0.1, 0.7)] = (
            0.4
        )
        augmentations: Annotated[str, subset_of(*WEAK, *STRONG), Field(description="transforms to apply")] = "all"
        gain_per: Annotated[
            Literal["sample", "epoch"], Field(description="what `scale` draws a gain for"), Earlier("sample", until=2)
        ] = "sample"

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        with torch.no_grad():
            length = self.encoder.eval().sequence(torch.ones(1, signal.channels, signal.samples)).shape[1]
        self.encoder.train()
        self.in_parts, self.length, dim = length == 1, length if length > 1 else PARTS, self.encoder.dim
        self.ahead = min(max(1, round(params.horizon * self.length)), self.length - 1)
        layer = nn.TransformerEncoderLayer(HIDDEN, 4, HIDDEN, 0.1, "gelu", batch_first=True, norm_first=True)
        self.transformer = nn.TransformerEncoder(layer, 4, enable_nested_tensor=False)
        self.inlet, self.token = nn.Linear(dim, HIDDEN), nn.Parameter(torch.randn(1, 1, HIDDEN))
        self.predictor = nn.Linear(HIDDEN, self.ahead * dim)
        self.projector = nn.Sequential(nn.Linear(HIDDEN, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Linear(64, 32))

    @classmethod
    def ablations(cls, signal: SignalSpec) -> list[dict[str, Any]]:
        return [{"lambda_context": 0}, {"augmentations": "scale"}, {"augmentations": "permute+jitter"}]

    def optimizer(self) -> torch.optim.Optimizer:
        return self.adam(betas=(0.9, 0.99))

    def transforms(self) -> dict[str, Callable[[Tensor], Tensor]]:
        scale = scale_epochs if self.params.gain_per == "epoch" else scale_samples
        every = {"scale": scale, "permute": permute, "jitter": jitter}
        return {name: transform for name, transform in every.items() if name in self.params.augmentations.split("+")}

    def steps(self, signal: Tensor, family: tuple[str, ...]) -> Tensor:
        """A view's vectors along time, of unit length."""
        for name, transform in self.transforms().items():
            signal = transform(signal) if name in family else signal
        if not self.in_parts:
            return F.normalize(self.encoder.sequence(signal), dim=-1)
        size = signal.shape[-1] // PARTS
        parts = signal.unfold(-1, size, size).transpose(1, 2).flatten(0, 1)
        repeated = parts.repeat(1, 1, PARTS + 1)[..., : signal.shape[-1]]
        return F.normalize(self.encoder(repeated).unflatten(0, (-1, PARTS)), dim=-1)

    def predict(self, read: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        """The temporal loss from a random point of time on, and the projected context."""
        now = 1 + int(torch.randint(self.length - self.ahead, (), device="cpu"))
        context = self.transformer(torch.cat([self.token.expand(len(read), -1, -1), self.inlet(read[:, :now])], 1))[
            :, 0
        ]
        predicted = self.predictor(context).unflatten(1, (self.ahead, -1))
        return temporal_loss(gather(predicted), gather(other[:, now : now + self.ahead])), gather(
            self.projector(context)
        )

    def loss(self, batch: Batch) -> Tensor:
        weak, strong = self.steps(batch.signal, WEAK), self.steps(batch.signal, STRONG)
        (one_way, first), (other_way, second) = self.predict(weak, strong), self.predict(strong, weak)
        return one_way + other_way + self.params.lambda_context * nt_xent(first, second, self.params.temperature)
