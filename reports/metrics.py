"""Computes scores from confusion matrices.

Each function takes counts of shape (..., true stage, predicted stage) and keeps the leading axes, which makes
resampling cheap.
"""

import re
from collections.abc import Callable
from functools import partial

import numpy as np

from reports.targets import AUROC, MAE, target_name

STAGES = ("W", "N1", "N2", "N3", "REM")


def _ratio(numerator: np.ndarray, denominator: np.ndarray, defined: np.ndarray) -> np.ndarray:
    """Divides where `defined` is true, and returns NaN elsewhere."""
    return np.where(defined, numerator / np.where(defined, denominator, 1), np.nan)


def _true_positives(confusion: np.ndarray) -> np.ndarray:
    return np.diagonal(confusion, axis1=-2, axis2=-1)


def stage_f1(confusion: np.ndarray) -> np.ndarray:
    """Returns each stage's F1 score, of shape (..., stage). It is NaN for a stage that is not in the true labels."""
    true = confusion.sum(-1)
    return _ratio(2 * _true_positives(confusion), true + confusion.sum(-2), true > 0)


def macro_f1(confusion: np.ndarray) -> np.ndarray:
    """Returns the mean F1 score of the stages that are in the true labels."""
    return np.nanmean(stage_f1(confusion), -1)


def accuracy(confusion: np.ndarray) -> np.ndarray:
    """Returns the share of epochs whose stage is predicted rightly."""
    return _true_positives(confusion).sum(-1) / confusion.sum((-2, -1))


def balanced_accuracy(confusion: np.ndarray) -> np.ndarray:
    """Returns the mean recall of the stages that are in the true labels."""
    true = confusion.sum(-1)
    return np.nanmean(_ratio(_true_positives(confusion), true, true > 0), -1)


def kappa(confusion: np.ndarray) -> np.ndarray:
    """Returns Cohen's κ (Cohen 1960). It is NaN when truth and prediction are one and the same stage throughout."""
    total = confusion.sum((-2, -1))[..., None]
    chance = (confusion.sum(-1) / total * confusion.sum(-2) / total).sum(-1)
    return _ratio(accuracy(confusion) - chance, 1 - chance, chance < 1)


def _f1_of_stage(index: int, confusion: np.ndarray) -> np.ndarray:
    return stage_f1(confusion)[..., index]


Metric = Callable[[np.ndarray], np.ndarray]
#: By the name of its metric, each stage.
STAGE_METRICS = {f"f1_{stage.lower()}": stage for stage in STAGES}
METRICS: dict[str, Metric] = {
    "accuracy": accuracy,
    "balanced_accuracy": balanced_accuracy,
    "macro_f1": macro_f1,
    "kappa": kappa,
    **{name: partial(_f1_of_stage, index) for index, name in enumerate(STAGE_METRICS)},
}
#: The names that pages give the metrics of all stages together, and every metric that a study can optimise and test.
OVERALL_METRICS = {
    "macro_f1": "macro-F1",
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "kappa": "κ",
}
METRIC_TITLES = OVERALL_METRICS | {name: f"F1 of {stage}" for name, stage in STAGE_METRICS.items()}


def logged_name(metric: str) -> str:
    """Returns a metric's name in MLflow, where a stage keeps its capitals. `results.csv` has both forms."""
    return f"f1_{STAGE_METRICS[metric]}" if metric in STAGE_METRICS else metric


def metric_name(text: str) -> str:
    """Returns the name of the metric that a user means by such text as `Macro-F1`: in lower case, with underscores."""
    return re.sub(r"[\W_]+", "_", text.casefold()).strip("_")


def metric_title(metric: str) -> str:
    """Returns what pages call a metric, such as `macro-F1` or `diagnosis AUROC`."""
    if metric.endswith(AUROC):
        return f"{target_name(metric)} AUROC"
    if metric.endswith(MAE):
        return f"{target_name(metric)} mean absolute error"
    return METRIC_TITLES[metric]


def score_title(metric: str) -> str:
    """Returns what pages call a metric's score, of which more is better. It differs from the metric for an error."""
    return f"share of {target_name(metric)} error removed" if metric.endswith(MAE) else metric_title(metric)
