"""Makes batches of noise, and a trainer for them, so that a method can be tried without data."""

import numpy as np
import torch
from torch import Tensor

from methods.base import Method
from methods.signal import N_STAGES, Batch, SignalSpec
from study.plans.budget_watch import NOMINAL_STEPS
from study.training.batch_loader import BatchLoader
from study.training.loop import Trainer
from study.training.reader import ShardReader
from study.training.worker_group import WorkerGroup

EXAMPLES = 4
NIGHT_EPOCHS = 2000


def fixed_epochs(count: int, signal: SignalSpec) -> Tensor:
    """Returns noise with the size and the falling spectrum of EEG, which differs from epoch to epoch."""
    rng = np.random.default_rng(0)
    white = rng.uniform(-1, 1, (count, signal.channels, signal.samples))
    gain_uv = rng.uniform(5, 60, (count, signal.channels, 1))
    return torch.from_numpy(gain_uv * white + 2 * white.cumsum(-1)).float()


def fixed_batch(method: Method) -> Batch:
    """Returns a small batch of noise in the shape that a method's sampler draws. It is the same on every call."""
    epoch_numbers = np.arange(NIGHT_EPOCHS)
    stage = epoch_numbers // 7 % N_STAGES if method.supervised or method.reads_labels else np.full(NIGHT_EPOCHS, -1)
    rows, target = method.sampler().draw(epoch_numbers, stage, np.random.default_rng(0))
    chosen = np.linspace(0, len(rows) - 1, EXAMPLES).astype(int)
    epochs = fixed_epochs(rows[chosen].size, method.signal)
    return Batch(epochs.unflatten(0, rows[chosen].shape), torch.from_numpy(target[chosen]))


def noise_batch(method: Method, size: int, device: torch.device) -> Batch:
    """Returns a batch of noise with so many of a method's examples."""
    example = fixed_batch(method)
    signal = 30 * torch.randn(size, *example.signal.shape[1:])
    return Batch(signal.to(device), example.target[torch.arange(size) % EXAMPLES].to(device))


def bare_trainer(method: Method, workers: WorkerGroup) -> Trainer:
    """Returns a trainer without data or a checkpoint, whose `step` is given its batches."""
    return Trainer(method.train(), BatchLoader.of(method, ShardReader(), [], seed=0), workers, NOMINAL_STEPS)
