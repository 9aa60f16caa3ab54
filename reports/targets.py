"""Scores the predictions of a target: a class or a number that each person has, such as a diagnosis or their age.

A class is scored by AUROC, and a number by its mean absolute error (MAE). Every other score rises as a model gets
better, and searches and statistics rely on that. So they work on the *error removed*: one minus the MAE over that of
guessing the training people's median. Findings are turned back into the target's own unit when they are put in words.
"""

import math
from typing import Self

import numpy as np
from pydantic import BaseModel

AUROC = "_auroc"
MAE = "_mae"


def is_target_metric(metric: str) -> bool:
    """Returns whether a metric scores a target, as `diagnosis_auroc` and `bmi_mae` do, and not sleep stages."""
    return metric.endswith((AUROC, MAE))


def target_name(metric: str) -> str:
    """Returns the name of the target that a metric scores."""
    return metric.rpartition("_")[0]


def _pairs_won(is_positive: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Returns, for each person, with how many people of the other class they are in the right order. A tie is half."""
    won = np.empty(len(scores))
    for side, sign in ((is_positive, 1), (~is_positive, -1)):
        others = np.sort(sign * scores[~side])
        own = sign * scores[side]
        won[side] = (np.searchsorted(others, own, "left") + np.searchsorted(others, own, "right")) / 2
    return won


def auroc_leaving_out(true: np.ndarray, scores: np.ndarray) -> tuple[float, np.ndarray]:
    """Returns the AUROC, and the same without each person in turn. It is NaN where only one class is left.

    With more than two classes, it is the mean AUROC of each class against the rest.

    Args:
        true: Each person's class, numbered from 0.
        scores: How much each person looks like each class, of shape (people, classes).
    """
    classes = np.unique(true).astype(int)
    if len(classes) < 2:
        return math.nan, np.full(len(true), math.nan)
    values = []
    left_out = []
    for index in classes:
        is_positive = true == index
        won = _pairs_won(is_positive, scores[:, index])
        positives = int(is_positive.sum())
        negatives = len(true) - positives
        total = won[is_positive].sum()
        pairs_left = np.where(is_positive, (positives - 1) * negatives, positives * (negatives - 1))
        values.append(total / (positives * negatives))
        left_out.append((total - won) / np.where(pairs_left > 0, pairs_left, math.nan))
    return float(np.mean(values)), np.mean(left_out, 0)


class TargetScores(BaseModel):
    """A group of people's true and predicted values of one target. Only the study's own folder holds these."""

    subjects: list[str]
    #: A number, or the index of a class.
    true: list[float]
    #: For each person, the predicted number alone, or a score for each class.
    predicted: list[list[float]]
    #: The same from a probe that knows nothing of the person, and from one that knows only their age and sex.
    guessed: list[list[float]]
    by_age_and_sex: list[list[float]] | None = None
    #: Whether each of these people's values also helped to fit the probes that predicted the others.
    cross_validated: bool = False

    @property
    def is_class(self) -> bool:
        """Whether the target is a class, and not a number."""
        return len(self.predicted[0]) > 1

    def with_predictions(self, predicted: list[list[float]]) -> Self:
        """Returns the same people with other predictions."""
        return self.model_copy(update={"predicted": predicted})

    def _mean_error(self, predicted: list[list[float]]) -> float:
        return float(np.abs(np.array(predicted)[:, 0] - self.true).mean())

    def value(self) -> float:
        """Returns the AUROC of a class, or the mean absolute error of a number."""
        if self.is_class:
            return auroc_leaving_out(np.array(self.true), np.array(self.predicted))[0]
        return self._mean_error(self.predicted)

    def score(self) -> float:
        """Returns a score of which more is better: the AUROC of a class, or the error removed of a number."""
        if self.is_class:
            return self.value()
        error_of_guessing = self._mean_error(self.guessed)
        return 1 - self.value() / error_of_guessing if error_of_guessing else math.nan
