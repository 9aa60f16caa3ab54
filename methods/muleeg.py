"""mulEEG (Kumar, Reddy et al. 2022) and its paper's baselines. Only the time encoder is probed."""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from methods.augmentations.muleeg import FAMILIES, TRANSFORMS, two_views
from methods.base import Method
from methods.encoders import build_encoder
from methods.gather import gather
from methods.losses.contrastive import diverse_loss, nt_xent
from methods.params import (
    EncoderName,
    Explore,
    LearningRate,
    Schedule,
    Temperature,
    TrainingParams,
    Weight,
    WeightDecay,
    subset_of,
)
from methods.signal import Batch, SignalSpec


class ViewParams(TrainingParams):
    encoder: EncoderName = "muleeg-time"
    lr: LearningRate = 3e-4
    weight_decay: WeightDecay = 3e-5
    temperature: Temperature = 1
    schedule: Schedule = "plateau"
    augmentations: Annotated[str, subset_of(*TRANSFORMS), Field(description="transforms to apply")] = "all"


class Heads(nn.ModuleList):
    """A projection head for each view: encoders are shared between the views, heads are not."""

    def __init__(self, *dims: int) -> None:
        super().__init__(
            nn.Sequential(nn.Linear(dim, 128), nn.BatchNorm1d(128), nn.ReLU(), nn.Linear(128, 128)) for dim in dims
        )

    def forward(self, features: list[Tensor]) -> tuple[Tensor, Tensor]:
        return gather(self[0](features[0])), gather(self[1](features[1]))


class _TwoViews(Method):
    Params: ClassVar[type[ViewParams]] = ViewParams
    passes = 140
    quick: ClassVar = {"steps": 300, "batch_size": 32, "lr": 3e-3, "width": 0.25}

    @classmethod
    def ablations(cls, signal: SignalSpec) -> list[dict[str, Any]]:
        return [{"augmentations": "+".join(name for name in TRANSFORMS if name != out)} for out in TRANSFORMS]

    def optimizer(self) -> torch.optim.Optimizer:
        return self.adam(betas=(0.9, 0.99))

    def scheduler(self, optimizer: torch.optim.Optimizer) -> ReduceLROnPlateau | None:
        return ReduceLROnPlateau(optimizer, factor=0.2, patience=5) if self.params.schedule == "plateau" else None

    def transforms(self) -> dict[str, Callable[[Tensor], Tensor]]:
        enabled = self.params.augmentations.split("+")
        return {name: transform for family in FAMILIES for name, transform in family.items() if name in enabled}

    def views(self, batch: Batch) -> list[Tensor]:
        return two_views(batch.signal, self.params.augmentations)


class SingleView(_TwoViews):
    """One encoder alone. `encoder=muleeg-spectrogram` gives the paper's other single view."""

    title = "Single view"

    def __init__(self, params: ViewParams, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.heads = Heads(self.encoder.dim, self.encoder.dim)

    def loss(self, batch: Batch) -> Tensor:
        first, second = self.heads([self.encoder(view) for view in self.views(batch)])
        return nt_xent(first, second, self.params.temperature)


class _TwoEncoders(_TwoViews):
    def __init__(self, params: ViewParams, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.spectrogram = build_encoder("muleeg-spectrogram", signal, params.width)

    def encode(self, batch: Batch) -> tuple[list[Tensor], list[Tensor]]:
        views = self.views(batch)
        return [self.encoder(view) for view in views], [self.spectrogram(view) for view in views]


class CMC(_TwoEncoders):
    title = "CMC"

    def __init__(self, params: ViewParams, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.heads = Heads(self.encoder.dim, self.spectrogram.dim)

    def loss(self, batch: Batch) -> Tensor:
        first, second = self.views(batch)
        time, spectrum = self.heads([self.encoder(first), self.spectrogram(second)])
        return nt_xent(time, spectrum, self.params.temperature)


class SimpleFusion(_TwoEncoders):
    title = "Simple fusion"

    def __init__(self, params: ViewParams, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.fusion_heads = Heads(*[self.encoder.dim + self.spectrogram.dim] * 2)

    def loss(self, batch: Batch) -> Tensor:
        return self.fusion_loss(*self.encode(batch))

    def fusion_loss(self, time: list[Tensor], spectrum: list[Tensor]) -> Tensor:
        first, second = self.fusion_heads([torch.cat(pair, 1) for pair in zip(time, spectrum, strict=True)])
        return nt_xent(first, second, self.params.temperature)


class MulEEG(SimpleFusion):
    """λ_contrastive · (L_TT + L_SS + λ_fusion · L_FF) + λ_diverse · L_D."""

    title = "mulEEG"

    class Params(ViewParams):
        diverse_temperature: Annotated[
            float, Field(gt=0, description="temperature of the diverse loss"), Explore(0.1, 20, log=True)
        ] = 10
        lambda_contrastive: Annotated[
            Weight, Field(description="weight of the three contrastive terms"), Explore(0.1, 10, log=True)
        ] = 1
        lambda_diverse: Annotated[
            Weight, Field(description="weight of the diverse loss"), Explore(0.1, 10, log=True)
        ] = 1
        lambda_fusion: Annotated[Weight, Field(description="weight of the fusion term among the three")] = 1

    def __init__(self, params: ViewParams, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.time_heads = Heads(self.encoder.dim, self.encoder.dim)
        self.spectrum_heads = Heads(self.spectrogram.dim, self.spectrogram.dim)

    @classmethod
    def ablations(cls, signal: SignalSpec) -> list[dict[str, Any]]:
        return [{"lambda_diverse": 0}, {"lambda_fusion": 0}, {"lambda_diverse": 0, "lambda_fusion": 0}]

    def loss(self, batch: Batch) -> Tensor:
        params = self.params
        time, spectrum = self.encode(batch)
        (t1, t2), (s1, s2) = self.time_heads(time), self.spectrum_heads(spectrum)
        fusion = self.fusion_loss(time, spectrum)
        within = nt_xent(t1, t2, params.temperature) + nt_xent(s1, s2, params.temperature)
        diverse = diverse_loss(t1, t2, s1, s2, params.diverse_temperature)
        return params.lambda_contrastive * (within + params.lambda_fusion * fusion) + params.lambda_diverse * diverse
