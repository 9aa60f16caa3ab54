"""Fits multinomial logistic regression with C = 1, as the papers fit it."""

import warnings

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

#: The paper's limit.
ITERATIONS = 500
CHUNK_ROWS = 4096


def fit_in_memory(features: Tensor, label: Tensor) -> tuple[Tensor, Tensor]:
    """Fits logistic regression with scikit-learn.

    Args:
        features: Of shape (examples, dimensions).
        label: Each example's class, numbered from 0 without gaps.

    Returns:
        The weight, of shape (classes, dimensions), and the bias. Of two classes, only the second has a row.
    """
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = LogisticRegression(C=1, max_iter=ITERATIONS).fit(features.numpy(), label.numpy())
    return torch.tensor(model.coef_).float(), torch.tensor(model.intercept_).float()


def fit_in_chunks(features: Tensor, label: Tensor) -> tuple[Tensor, Tensor]:
    """Fits the same logistic regression as scikit-learn, by L-BFGS, but reads the features a chunk at a time.

    So its memory does not grow with the data. It takes and returns what `fit_in_memory` does.
    """
    from scipy.optimize import minimize

    classes = int(label.max()) + 1
    fitted_classes = classes if classes > 2 else 1

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        """Returns the mean cross-entropy with an L2 penalty, and its gradient, at these flattened coefficients."""
        coefficients = torch.from_numpy(flat).view(fitted_classes, -1)
        weight = coefficients[:, :-1].float()
        bias = coefficients[:, -1].float()
        gradient = F.pad(coefficients[:, :-1], (0, 1))
        loss = float(gradient.square().sum()) / 2
        for rows, truth in zip(features.split(CHUNK_ROWS), label.split(CHUNK_ROWS), strict=True):
            log_probabilities = (
                F.pad(F.linear(rows, weight, bias), (classes - fitted_classes, 0)).double().log_softmax(1)
            )
            loss += float(F.nll_loss(log_probabilities, truth, reduction="sum"))
            error = (log_probabilities.exp() - F.one_hot(truth, classes))[:, -fitted_classes:]
            gradient[:, :-1] += error.float().T @ rows
            gradient[:, -1] += error.sum(0)
        return loss / len(label), gradient.flatten().numpy() / len(label)

    options = {"maxiter": ITERATIONS, "maxls": 50, "gtol": 1e-4, "ftol": 64 * np.finfo(float).eps}
    best = minimize(
        objective, np.zeros(fitted_classes * (features.shape[1] + 1)), jac=True, method="L-BFGS-B", options=options
    )
    coefficients = torch.from_numpy(best.x).view(fitted_classes, -1).float()
    return coefficients[:, :-1], coefficients[:, -1]
