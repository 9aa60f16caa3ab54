"""Probes as a user would write them, and one way to fit any probe to a plain matrix."""

import os
import time
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from pydantic import Field

from study.probes.base import Night, Probe
from study.probes.logistic import Logistic
from study.probes.registry import make_probe
from study.training.network import seeded


def fitted(name, features, stages, **params):
    """A function from features to probabilities. All epochs count as one night."""
    with seeded():
        probe = make_probe({"probe": name, **params}, features.shape[1])
        probe.fit([Night(torch.from_numpy(features), torch.arange(len(stages)), torch.from_numpy(stages))])
    return lambda new: probe.probabilities(new, np.arange(len(new)))


def forest():
    from sklearn.ensemble import RandomForestClassifier

    return RandomForestClassifier(5)


def linear_svm():
    from sklearn.svm import LinearSVC

    return LinearSVC()


def regressor():
    from sklearn.linear_model import Ridge

    return Ridge()


class Forgetful(Probe):
    """What it learns is in no buffer."""

    shares = torch.full((5,), 0.2)

    def fit(self, nights):
        stages = torch.cat([night.stages for night in nights])
        self.shares = torch.bincount(stages[stages >= 0], minlength=5) / (stages >= 0).sum()

    def forward(self, features, epoch_numbers):
        return self.shares.expand(len(features), 5)


def mark(name):
    return Path(os.environ["STUDY_CACHE"], name)


class Slow(Logistic):
    """It sleeps before it fits the four features of the stand-in methods."""

    class Params(Logistic.Params):
        probe_seconds: Annotated[float, Field(ge=0)] = 1

    def fit(self, nights):
        if self.dimensions == 4 and not self.scales_by_night:
            time.sleep(self.params.probe_seconds)
        super().fit(nights)


class DiesOnce(Logistic):
    """The first process that fits it to a stand-in method's features is killed. It notes the GPUs that it holds."""

    def fit(self, nights):
        if len(nights) > 1:
            import ray

            with mark("gpus of probes").open("a") as file:
                file.write(str(len(ray.get_gpu_ids())))
        if self.dimensions == 4 and not mark("died").exists():
            mark("died").touch()
            os._exit(1)
        super().fit(nights)


class LongButAlive(Slow):
    """It says that it advances while it takes its time."""

    def fit(self, nights):
        if self.dimensions == 4 and not self.scales_by_night:
            for _ in range(round(self.params.probe_seconds)):
                time.sleep(1)
                self.on_progress()
        Logistic.fit(self, nights)
