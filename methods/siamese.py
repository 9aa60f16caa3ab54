"""What ContraWR and its baselines share: two augmented views, a projector and perhaps a slow target."""

import copy
from collections.abc import Callable
from itertools import combinations
from typing import Annotated, Any, ClassVar, Literal

import torch
from pydantic import Field
from torch import Tensor, nn

from methods.augmentations.contrawr import TRANSFORMS, OneOfFour, usable
from methods.base import Method, mlp
from methods.params import TrainingParams, subset_of
from methods.signal import Batch, SignalSpec


class SiameseParams(TrainingParams):
    augmentations: Annotated[str, subset_of(*TRANSFORMS), Field(description="transforms to draw from")] = "all"
    augmentation_strength: Annotated[
        Literal["sleep-edf", "shhs", "mgh"], Field(description="whose bands, clip level and noise to use")
    ] = "sleep-edf"


class MomentumParams(SiameseParams):
    ema: Annotated[float, Field(ge=0, le=1, description="share of itself that the target keeps a step")] = 0.9995


class Siamese(Method):
    Params: ClassVar[type[SiameseParams]] = SiameseParams
    demo: ClassVar = {"steps": 240, "batch_size": 32, "lr": 3e-3, "ema": 0.9}

    def __init__(self, params: SiameseParams, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.projector = mlp(self.encoder.dim, self.encoder.dim, self.encoder.dim)
        self.augment = OneOfFour(signal, params.augmentations, params.augmentation_strength)

    @classmethod
    def ablations(cls, signal: SignalSpec) -> list[dict[str, Any]]:
        names = usable(signal)
        subsets = (subset for size in range(1, len(names)) for subset in combinations(names, size))
        return [{"augmentations": "+".join(subset)} for subset in subsets]

    def transforms(self) -> dict[str, Callable[[Tensor], Tensor]]:
        return {name: getattr(self.augment, name) for name in self.augment.enabled}

    def project(self, batch: Batch) -> Tensor:
        """The online projection of a fresh view."""
        return self.projector(self.encoder(self.augment(batch.signal)))


class Momentum(Siamese):
    """The target is a moving average of the weights. It runs in training mode, as in the authors' code."""

    Params = MomentumParams
    quick: ClassVar = {**Method.quick, "ema": 0.98}

    def __init__(self, params: MomentumParams, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.target = copy.deepcopy(nn.Sequential(self.encoder, self.projector)).requires_grad_(False)

    @torch.no_grad()
    def project_target(self, batch: Batch) -> Tensor:
        return self.target(self.augment(batch.signal))

    @torch.no_grad()
    def after_step(self) -> None:
        online: list[Tensor] = [*self.encoder.parameters(), *self.projector.parameters()]
        torch._foreach_lerp_(list(self.target.parameters()), online, 1 - self.params.ema)
