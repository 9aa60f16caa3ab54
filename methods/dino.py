"""DINO (Caron et al. 2021), with the temperatures and recipe that OSF has for sleep, on ContraWR's encoder."""

from typing import Annotated, Any, ClassVar

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from methods.gather import gather
from methods.params import Beta2, ClipGradNorm, Explore, LearningRate, OptimizerName, ScheduleName, WeightDecay
from methods.siamese import ChannelDropout, Ema, EmaSchedule, Momentum, MomentumParams
from methods.signal import Batch, SignalSpec

HIDDEN = 512
BOTTLENECK = 64
CENTRE_MOMENTUM = 0.9
FIRST_TEACHER_TEMPERATURE = 0.04


def dino_loss(
    student: Tensor, teacher: Tensor, centre: Tensor, temperature: float, teacher_temperature: float
) -> Tensor:
    """Returns DINO's loss (Caron et al. 2021): the student on one view against the centred teacher on the other.

    Args:
        student: The student's logits of two views, 2 × B × K.
        teacher: The teacher's logits of the same views. No gradient reaches them.
        centre: The running mean of the teacher's logits, K.
        temperature: What the student's logits are divided by.
        teacher_temperature: What the teacher's are divided by, after centring.

    Returns:
        The mean loss, a scalar.
    """
    targets = ((teacher.detach() - centre) / teacher_temperature).softmax(-1)
    return -(targets.flip(0) * (student / temperature).log_softmax(-1)).sum(-1).mean()


class PrototypeHead(nn.Module):
    """Maps B × D embeddings to their cosine similarity with each of some learned prototypes."""

    def __init__(self, inputs: int, prototypes: int) -> None:
        super().__init__()
        first, second = (
            [nn.Linear(size, HIDDEN, bias=False), nn.BatchNorm1d(HIDDEN), nn.GELU()] for size in (inputs, HIDDEN)
        )
        self.layers = nn.Sequential(*first, *second, nn.Linear(HIDDEN, BOTTLENECK))
        self.prototypes = nn.Parameter(torch.randn(prototypes, BOTTLENECK) / BOTTLENECK**0.5)

    def forward(self, embeddings: Tensor) -> Tensor:
        """Returns B × K logits from −1 to 1."""
        return F.normalize(self.layers(embeddings)) @ F.normalize(self.prototypes).T


class DINO(Momentum):
    """Trains the network to sort one view among prototypes as its slowly updated copy, the teacher, sorts the other.

    Centring keeps the teacher from choosing one prototype for all, and a low temperature from choosing none.
    """

    title = "DINO"
    passes = 30
    quick: ClassVar = {**Momentum.quick, "prototypes": 64, "weight_decay": 0.04, "channel_dropout": 0}
    centre: Tensor

    class Params(MomentumParams):
        lr: LearningRate = 5e-5
        optimizer: OptimizerName = "adamw"
        beta2: Beta2 = 0.95
        weight_decay: WeightDecay = 0.2
        schedule: ScheduleName = "cosine"
        clip_grad_norm: ClipGradNorm = 3
        ema: Ema = 0.996
        ema_schedule: EmaSchedule = "cosine"
        channel_dropout: ChannelDropout = 0.5
        prototypes: Annotated[int, Field(ge=2, le=65536, description="the classes that the teacher sorts into")] = 2048
        temperature: Annotated[
            float, Field(gt=0, description="the student's temperature"), Explore(0.07, 0.3, True)
        ] = 0.1
        teacher_temperature: Annotated[
            float, Field(gt=0, description="the teacher's, once it has risen from 0.04"), Explore(0.02, 0.09)
        ] = 0.07
        teacher_warmup_steps: Annotated[int, Field(ge=1, description="the steps over which that rises")] = 10_000

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.register_buffer("centre", torch.zeros(params.prototypes))

    def make_projector(self) -> nn.Module:
        return PrototypeHead(self.encoder.dim, self.params.prototypes)

    def loss(self, batch: Batch) -> Tensor:
        """Returns DINO's loss (Caron et al. 2021) on two augmented views of each epoch, and moves the centre.

        Args:
            batch: Its `signal` is B × C × N (epochs × channels × samples), in µV.

        Returns:
            The loss, a scalar.
        """
        params = self.params
        views = [self.augment(batch.signal) for _ in range(2)]
        student = torch.stack([gather(self.projector(self.encoder(view))) for view in views])
        with torch.no_grad():
            teacher = torch.stack([gather(self.target(view)) for view in views])
        share = min(1, self.training_state.step / params.teacher_warmup_steps)
        temperature = FIRST_TEACHER_TEMPERATURE + share * (params.teacher_temperature - FIRST_TEACHER_TEMPERATURE)
        loss = dino_loss(student, teacher, self.centre, params.temperature, temperature)
        if self.training:
            self.centre.lerp_(teacher.mean((0, 1)), 1 - CENTRE_MOMENTUM)
        return loss
