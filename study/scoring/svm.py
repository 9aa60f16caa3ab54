"""Fits a support vector machine with a Gaussian kernel and C = 1 by scikit-learn, and keeps it as tensors."""

import math
from itertools import combinations

import torch
from torch import Tensor

from methods.signal import N_STAGES

#: Fitting takes time with the square of the epochs, so of more than these it sees an even sample.
MAX_EPOCHS = 20_000


def squared_distances(rows: Tensor, known: Tensor) -> Tensor:
    """Returns the squared Euclidean distance from each of `rows` to each row of `known`."""
    return rows.square().sum(1, keepdim=True) - 2 * rows @ known.T + known.square().sum(1)


def fit_svm(features: Tensor, stage: Tensor) -> dict[str, Tensor]:
    """Fits a one-against-one SVM: a binary classifier for each pair of stages.

    Returns:
        The `support` vectors, and for each pair of stages its `dual` weight on each of them, its `bias`, and in
        `pairs` the two stages.
    """
    from sklearn.svm import SVC

    stride = math.ceil(len(stage) / MAX_EPOCHS)
    features = features[::stride]
    stage = stage[::stride]
    present = stage.unique()
    if len(present) == 1:
        return {
            "support": features[:1],
            "dual": torch.zeros(1, 1),
            "bias": torch.ones(1),
            "pairs": present.repeat(1, 2),
        }
    model = SVC(gamma=1 / features.shape[1]).fit(features.numpy(), stage.numpy())
    pairs = list(combinations(range(len(present)), 2))
    vector_class = torch.arange(len(present)).repeat_interleave(torch.tensor(model.n_support_))
    coefficients = torch.tensor(model.dual_coef_)
    dual = torch.zeros(len(vector_class), len(pairs), dtype=coefficients.dtype)
    for column, (a, b) in enumerate(pairs):
        dual[vector_class == a, column] = coefficients[b - 1, vector_class == a]
        dual[vector_class == b, column] = coefficients[a, vector_class == b]
    sign = 1 if len(present) > 2 else -1  # with two classes, scikit-learn flips the signs
    return {
        "support": torch.tensor(model.support_vectors_).float(),
        "dual": sign * dual.float(),
        "bias": sign * torch.tensor(model.intercept_).float(),
        "pairs": present[torch.tensor(pairs)],
    }


def svm_votes(state: dict[str, Tensor], features: Tensor) -> Tensor:
    """Returns, for each row of features, each stage's share of the votes of a one-against-one SVM's classifiers."""
    kernel = (-squared_distances(features, state["support"]) / features.shape[1]).exp()
    winners = torch.where(kernel @ state["dual"] + state["bias"] > 0, state["pairs"][:, 0], state["pairs"][:, 1])
    return torch.nn.functional.one_hot(winners, N_STAGES).float().mean(1)
