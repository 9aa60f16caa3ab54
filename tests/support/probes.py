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


class Slips(Logistic):
    def fit(self, nights):
        raise KeyError("a slip in a probe")


def mark(name):
    return Path(os.environ["STUDY_CACHE"], name)


class Slow(Logistic):
    """On a network's features of real nights it sleeps, and notes when, and whether it held a GPU."""

    class Params(Logistic.Params):
        probe_seconds: Annotated[float, Field(ge=0)] = 1

    def fit(self, nights):
        if len(nights) > 1 and self.dimensions == 4 and self.params.probe_scaling == "none":
            import ray

            started_at = time.time()
            time.sleep(self.params.probe_seconds)
            gpus = len(ray.get_gpu_ids()) if ray.is_initialized() else 0
            with mark("probes.txt").open("a") as file:
                file.write(f"{started_at} {time.time()} {gpus}\n")
        super().fit(nights)


class DiesOnce(Logistic):
    """The first process that fits it to a network's features is killed."""

    def fit(self, nights):
        if len(nights) > 1 and self.dimensions == 4 and not mark("died").exists():
            mark("died").touch()
            os._exit(1)
        super().fit(nights)
