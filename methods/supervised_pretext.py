"""mulEEG's supervised baseline: its time encoder learns from the pretext group's labels, and is then probed."""

from typing import Annotated, Any, ClassVar

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F
from torch.optim.lr_scheduler import ReduceLROnPlateau

from methods.base import Method
from methods.params import EncoderName, LearningRate, Schedule, TrainingParams, WeightDecay
from methods.samplers import Labelled
from methods.signal import N_STAGES, Batch, SignalSpec


class SupervisedPretext(Method):
    title = "Supervised pretraining"
    passes = 300
    reads_labels = True
    quick: ClassVar = {"steps": 300, "batch_size": 32, "lr": 3e-3, "width": 0.25}

    class Params(TrainingParams):
        encoder: EncoderName = "muleeg-time"
        lr: LearningRate = 3e-4
        weight_decay: WeightDecay = 3e-5
        schedule: Schedule = "plateau"
        patience: Annotated[int, Field(ge=0, description="passes without progress before stopping; 0 is never")] = 10

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.patience, self.head = params.patience, nn.Linear(self.encoder.dim, N_STAGES)

    def sampler(self) -> Labelled:
        return Labelled()

    def optimizer(self) -> torch.optim.Optimizer:
        return self.adam(betas=(0.9, 0.99))

    def scheduler(self, optimizer: torch.optim.Optimizer) -> ReduceLROnPlateau | None:
        return ReduceLROnPlateau(optimizer, factor=0.2, patience=5) if self.params.schedule == "plateau" else None

    def logits(self, batch: Batch) -> Tensor:
        return self.head(self.encoder(batch.signal[:, 0]))

    def loss(self, batch: Batch) -> Tensor:
        return F.cross_entropy(self.logits(batch), batch.target)

    def pretext_score(self, batch: Batch) -> Tensor:
        return (self.logits(batch).argmax(1) == batch.target).float().mean()
