"""Nights of made-up features that are noisy in each epoch, so that context pays."""

import numpy as np
import torch
from sklearn.metrics import f1_score

from study.probes.base import Night


def markov_hypnograms(count, epochs, rng):
    """Bouts of about 25 epochs, in a night's usual shares."""
    bouts = (
        rng.choice(5, epochs, p=[0.2, 0.1, 0.35, 0.15, 0.2]).repeat(rng.geometric(0.04, epochs)) for _ in range(count)
    )
    return [stages[:epochs] for stages in bouts]


def noisy_nights(hypnograms, rng, dimensions=16, noise=1.0):
    """A stage of −1 is a gap."""
    means = np.eye(5, dimensions) * 1.1
    nights = []
    for stages in hypnograms:
        numbers = np.flatnonzero(stages >= 0)
        features = means[stages[numbers]] + noise * rng.normal(size=(len(numbers), dimensions))
        nights.append(
            Night(torch.tensor(features).float(), torch.tensor(numbers), torch.tensor(stages[numbers]).long())
        )
    return nights


def macro_f1(probe, nights):
    predicted = [probe.probabilities(night.features.numpy(), night.epoch_numbers.numpy()).argmax(1) for night in nights]
    return f1_score(torch.cat([night.stages for night in nights]), np.concatenate(predicted), average="macro")
