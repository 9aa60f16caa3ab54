"""Methods that cost the host what a step on a GPU would, and compute next to nothing."""

import time

import torch

from methods.base import Method
from methods.params import TrainingParams

STEP_S = 0.01


class Sleeps(Method):
    """Its step sleeps for 10 ms. Its embedding is each channel's mean and deviation."""

    class Params(TrainingParams):
        encoder: str = "stft"
        width: float = 0.1

    def __init__(self, params, signal):
        super().__init__(params, signal)
        self.encoder.requires_grad_(False)
        self.weight = torch.nn.Parameter(torch.ones(1))

    def wait(self):
        time.sleep(STEP_S)

    def loss(self, batch):
        self.wait()
        return self.weight.square().sum()

    def embed(self, signal):
        return torch.cat([signal.mean(-1), signal.std(-1)], 1)


class Launches(Sleeps):
    """Its step keeps Python busy with small torch calls, as launching kernels does."""

    def wait(self):
        value = torch.zeros(8)
        for _ in range(2500):
            value = value + 1


class NeedsAWholeGpu(Sleeps):
    """At a learning rate above 0.5 it runs out of memory on less than a whole GPU, and above 0.8 on any."""

    def after_step(self):
        import ray

        self.steps = getattr(self, "steps", 0) + 1
        if not ray.is_initialized() or self.steps < 5:
            return
        bundles = ray.util.get_current_placement_group()
        share = bundles.bundle_specs[0]["GPU"] if bundles else 1
        if self.params.lr > 0.8 or (self.params.lr > 0.5 and share < 1):
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 20.00 MiB")
