"""The base classes of ContraWR and its baselines: two augmented views, a projector and perhaps a target network."""

import copy
import math
from collections.abc import Callable
from itertools import combinations
from typing import Annotated, Any, ClassVar, Literal

import torch
from pydantic import Field
from torch import Tensor, nn

from methods.augmentations.contrawr import TRANSFORMS, OneOfFour, usable_transforms
from methods.base import Method, mlp
from methods.params import Earlier, InRecipe, TrainingParams, subset_of
from methods.recipe import is_in_recipe
from methods.signal import Batch, SignalSpec

ChannelDropout = Annotated[float, Field(ge=0, le=1, description="the chance that a view loses a channel; it keeps one")]
Ema = Annotated[float, Field(ge=0, le=1, description="how slowly the network's averaged copy follows it; 1 is never")]
EmaSchedule = Annotated[
    Literal["constant", "linear", "cosine"],
    Field(description="how ema rises to 1 by the last step, if it does"),
    InRecipe(),
]


class SiameseParams(TrainingParams):
    """Holds the hyperparameters that choose ContraWR's augmentations."""

    augmentations: Annotated[
        str, subset_of(*TRANSFORMS), Field(description="the random changes to choose from, joined by +")
    ] = "all"
    augmentation_strength: Annotated[
        Literal["sleep-edf", "shhs", "mgh"],
        Field(description="the cohort whose filter bands and noise levels are used"),
    ] = "sleep-edf"
    channel_dropout: Annotated[ChannelDropout, Earlier(0.0, until=3)] = 0


class MomentumParams(SiameseParams):
    """Adds the decay rate of the target network's exponential moving average (EMA)."""

    ema: Ema = 0.9995
    ema_schedule: Annotated[EmaSchedule, Earlier("constant", until=3)] = "constant"


class Siamese(Method):
    """Serves as the base of methods that compare the projections of two augmented views of each epoch."""

    Params: ClassVar[type[SiameseParams]] = SiameseParams
    demo: ClassVar = {"steps": 240, "batch_size": 32, "lr": 3e-3, "ema": 0.9}

    def __init__(self, params: SiameseParams, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.projector = self.make_projector()
        self.augment = OneOfFour(signal, params.augmentations, params.augmentation_strength, params.channel_dropout)

    def make_projector(self) -> nn.Module:
        """Returns the layers between the embedding and the loss."""
        return mlp(self.encoder.dim, self.encoder.dim, self.encoder.dim)

    @classmethod
    def ablations(cls, signal: SignalSpec) -> list[dict[str, Any]]:
        """Returns the settings to compare with the default: every non-empty, proper subset of the augmentations."""
        names = usable_transforms(signal)
        subsets = (subset for size in range(1, len(names)) for subset in combinations(names, size))
        return [{"augmentations": "+".join(subset)} for subset in subsets]

    def transforms(self) -> dict[str, Callable[[Tensor], Tensor]]:
        """Returns the enabled augmentations by name."""
        names = [*self.augment.enabled, *(["channel_dropout"] if self.params.channel_dropout else [])]
        return {name: getattr(self.augment, name) for name in names}

    def project(self, batch: Batch) -> Tensor:
        """Augments the batch afresh, and returns its B × D projections by the online encoder and projector."""
        return self.projector(self.encoder(self.augment(batch.signal)))


class Momentum(Siamese):
    """Adds a target network, whose weights are a moving average of the encoder's and the projector's.

    The target network runs in training mode, as in the authors' code.
    """

    Params = MomentumParams
    quick: ClassVar = {**Method.quick, "ema": 0.98}

    def __init__(self, params: MomentumParams, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.target = copy.deepcopy(nn.Sequential(self.encoder, self.projector)).requires_grad_(False)
        self._ema_ramp = params.ema_schedule if is_in_recipe(type(params), "ema_schedule") else "constant"
        self._ema_ramp_steps = 0 if self._ema_ramp == "constant" else params.steps

    def _ema_step_size(self) -> float:
        """Returns 1 − `ema` for the step that has just been taken."""
        if not self._ema_ramp_steps:
            return 1 - self.params.ema
        share = (self.training_state.step - 1) / self._ema_ramp_steps
        left = 1 - share if self._ema_ramp == "linear" else (1 + math.cos(math.pi * share)) / 2
        self.log("ema", 1 - left * (1 - self.params.ema))
        return left * (1 - self.params.ema)

    @torch.no_grad()
    def project_target(self, batch: Batch) -> Tensor:
        """Augments the batch afresh, and returns its B × D projections by the target network, without gradients."""
        return self.target(self.augment(batch.signal))

    @torch.no_grad()
    def after_step(self) -> None:
        """Moves the target network's weights a fraction 1 − `ema` of the way towards the online network's."""
        online: list[Tensor] = [*self.encoder.parameters(), *self.projector.parameters()]
        torch._foreach_lerp_(list(self.target.parameters()), online, self._ema_step_size())
