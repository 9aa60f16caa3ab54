"""A method of one's own with a recipe of today: two noisy copies must agree, and the features must not collapse."""

from typing import Annotated

import torch
from pydantic import Field

from methods.base import Method, mlp
from methods.gather import gather
from methods.params import ClipGradNorm, OptimizerName, ScheduleName, TrainingParams, WarmupSteps


class Spread(Method):
    class Params(TrainingParams):
        optimizer: OptimizerName = "adamw"
        schedule: ScheduleName = "cosine"
        warmup_steps: WarmupSteps = 20
        clip_grad_norm: ClipGradNorm = 1
        noise_uv: Annotated[float, Field(ge=0, description="the noise that is added by the last step")] = 10

    def __init__(self, params, signal):
        super().__init__(params, signal)
        self.projector = mlp(self.encoder.dim, 128, 64)

    def loss(self, batch):
        noise_uv = self.params.noise_uv * (self.training_state.step + 1) / self.params.steps
        copies = (batch.signal + noise_uv * torch.randn_like(batch.signal) for _ in range(2))
        first, second = (gather(self.projector(self.encoder(copy))) for copy in copies)
        agreement = (first - second).square().mean()
        centred = first - first.mean(0)
        spread = (centred.T @ centred / len(first) - torch.eye(64, device=first.device)).square().sum() / 64
        self.log("agreement", agreement)
        self.log("spread", spread)
        return agreement + spread
