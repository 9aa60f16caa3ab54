"""Scores from confusion matrices, true by predicted. Leading axes are kept, which makes resampling cheap."""

from collections.abc import Callable
from functools import partial

import numpy as np

STAGES = ("W", "N1", "N2", "N3", "REM")


def _ratio(above: np.ndarray, below: np.ndarray, defined: np.ndarray) -> np.ndarray:
    return np.where(defined, above / np.where(defined, below, 1), np.nan)


def _hits(confusion: np.ndarray) -> np.ndarray:
    return np.diagonal(confusion, axis1=-2, axis2=-1)


def stage_f1(confusion: np.ndarray) -> np.ndarray:
    """NaN for a stage that is not in the true labels."""
    true = confusion.sum(-1)
    return _ratio(2 * _hits(confusion), true + confusion.sum(-2), true > 0)


def macro_f1(confusion: np.ndarray) -> np.ndarray:
    return np.nanmean(stage_f1(confusion), -1)


def accuracy(confusion: np.ndarray) -> np.ndarray:
    return _hits(confusion).sum(-1) / confusion.sum((-2, -1))


def balanced_accuracy(confusion: np.ndarray) -> np.ndarray:
    true = confusion.sum(-1)
    return np.nanmean(_ratio(_hits(confusion), true, true > 0), -1)


def kappa(confusion: np.ndarray) -> np.ndarray:
    """Cohen's. NaN when truth and prediction are one and the same stage throughout."""
    total = confusion.sum((-2, -1))[..., None]
    chance = (confusion.sum(-1) / total * confusion.sum(-2) / total).sum(-1)
    return _ratio(accuracy(confusion) - chance, 1 - chance, chance < 1)


def _f1_of(index: int, confusion: np.ndarray) -> np.ndarray:
    return stage_f1(confusion)[..., index]


Metric = Callable[[np.ndarray], np.ndarray]
METRICS: dict[str, Metric] = {
    "accuracy": accuracy,
    "balanced_accuracy": balanced_accuracy,
    "macro_f1": macro_f1,
    "kappa": kappa,
    **{f"f1_{stage}": partial(_f1_of, index) for index, stage in enumerate(STAGES)},
}
#: Those that a study can optimise and test, as pages name them.
TITLES = {"macro_f1": "macro-F1", "accuracy": "accuracy", "balanced_accuracy": "balanced accuracy", "kappa": "κ"}
