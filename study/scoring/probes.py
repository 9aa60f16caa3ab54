"""Fits and applies probes: classifiers on frozen features. A fitted one is a few tensors, and needs no pickle."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from methods.base import mlp
from methods.samplers import neighbours
from methods.signal import N_STAGES
from reports.runs import scales_by_night
from study.common import scratch
from study.scoring.logistic import fit_in_chunks, fit_in_memory
from study.scoring.svm import fit_svm, squared_distances, svm_votes

ProbeState = dict[str, Tensor]
NEIGHBOURS = 10
#: How many epochs on each side the `context` probe sees.
CONTEXT_EPOCHS = 2
BATCH_SIZE = 64
PASSES = 10
MIN_STEPS = 300
#: Under three hours, a recording's mix of stages is not a night's.
MIN_NIGHT_EPOCHS = 360
_IMPOSSIBLE_LOGIT = -1e9


def default_steps(examples: int) -> int:
    """Returns how many steps a probe that is trained by gradient descent takes: ten passes, and at least 300."""
    return max(MIN_STEPS, math.ceil(PASSES * examples / BATCH_SIZE))


def probe_inputs(
    params: dict[str, Any], features: np.ndarray, epoch_numbers: np.ndarray, night: slice = slice(None)
) -> np.ndarray:
    """Returns one recording's features as a probe reads them: perhaps rectified, standardised, or with context.

    Args:
        params: The run's `probe` and `probe_scaling`. The `context` probe also sees the mean of the minute before and
            of the minute after, as a human scorer does.
        features: The recording's embeddings, of shape (epochs, dimensions).
        epoch_numbers: Each epoch's number from the recording's start, by which gaps are found.
        night: The rows whose mean and deviation are used to standardise. No label is used for that.
    """
    if params["probe"] == "rectified":
        features = features.clip(0)
    if scales_by_night(params):
        scaler = fit_standardiser(torch.from_numpy(features[night]))
        features = (features - scaler["mean"].numpy()) / scaler["scale"].numpy()
    if params["probe"] != "context":
        return features
    around = features[neighbours(epoch_numbers, CONTEXT_EPOCHS, CONTEXT_EPOCHS)]
    return np.hstack([features, around[:, :CONTEXT_EPOCHS].mean(1), around[:, -CONTEXT_EPOCHS:].mean(1)])


def _is_large(features: Tensor) -> bool:
    """Returns whether features are too large to be copied in memory."""
    return features.nbytes > scratch.MEMORY_BYTES


def fit_standardiser(features: Tensor) -> ProbeState:
    """Returns each column's `mean` and `scale`. The scale is its standard deviation, or 1 if it is constant."""
    mean = features.mean(0)
    deviation = features.std(0, correction=0)
    return {"mean": mean, "scale": torch.where(deviation > 1e-6 * mean.abs(), deviation, 1.0)}


def _fit_logistic(features: Tensor, stage: Tensor) -> ProbeState:
    """Fits logistic regression, and returns a weight and a bias for each stage. Absent ones are never predicted."""
    present = torch.bincount(stage).nonzero()[:, 0]
    weight = torch.zeros(N_STAGES, features.shape[1])
    bias = torch.full((N_STAGES,), _IMPOSSIBLE_LOGIT)
    bias[present] = 0
    if len(present) > 1:
        fit = fit_in_chunks if _is_large(features) else fit_in_memory
        fitted_weight, fitted_bias = fit(features, torch.searchsorted(present, stage))
        rows = present[-len(fitted_weight) :]  # of two classes, only the second has a row
        weight[rows] = fitted_weight
        bias[rows] = fitted_bias
    return {"weight": weight, "bias": bias}


def _fit_mlp(features: Tensor, stage: Tensor, steps: int, seed: int) -> ProbeState:
    """Trains a perceptron with one hidden layer to predict the stage, with Adam, and returns its weights."""
    torch.default_generator.manual_seed(seed)
    model = mlp(features.shape[1], 128, N_STAGES)
    optimizer = torch.optim.Adam(model.parameters(), lr=1e-3, fused=True)
    for _ in range(steps):
        rows = torch.randint(len(stage), (BATCH_SIZE,))
        optimizer.zero_grad()
        F.cross_entropy(model(F.dropout(features[rows], 0.2)), stage[rows]).backward()
        optimizer.step()
    return dict(zip(("hidden_weight", "hidden_bias", "weight", "bias"), model.state_dict().values(), strict=True))


def fit_probe(probe: str, inputs: np.ndarray, stages: np.ndarray, steps: int | None, seed: int) -> ProbeState:
    """Fits a classifier of sleep stages to standardised features, and returns its tensors.

    Args:
        probe: `knn`, `svm` or `mlp`. Any other probe is logistic regression.
        inputs: The features, of shape (epochs, dimensions). Large ones are standardised in place.
        stages: Each epoch's stage.
        steps: The number of steps for `mlp`, or None for the default.
        seed: The seed for `mlp`.
    """
    features = torch.from_numpy(inputs)
    stage = torch.from_numpy(stages).long()
    state = fit_standardiser(features)
    if probe == "logistic-unscaled":
        state["scale"].fill_(1)
    features = (features if _is_large(features) else features.clone()).sub_(state["mean"]).div_(state["scale"])
    if probe == "knn":
        return state | {"known": features, "stage": stage}
    if probe == "svm":
        return state | fit_svm(features, stage)
    if probe == "mlp":
        return state | _fit_mlp(features, stage, steps or default_steps(len(stage)), seed)
    return state | _fit_logistic(features, stage)


def nearest_neighbours(known: Tensor, queries: Tensor, count: int = NEIGHBOURS) -> Tensor:
    """Returns, for each query, the indices of the `count` nearest rows of `known`, by Euclidean distance."""
    count = min(count, len(known))
    return torch.cat([torch.cdist(part, known).topk(count, largest=False).indices for part in queries.split(256)])


def apply_probe(state: ProbeState, inputs: np.ndarray) -> np.ndarray:
    """Returns a fitted probe's probability of each stage for each epoch, of shape (epochs, 5). It works in chunks."""
    return torch.cat([probe_probabilities(state, part) for part in torch.from_numpy(inputs).split(256)]).numpy()


def probe_probabilities(state: ProbeState, inputs: Tensor) -> Tensor:
    """Returns the probability of each stage for each row of features. The keys of `state` tell the kind of probe."""
    features = (inputs - state["mean"]) / state["scale"]
    if "known" in state:
        near = squared_distances(features, state["known"]).topk(min(NEIGHBOURS, len(state["known"])), largest=False)
        return F.one_hot(state["stage"][near.indices], N_STAGES).float().mean(1)
    if "support" in state:
        return svm_votes(state, features)
    if "hidden_weight" in state:
        features = F.linear(features, state["hidden_weight"], state["hidden_bias"]).relu()
    return F.linear(features, state["weight"], state["bias"]).softmax(1)
