"""A real search on a Ray that claims 16 CPUs, with a method whose step sleeps and whose best setting is known.

python -m tests.bench.slots [--trials N] [--sampler NAME] [--pruner NAME]
"""

import argparse
import math
import tempfile
import time
from typing import Annotated

import numpy as np
import torch

import study
from methods.base import Method
from methods.features import LogSpectrum
from methods.params import EncoderName, Explore, TrainingParams
from study.common.locations import Location

SLOTS, STEPS, STEP_S = 16, 160, 0.25
BEST = {"x": 0.7, "y": 0.25}


def distance(params):
    return math.dist(BEST.values(), [params[name] for name in BEST])


def no_encoder(channels, samples, rate_hz):
    return torch.nn.Sequential(torch.nn.AdaptiveAvgPool1d(1), torch.nn.Flatten())


class Sleeper(Method):
    """Its embedding is the log spectrum, in noise that grows with the distance from `BEST` and falls as it trains."""

    class Params(TrainingParams):
        encoder: EncoderName = "tests.bench.slots:no_encoder"
        x: Annotated[float, Explore(0, 1)] = 0.2
        y: Annotated[float, Explore(0, 1)] = 0.8

    def __init__(self, params, signal):
        super().__init__(params, signal)
        self.spectrum, self.weight = LogSpectrum(LogSpectrum.Params(), signal), torch.nn.Parameter(torch.ones(()))
        self.register_buffer("steps", torch.zeros(()))
        self.step_s = STEP_S * np.random.default_rng(round(1e6 * params.x)).lognormal(0, 0.3)

    def loss(self, batch):
        return self.weight.square()

    def after_step(self):
        self.steps += 1
        time.sleep(self.step_s)

    def embed(self, signal):
        features = self.spectrum.embed(signal)
        noise = (1000 * features.roll(1, 1)).sin()
        return features + noise * 6 * distance(vars(self.params)) * (2 - self.steps / STEPS)


def report(trials=48, **options):
    from study.cluster import session
    from study.shards.simulated import simulated_cohort

    session.usable_cores = lambda: SLOTS
    with tempfile.TemporaryDirectory() as workspace, session.ray_session():
        data = simulated_cohort(Location.of(workspace) / "shards", people=8, epochs=40).folder.uri
        settings = {"set": {"steps": STEPS, "batch_size": 2}, "vary": dict.fromkeys(BEST), "seeds": 1, "trials": trials}
        folder = study.run_sweep("tests.bench.slots:Sleeper", data=data, workspace=workspace, **settings, **options)
        table = study.load_results(folder).query("role == 'trial'")
    table["distance"] = table.apply(distance, axis=1)
    print("| Trials | Pruned | Median distance from the best setting |\n|---|---|---|")
    for first in range(0, trials, 8):
        part = table[table.trial.between(first, first + 7)]
        print(f"| {first + 1}–{first + len(part)} | {sum(part.status == 'pruned')} | {part.distance.median():.2f} |")
    at_random = np.median([distance(dict(zip(BEST, xy, strict=True))) for xy in np.random.rand(9999, 2)])
    print(f"At random it is {at_random:.2f}. The trials took {table.steps.sum() / STEPS:.1f} whole trials' steps.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=48)
    parser.add_argument("--sampler")
    parser.add_argument("--pruner")
    report(**vars(parser.parse_args()))
