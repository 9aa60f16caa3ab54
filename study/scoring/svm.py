"""A support vector machine with a Gaussian kernel and C = 1, fitted by scikit-learn and kept as tensors."""

from itertools import combinations

import torch
from torch import Tensor

from methods.signal import N_STAGES

#: Fitting takes time with the square of the epochs, so of more than these it sees an even sample.
MAX_EPOCHS = 20_000


def squared_distances(rows: Tensor, known: Tensor) -> Tensor:
    return rows.square().sum(1, keepdim=True) - 2 * rows @ known.T + known.square().sum(1)


def fit_svm(features: Tensor, stage: Tensor) -> dict[str, Tensor]:
    """A machine for each pair of stages: its weight on each support vector, its bias, and the two stages."""
    from sklearn.svm import SVC

    stride = -(-len(stage) // MAX_EPOCHS)
    features, stage = features[::stride], stage[::stride]
    if len(present := stage.unique()) == 1:
        return {
            "support": features[:1],
            "dual": torch.zeros(1, 1),
            "bias": torch.ones(1),
            "pairs": present.repeat(1, 2),
        }
    model = SVC(gamma=1 / features.shape[1]).fit(features.numpy(), stage.numpy())
    pairs = list(combinations(range(len(present)), 2))
    owner, coefficients = (
        torch.arange(len(present)).repeat_interleave(torch.tensor(model.n_support_)),
        torch.tensor(model.dual_coef_),
    )
    dual = torch.stack([(owner == a) * coefficients[b - 1] + (owner == b) * coefficients[a] for a, b in pairs], 1)
    sign = 1 if len(present) > 2 else -1  # scikit-learn turns a lone machine round
    return {
        "support": torch.tensor(model.support_vectors_).float(),
        "dual": sign * dual.float(),
        "bias": sign * torch.tensor(model.intercept_).float(),
        "pairs": present[torch.tensor(pairs)],
    }


def svm_votes(state: dict[str, Tensor], features: Tensor) -> Tensor:
    """Each stage's share of the machines' votes."""
    kernel = (-squared_distances(features, state["support"]) / features.shape[1]).exp()
    winners = torch.where(kernel @ state["dual"] + state["bias"] > 0, state["pairs"][:, 0], state["pairs"][:, 1])
    return torch.nn.functional.one_hot(winners, N_STAGES).float().mean(1)
