"""Multinomial logistic regression, as the papers fit it."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional as F

from methods.params import Earlier
from methods.signal import N_STAGES
from study.common import scratch
from study.probes.base import NUMBERS_PER_S, EpochProbe

#: The paper's limit.
ITERATIONS = 500
#: What a fit takes on embeddings, as `fit_in_memory` makes it and as `fit_in_chunks` does.
USUAL_ITERATIONS = 300
USUAL_WHITENED_ITERATIONS = 80
CHUNK_ROWS = 1024
#: The features' covariance is estimated from so many rows for each feature.
ROWS_PER_FEATURE = 10
#: The loss's usual second derivative by a logit.
CURVATURE = 0.05
_IMPOSSIBLE_LOGIT = -1e9
Penalty = Annotated[
    float,
    Field(gt=0, description="how strongly the probe's large weights are penalised; scikit-learn's 1 / C"),
    Earlier(1.0, until=3),
]


def fit_in_memory(features: Tensor, label: Tensor, penalty: float) -> tuple[Tensor, Tensor]:
    """Fits logistic regression with scikit-learn.

    Args:
        features: Of shape (examples, dimensions).
        label: Each example's class, numbered from 0 without gaps.
        penalty: The weight of the L2 penalty.

    Returns:
        The weight, of shape (classes, dimensions), and the bias. Of two classes, only the second has a row.
    """
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = LogisticRegression(C=1 / penalty, max_iter=ITERATIONS).fit(features.numpy(), label.numpy())
    return torch.tensor(model.coef_).float(), torch.tensor(model.intercept_).float()


def _whitening(features: Tensor, penalty: float) -> Tensor:
    """Returns a matrix by which to multiply the coefficients, so that the loss is about as curved along each."""
    sample = F.pad(features[:: max(1, len(features) // (ROWS_PER_FEATURE * features.shape[1]))], (0, 1), value=1.0)
    variances, directions = torch.linalg.eigh(sample.T @ sample / len(sample))
    return directions.double().T / (CURVATURE * variances.double().clamp(0) + penalty / len(features)).sqrt()[:, None]


def fit_in_chunks(
    features: Tensor, label: Tensor, penalty: float, on_progress: Callable[[], None] = lambda: None
) -> tuple[Tensor, Tensor]:
    """Minimises the same loss as scikit-learn, by L-BFGS, but reads the features a chunk at a time.

    So its memory does not grow with the data. It searches in whitened coordinates, which on correlated features takes
    a fraction of the iterations. It takes and returns what `fit_in_memory` does.
    """
    from scipy.optimize import minimize

    classes = int(label.max()) + 1
    fitted_classes = classes if classes > 2 else 1

    whitening = _whitening(features, penalty)

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        """Returns the mean cross-entropy with an L2 penalty, and its gradient, at these flattened coefficients."""
        on_progress()
        coefficients = torch.from_numpy(flat).view(fitted_classes, -1) @ whitening
        weight = coefficients[:, :-1].float()
        bias = coefficients[:, -1].float()
        gradient = penalty * F.pad(coefficients[:, :-1], (0, 1))
        loss = penalty * float(coefficients[:, :-1].square().sum()) / 2
        for rows, truth in zip(features.split(CHUNK_ROWS), label.split(CHUNK_ROWS), strict=True):
            log_probabilities = (
                F.pad(F.linear(rows, weight, bias), (classes - fitted_classes, 0)).double().log_softmax(1)
            )
            loss += float(F.nll_loss(log_probabilities, truth, reduction="sum"))
            error = (log_probabilities.exp() - F.one_hot(truth, classes))[:, -fitted_classes:]
            gradient[:, :-1] += error.float().T @ rows
            gradient[:, -1] += error.sum(0)
        return loss / len(label), (gradient @ whitening.T).flatten().numpy() / len(label)

    options = {"maxiter": ITERATIONS, "maxls": 50, "gtol": 1e-4, "ftol": 64 * np.finfo(float).eps}
    best = minimize(
        objective, np.zeros(fitted_classes * (features.shape[1] + 1)), jac=True, method="L-BFGS-B", options=options
    )
    coefficients = (torch.from_numpy(best.x).view(fitted_classes, -1) @ whitening).float()
    return coefficients[:, :-1], coefficients[:, -1]


class Logistic(EpochProbe):
    """Logistic regression. A stage that the training labels lack is never predicted."""

    title = "logistic regression on the frozen, standardised embedding"
    deterministic = True
    weight: Tensor
    bias: Tensor

    class Params(EpochProbe.Params):
        probe_penalty: Penalty = 1.0

    def seconds(self, labelled: int, scored: int) -> float:
        """Counts that each iteration reads the features."""
        width = self.inputs(torch.zeros(1, self.dimensions), torch.zeros(1)).shape[1]
        rows = self.sample_size(labelled)
        iterations = USUAL_WHITENED_ITERATIONS if 4 * rows * width > scratch.MEMORY_BYTES else USUAL_ITERATIONS
        return (iterations * rows + 5 * scored) * width / NUMBERS_PER_S

    def fit_epochs(self, features: Tensor, stages: Tensor) -> None:
        """Fits a weight and a bias for each stage."""
        present = torch.bincount(stages).nonzero()[:, 0]
        self.keep(weight=torch.zeros(N_STAGES, features.shape[1]), bias=torch.full((N_STAGES,), _IMPOSSIBLE_LOGIT))
        self.bias[present] = 0
        if len(present) > 1:
            is_large = features.nbytes > scratch.MEMORY_BYTES
            fit = partial(fit_in_chunks, on_progress=self.on_progress) if is_large else fit_in_memory
            weight, bias = fit(features, torch.searchsorted(present, stages), self.params.probe_penalty)
            rows = present[-len(weight) :]  # of two classes, only the second has a row
            self.weight[rows] = weight
            self.bias[rows] = bias

    def classify(self, features: Tensor) -> Tensor:
        """Returns the softmax of the stages' logits."""
        return F.linear(features, self.weight, self.bias).softmax(1)


class UnscaledLogistic(Logistic):
    """Logistic regression on features that are only centred."""

    title = "logistic regression on the frozen embedding"
    for_features = "logistic"  # unscaled band power is so small that the penalty would shrink every weight to zero

    def fit_scaling(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Returns each column's mean, and a scale of 1."""
        return features.mean(0), torch.ones(features.shape[1])


class RectifiedLogistic(Logistic):
    """Logistic regression after a ReLU."""

    title = "logistic regression on the frozen, rectified embedding"
    for_features = "logistic"  # the ReLU would erase the negative ones

    def scaled(self, features: Tensor, rows: slice = slice(None)) -> Tensor:
        """Rectifies a night's features before any scaling."""
        return super().scaled(features.relu(), rows)
