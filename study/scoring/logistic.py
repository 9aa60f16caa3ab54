"""Multinomial logistic regression with C = 1, as the papers fit it."""

import warnings

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

#: The paper's limit.
ITERATIONS = 500
PIECE_ROWS = 4096


def fit_at_once(features: Tensor, label: Tensor) -> tuple[Tensor, Tensor]:
    """The weight and bias of each class; of two classes, of the second alone."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = LogisticRegression(C=1, max_iter=ITERATIONS).fit(features.numpy(), label.numpy())
    return torch.tensor(model.coef_).float(), torch.tensor(model.intercept_).float()


def fit_in_pieces(features: Tensor, label: Tensor) -> tuple[Tensor, Tensor]:
    """The same objective and optimiser as scikit-learn's, with no array as long as the data."""
    from scipy.optimize import minimize

    classes = int(label.max()) + 1
    fitted = classes if classes > 2 else 1

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        whole = torch.from_numpy(flat).view(fitted, -1)
        weight, bias = whole[:, :-1].float(), whole[:, -1].float()
        slope = F.pad(whole[:, :-1], (0, 1))
        loss = float(slope.square().sum()) / 2
        for rows, truth in zip(features.split(PIECE_ROWS), label.split(PIECE_ROWS), strict=True):
            logs = F.pad(F.linear(rows, weight, bias), (classes - fitted, 0)).double().log_softmax(1)
            loss += float(F.nll_loss(logs, truth, reduction="sum"))
            error = (logs.exp() - F.one_hot(truth, classes))[:, -fitted:]
            slope[:, :-1] += error.float().T @ rows
            slope[:, -1] += error.sum(0)
        return loss / len(label), slope.flatten().numpy() / len(label)

    options = {"maxiter": ITERATIONS, "maxls": 50, "gtol": 1e-4, "ftol": 64 * np.finfo(float).eps}
    best = minimize(objective, np.zeros(fitted * (features.shape[1] + 1)), jac=True, method="L-BFGS-B", options=options)
    whole = torch.from_numpy(best.x).view(fitted, -1).float()
    return whole[:, :-1], whole[:, -1]
