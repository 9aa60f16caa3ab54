"""Small methods as a user would write them, for the tests of recipes."""

import random

import numpy as np
import torch
from torch.optim import lr_scheduler as schedulers

from methods.base import Method
from methods.gather import gather
from methods.params import TrainingParams

SCHEDULERS = {
    "warm-up and cosine": lambda optimizer, steps: schedulers.SequentialLR(
        optimizer,
        [schedulers.LinearLR(optimizer, 0.1, total_iters=3), schedulers.CosineAnnealingLR(optimizer, steps - 3)],
        [3],
    ),
    "one cycle": lambda optimizer, steps: schedulers.OneCycleLR(optimizer, 0.1, total_steps=steps),
    "lambda": lambda optimizer, steps: schedulers.LambdaLR(optimizer, lambda step: 1 / (1 + step)),
    "milestones": lambda optimizer, steps: schedulers.MultiStepLR(optimizer, [2, 7]),
    "restarts": lambda optimizer, steps: schedulers.CosineAnnealingWarmRestarts(optimizer, 4),
    "cyclic": lambda optimizer, steps: schedulers.CyclicLR(optimizer, 1e-3, 0.1, 2),
    "chained": lambda optimizer, steps: schedulers.ChainedScheduler(
        [schedulers.ExponentialLR(optimizer, 0.9), schedulers.StepLR(optimizer, 4)]
    ),
}


def tiny_encoder(channels, samples, rate_hz):
    layers = [torch.nn.Linear(channels * 8, 8), torch.nn.LayerNorm(8), torch.nn.Tanh(), torch.nn.Linear(8, 6)]
    return torch.nn.Sequential(torch.nn.AdaptiveAvgPool1d(8), torch.nn.Flatten(), *layers)


class Plain(Method):
    """Its loss compares the examples of a batch, and draws nothing at random."""

    quick = {}  # noqa: RUF012

    class Params(TrainingParams):
        encoder: str = "tests.support.recipes:tiny_encoder"
        lr: float = 0.01
        batch_size: int = 8

    def loss(self, batch):
        embedded = gather(self.encoder(batch.signal))
        spread = embedded.std(0).mean()
        self.log("spread", spread)
        self.log("step", self.training_state.step)
        return (spread - 3).square() + embedded.mean(0).square().sum()


class OwnScheduler(Plain):
    class Params(Plain.Params):
        kind: str = "lambda"

    def scheduler(self, optimizer):
        return SCHEDULERS[self.params.kind](optimizer, self.params.steps)


class OwnNames(Plain):
    """It had parameters of these names before sleepsweep did."""

    class Params(Plain.Params):
        optimizer: str = "lars"
        warmup_steps: int = 1000
        accumulate: bool = True
        schedule: str = "cosine"


class OwnOptimizer(Plain):
    def optimizer(self):
        return torch.optim.RMSprop(self.parameters(), self.params.lr)


class ReadsBudgetLate(Plain):
    def loss(self, batch):
        return super().loss(batch) * (self.params.steps if self.training_state.step == 3 else 1)


class Counts(Plain):
    calls = 0

    def loss(self, batch):
        self.calls += 1
        return super().loss(batch) * (1 + self.calls % 3)


class DrawsElsewhere(Plain):
    def __init__(self, params, signal):
        super().__init__(params, signal)
        self.gain = 1 + np.random.rand()

    def loss(self, batch):
        return super().loss(batch) * (self.gain + np.random.rand() + random.random())


class IgnoresRate(Plain):
    def scheduler(self, optimizer):
        return torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, self.params.steps)
