"""mulEEG (Kumar, Reddy et al. 2022) and its paper's baselines. Only the time encoder is probed."""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar

import torch
from pydantic import Field
from torch import Tensor, nn

from methods.augmentations.muleeg import FAMILIES, TRANSFORMS, two_views
from methods.base import Method
from methods.encoders import build_encoder
from methods.gather import gather
from methods.losses.contrastive import diverse_loss, nt_xent
from methods.params import (
    Beta2,
    Earlier,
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
    """Holds the hyperparameters that mulEEG and its baselines share."""

    encoder: EncoderName = "muleeg-time"
    lr: LearningRate = 3e-4
    weight_decay: WeightDecay = 3e-5
    temperature: Temperature = 1
    beta2: Annotated[Beta2, Earlier(0.99, until=3)] = 0.99
    schedule: Schedule = "plateau"
    augmentations: Annotated[
        str, subset_of(*TRANSFORMS), Field(description="the random changes made to each epoch, joined by +")
    ] = "all"


class Heads(nn.ModuleList):
    """Holds a projection head for each of the two views. The views share their encoders, but not their heads."""

    def __init__(self, *dims: int) -> None:
        super().__init__(
            nn.Sequential(nn.Linear(dim, 128), nn.BatchNorm1d(128), nn.ReLU(), nn.Linear(128, 128)) for dim in dims
        )

    def forward(self, features: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Projects each view's B × D features with its own head, and returns both, B × 128, from all workers."""
        return gather(self[0](features[0])), gather(self[1](features[1]))


class _TwoViews(Method):
    """Serves as the base of mulEEG and its baselines, which share two augmented views."""

    Params: ClassVar[type[ViewParams]] = ViewParams
    passes = 140
    quick: ClassVar = {"steps": 300, "batch_size": 32, "lr": 3e-3, "width": 0.25}

    @classmethod
    def ablations(cls, signal: SignalSpec) -> list[dict[str, Any]]:
        """Returns the settings to compare with the default: each augmentation left out in turn."""
        return [{"augmentations": "+".join(name for name in TRANSFORMS if name != omitted)} for omitted in TRANSFORMS]

    def transforms(self) -> dict[str, Callable[[Tensor], Tensor]]:
        """Returns the enabled augmentations by name."""
        enabled = self.params.augmentations.split("+")
        return {name: transform for family in FAMILIES for name, transform in family.items() if name in enabled}

    def views(self, batch: Batch) -> list[Tensor]:
        """Returns two differently augmented copies of the batch's signal, each B × C × N."""
        return two_views(batch.signal, self.params.augmentations)


class SingleView(_TwoViews):
    """Contrasts two augmented views with one encoder. `encoder=muleeg-spectrogram` gives the paper's other variant.

    It is the baseline that shows what mulEEG's second encoder adds.
    """

    title = "Single view"

    def __init__(self, params: ViewParams, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.heads = Heads(self.encoder.dim, self.encoder.dim)

    def loss(self, batch: Batch) -> Tensor:
        """Returns the NT-Xent loss between one encoder's projections of two views (Kumar, Reddy et al. 2022).

        Args:
            batch: Its `signal` is B × C × N (epochs × channels × samples), in µV.

        Returns:
            The loss, a scalar.
        """
        first, second = self.heads([self.encoder(view) for view in self.views(batch)])
        return nt_xent(first, second, self.params.temperature)


class _TwoEncoders(_TwoViews):
    """Adds a spectrogram encoder beside the time encoder."""

    def __init__(self, params: ViewParams, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.spectrogram = build_encoder("muleeg-spectrogram", signal, params.width)

    def encode(self, batch: Batch) -> tuple[list[Tensor], list[Tensor]]:
        """Returns the time encoder's B × D embeddings of two augmented views, and the spectrogram encoder's."""
        views = self.views(batch)
        return [self.encoder(view) for view in views], [self.spectrogram(view) for view in views]


class CMC(_TwoEncoders):
    """Trains by contrastive multiview coding: the time and spectrogram encoders must agree on each epoch.

    It is the baseline that makes the two encoders alike, where mulEEG also keeps them different.
    """

    title = "CMC"

    def __init__(self, params: ViewParams, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.heads = Heads(self.encoder.dim, self.spectrogram.dim)

    def loss(self, batch: Batch) -> Tensor:
        """Returns the NT-Xent loss between the time encoder on one view and the spectrogram encoder on the other.

        This is the CMC baseline of mulEEG (Kumar, Reddy et al. 2022).

        Args:
            batch: Its `signal` is B × C × N (epochs × channels × samples), in µV.

        Returns:
            The loss, a scalar.
        """
        first, second = self.views(batch)
        time, spectrum = self.heads([self.encoder(first), self.spectrogram(second)])
        return nt_xent(time, spectrum, self.params.temperature)


class SimpleFusion(_TwoEncoders):
    """Contrasts two views, each represented by its time and spectrogram embeddings concatenated.

    It is the baseline that trains both encoders with one loss, where mulEEG also gives each its own.
    """

    title = "Simple fusion"

    def __init__(self, params: ViewParams, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        fused_dim = self.encoder.dim + self.spectrogram.dim
        self.fusion_heads = Heads(fused_dim, fused_dim)

    def loss(self, batch: Batch) -> Tensor:
        """Returns the NT-Xent loss between two views' concatenated embeddings (Kumar, Reddy et al. 2022).

        Args:
            batch: Its `signal` is B × C × N (epochs × channels × samples), in µV.

        Returns:
            The loss, a scalar.
        """
        return self.fusion_loss(*self.encode(batch))

    def fusion_loss(self, time: list[Tensor], spectrum: list[Tensor]) -> Tensor:
        """Returns the NT-Xent loss between two views' concatenated embeddings (Kumar, Reddy et al. 2022).

        Args:
            time: The time encoder's embeddings of the two views, each B × D.
            spectrum: The spectrogram encoder's embeddings of the two views, each B × D′.

        Returns:
            The loss, a scalar.
        """
        first, second = self.fusion_heads([torch.cat(pair, 1) for pair in zip(time, spectrum, strict=True)])
        return nt_xent(first, second, self.params.temperature)


class MulEEG(SimpleFusion):
    """Trains a time and a spectrogram encoder together, with three contrastive losses and the diverse loss.

    Each encoder sees the epoch in its own form, and the diverse loss keeps them from learning the same thing. Only the
    time encoder is kept for the probe.
    """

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
        """Returns the settings to compare with the default: no diverse loss, no fusion loss, and neither."""
        return [{"lambda_diverse": 0}, {"lambda_fusion": 0}, {"lambda_diverse": 0, "lambda_fusion": 0}]

    def loss(self, batch: Batch) -> Tensor:
        """Returns mulEEG's loss (Kumar, Reddy et al. 2022).

        It is λ_contrastive · (L_TT + L_SS + λ_fusion · L_FF) + λ_diverse · L_D. The first three terms are NT-Xent
        between two views' time, spectrogram and concatenated embeddings, and L_D is the diverse loss.

        Args:
            batch: Its `signal` is B × C × N (epochs × channels × samples), in µV.

        Returns:
            The loss, a scalar.
        """
        params = self.params
        time, spectrum = self.encode(batch)
        time1, time2 = self.time_heads(time)
        spectrum1, spectrum2 = self.spectrum_heads(spectrum)
        fusion = self.fusion_loss(time, spectrum)
        of_time = nt_xent(time1, time2, params.temperature)
        of_spectrum = nt_xent(spectrum1, spectrum2, params.temperature)
        diverse = diverse_loss(time1, time2, spectrum1, spectrum2, params.diverse_temperature)
        for name, term in {"time": of_time, "spectrogram": of_spectrum, "fusion": fusion, "diverse": diverse}.items():
            self.log(f"{name}_loss", term)
        contrastive = params.lambda_contrastive * (of_time + of_spectrum + params.lambda_fusion * fusion)
        return contrastive + params.lambda_diverse * diverse
