"""Methods that go wrong, as a user's own might."""

import os
import time
from pathlib import Path

import torch

from methods.moco import MoCo
from methods.samplers import Epochs
from methods.simclr import SimCLR
from study.training.node_cache import NodeCache


class Diverges(SimCLR):
    def loss(self, batch):
        return super().loss(batch) * torch.nan


class Collapses(SimCLR):
    def after_step(self):
        with torch.no_grad():
            for weight in self.encoder.parameters():
                weight.zero_()


class Crashes(SimCLR):
    def loss(self, batch):
        raise KeyError("a slip of the <user>'s")


class CrashesLater(SimCLR):
    def after_step(self):
        raise KeyError("a slip of the <user>'s")


class CrashesWhenCold(SimCLR):
    def loss(self, batch):
        assert self.params.temperature > 0.1
        return super().loss(batch)


class NeedsItsBatchSize(SimCLR):
    def loss(self, batch):
        return super().loss(batch) * torch.ones(len(batch.signal)).view(self.params.batch_size).mean()


class NeedsAGpu(SimCLR):
    def loss(self, batch):
        return super().loss(batch) * torch.ones((), device="cuda")


class Breaks(SimCLR):
    def after_step(self):
        if not hasattr(self, "stopped"):
            self.stopped = True
            breakpoint()


class Grows(SimCLR):
    def after_step(self):
        self.register_buffer("history", torch.zeros(1))


class _Peeking(Epochs):
    def draw(self, epoch_numbers, stages, rng):
        if (stages >= 0).any():
            raise LookupError("saw a label")
        return super().draw(epoch_numbers, stages, rng)


class Spy(SimCLR):
    def sampler(self):
        return _Peeking()


class SupervisedSpy(Spy):
    supervised = True


def brake():
    """While this file exists, `Paced` crawls, so that a fault meets it in mid-training on any machine."""
    return Path(os.environ["STUDY_CACHE"], "brake")


class Paced(MoCo):
    def after_step(self):
        super().after_step()
        if brake().exists():
            time.sleep(1)


class Poisons(SimCLR):
    """At a temperature of 5 it meets a CUDA error, after which nothing works in its process."""

    def loss(self, batch):
        if self.params.temperature == 5 or "POISONED" in os.environ:
            os.environ["POISONED"] = "1"
            raise torch.AcceleratorError("CUDA error: device-side assert triggered")
        return super().loss(batch)


class StopsEarly(SimCLR):
    """Its patience is no parameter."""

    patience = 1

    def pretext_score(self, batch):
        return -self.loss(batch)


class Hangs(SimCLR):
    """The first time that it gets so far, one of its workers stops for good."""

    def __init__(self, params, signal):
        super().__init__(params, signal)
        self.register_buffer("steps", torch.zeros(()))

    def after_step(self):
        self.steps += 1
        mark = Path(os.environ["STUDY_CACHE"], f"hung-{self.params.temperature}")
        if self.steps == 10 and not mark.exists():
            mark.write_text(str(os.getpid()))
            time.sleep(10_000)


class CacheOfAnyShard(NodeCache):
    """Takes the tests' shards to be on another disk than its own."""

    def _is_worth_caching(self, shard):
        return True
