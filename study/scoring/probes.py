"""Classifiers on frozen features. A fitted one is a few tensors, so it can be stored without pickling."""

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
from study.scoring.logistic import fit_at_once, fit_in_pieces
from study.scoring.svm import fit_svm, squared_distances, svm_votes

State = dict[str, Tensor]
NEIGHBOURS, CONTEXT_EPOCHS = 10, 2
BATCH_SIZE, PASSES, MIN_STEPS = 64, 10, 300
#: Under three hours, a recording's mix of stages is not a night's.
NIGHT_EPOCHS = 360
_NEVER = -1e9


def default_steps(examples: int) -> int:
    return max(MIN_STEPS, math.ceil(PASSES * examples / BATCH_SIZE))


def probe_inputs(
    params: dict[str, Any], features: np.ndarray, clock: np.ndarray, night: slice = slice(None)
) -> np.ndarray:
    """What a frozen probe reads of one recording. Scaling goes by the rows `night`, and by no label.

    The `context` probe also sees the mean of the minute before and of the minute after, as a scorer does.
    """
    if params["probe"] == "rectified":
        features = features.clip(0)
    if scales_by_night(params):
        scaler = standardiser(torch.from_numpy(features[night]))
        features = (features - scaler["mean"].numpy()) / scaler["scale"].numpy()
    if params["probe"] != "context":
        return features
    around = features[neighbours(clock, CONTEXT_EPOCHS, CONTEXT_EPOCHS)]
    return np.hstack([features, around[:, :CONTEXT_EPOCHS].mean(1), around[:, -CONTEXT_EPOCHS:].mean(1)])


def _is_large(features: Tensor) -> bool:
    return features.nbytes > scratch.MEMORY_BYTES


def standardiser(features: Tensor) -> State:
    mean, spread = features.mean(0), features.std(0, correction=0)
    return {"mean": mean, "scale": torch.where(spread > 1e-6 * mean.abs(), spread, 1.0)}


def _logistic(features: Tensor, stage: Tensor) -> State:
    present = torch.bincount(stage).nonzero()[:, 0]
    weight, bias = torch.zeros(N_STAGES, features.shape[1]), torch.full((N_STAGES,), _NEVER)
    bias[present] = 0
    if len(present) > 1:
        found = (fit_in_pieces if _is_large(features) else fit_at_once)(features, torch.searchsorted(present, stage))
        fitted = present[-len(found[0]) :]  # of two classes, only the second has a row
        weight[fitted], bias[fitted] = found
    return {"weight": weight, "bias": bias}


def _perceptron(features: Tensor, stage: Tensor, steps: int, seed: int) -> State:
    torch.default_generator.manual_seed(seed)
    model = mlp(features.shape[1], 128, N_STAGES)
    optimizer = torch.optim.Adam(model.parameters(), lr=1e-3, fused=True)
    for _ in range(steps):
        rows = torch.randint(len(stage), (BATCH_SIZE,))
        optimizer.zero_grad()
        F.cross_entropy(model(F.dropout(features[rows], 0.2)), stage[rows]).backward()
        optimizer.step()
    return dict(zip(("hidden_weight", "hidden_bias", "weight", "bias"), model.state_dict().values(), strict=True))


def fit_probe(probe: str, inputs: np.ndarray, stages: np.ndarray, steps: int | None, seed: int) -> State:
    """Large `inputs` are standardised in place."""
    features, stage = torch.from_numpy(inputs), torch.from_numpy(stages).long()
    state = standardiser(features)
    if probe == "logistic-unscaled":
        state["scale"].fill_(1)
    features = (features if _is_large(features) else features.clone()).sub_(state["mean"]).div_(state["scale"])
    if probe == "knn":
        return state | {"known": features, "stage": stage}
    if probe == "svm":
        return state | fit_svm(features, stage)
    if probe == "mlp":
        return state | _perceptron(features, stage, steps or default_steps(len(stage)), seed)
    return state | _logistic(features, stage)


def nearest(known: Tensor, queries: Tensor, count: int = NEIGHBOURS) -> Tensor:
    """For each query, the rows of its nearest neighbours."""
    count = min(count, len(known))
    return torch.cat([torch.cdist(part, known).topk(count, largest=False).indices for part in queries.split(256)])


def apply_probe(state: State, inputs: np.ndarray) -> np.ndarray:
    """A probability for each stage."""
    return torch.cat([probabilities(state, part) for part in torch.from_numpy(inputs).split(256)]).numpy()


def probabilities(state: State, inputs: Tensor) -> Tensor:
    features = (inputs - state["mean"]) / state["scale"]
    if "known" in state:
        near = squared_distances(features, state["known"]).topk(min(NEIGHBOURS, len(state["known"])), largest=False)
        return F.one_hot(state["stage"][near.indices], N_STAGES).float().mean(1)
    if "support" in state:
        return svm_votes(state, features)
    if "hidden_weight" in state:
        features = F.linear(features, state["hidden_weight"], state["hidden_bias"]).relu()
    return F.linear(features, state["weight"], state["bias"]).softmax(1)
