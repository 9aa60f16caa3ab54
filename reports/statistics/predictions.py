"""Holds one setting's predictions of a target, and estimates its score from them.

Under cross-validation, each person is both predicted and used to predict the others, and a jackknife misses the
dependence that this brings. Where the features say nothing, each pair of people then counts twice, once in each role,
and the true variance is twice the jackknife's. So it is doubled. Where they say much, that errs on the wide side.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from reports.statistics.estimates import Estimate
from reports.statistics.jackknife import NO_VARIANCE, JackknifeStatistic, Variance
from reports.targets import TargetScores, auroc_leaving_out

CROSS_VALIDATION_VARIANCE_FACTOR = 2


@dataclass(frozen=True)
class TargetPredictions:
    """The predictions of one setting for one group of people. It is used as `ConfusionMatrices` is.

    Attributes:
        seeds: The seeds, in rising order.
        people: The people's names, in rising order.
        true: Each person's number, or the index of their class.
        predicted: Of shape (seeds, people, 1) for a number, and (seeds, people, classes) for a class.
        guessed: What a probe that knows nothing predicts, of the shape of one seed's predictions.
        folds: Each person's fold of the study, or None if it has no folds.
        deterministic: Whether every seed would give the same predictions.
        cross_validated: Whether these people also helped to predict each other.
    """

    seeds: tuple[int, ...]
    people: tuple[str, ...]
    true: np.ndarray
    predicted: np.ndarray
    guessed: np.ndarray
    folds: np.ndarray | None = None
    deterministic: bool = False
    cross_validated: bool = False

    @classmethod
    def collect(cls, by_seed_and_fold: dict[tuple[int, int], TargetScores], deterministic: bool) -> TargetPredictions:
        """Joins several runs' predictions. Of someone whom several folds predicted, the mean prediction counts."""
        seeds = sorted({seed for seed, _ in by_seed_and_fold})
        people = sorted({person for scores in by_seed_and_fold.values() for person in scores.subjects})
        first = next(iter(by_seed_and_fold.values()))
        predicted = np.zeros((len(seeds), len(people), len(first.predicted[0])))
        guessed = np.zeros_like(predicted)
        counts = np.zeros((len(seeds), len(people), 1))
        true = np.zeros(len(people))
        folds = np.zeros(len(people), int)
        for (seed, fold), scores in by_seed_and_fold.items():
            rows = np.searchsorted(people, scores.subjects)
            predicted[seeds.index(seed), rows] += scores.predicted
            guessed[seeds.index(seed), rows] += scores.guessed
            counts[seeds.index(seed), rows] += 1
            true[rows] = scores.true
            folds[rows] = fold
        has_folds = bool(folds.any()) and counts.max() == 1
        return cls(
            tuple(seeds),
            tuple(people),
            true,
            predicted / counts,
            (guessed / counts)[0],
            folds if has_folds else None,
            deterministic,
            first.cross_validated or has_folds,
        )

    @property
    def is_class(self) -> bool:
        """Whether the target is a class, and not a number."""
        return self.predicted.shape[-1] > 1

    @property
    def lowest_possible_score(self) -> float:
        """The lowest value that the score can take."""
        return 0 if self.is_class else -math.inf

    @cached_property
    def error_of_guessing(self) -> float:
        """For a number, the mean absolute error of a probe that knows nothing. It is the unit of the score."""
        return float(np.abs(self.guessed[:, 0] - self.true).mean()) or math.nan

    @property
    def _variance_factor(self) -> float:
        return CROSS_VALIDATION_VARIANCE_FACTOR if self.cross_validated else 1

    def _leaving_out_each(self, predicted: np.ndarray, kept: np.ndarray) -> tuple[float, np.ndarray]:
        """Returns one seed's score on the `kept` people, and the same without each of them in turn."""
        if self.is_class:
            return auroc_leaving_out(self.true[kept], predicted[kept])
        errors = np.abs(predicted[kept, 0] - self.true[kept]) / self.error_of_guessing
        return 1 - float(errors.mean()), 1 - (errors.sum() - errors) / max(len(errors) - 1, 1)

    @cached_property
    def statistic(self) -> JackknifeStatistic:
        """The score on each seed, and its jackknife replicates with each person or fold left out.

        A few people can all be ranked rightly by luck. So the variance of an AUROC is never below what it would be if
        one person of the smallest class were ranked at random.
        """
        everyone = np.ones(len(self.people), bool)
        values, replicates = zip(*(self._leaving_out_each(one, everyone) for one in self.predicted), strict=True)
        by_seed = np.array(values)
        left_out = np.array(replicates)
        if self.folds is not None:
            masks = [self.folds != fold for fold in np.unique(self.folds)]
            left_out = np.array([[self._leaving_out_each(one, kept)[0] for kept in masks] for one in self.predicted])
        left_out = by_seed[:, None] + math.sqrt(self._variance_factor) * (left_out - by_seed[:, None])
        least_variance = (0.5 / self._class_sizes.min()) ** 2 if self.is_class else 0
        return JackknifeStatistic(self.seeds, by_seed, left_out, self.deterministic, least_variance)

    @property
    def _class_sizes(self) -> np.ndarray:
        return np.unique(self.true, return_counts=True)[1]

    def score(self) -> float:
        """Returns the AUROC of a class, or the share of a number's error that is removed, averaged over seeds."""
        return self.statistic.value

    def estimate(self, pooled: Variance = NO_VARIANCE) -> Estimate:
        """Returns the score with its 95 % interval for new people and new seeds."""
        return self.statistic.estimate(pooled=pooled).clipped(self.lowest_possible_score, 1)

    def p_value_of_rank_test(self) -> float:
        """Returns the two-sided p-value of Mann and Whitney's test that the AUROC is a half.

        With several classes it takes their AUROCs as moving together, which errs on the safe side.
        """
        sizes = self._class_sizes
        people = len(self.people)
        deviation = np.sqrt(self._variance_factor * (people + 1) / (12 * sizes * (people - sizes).clip(1))).mean()
        return float(2 * special.ndtr(-abs(self.score() - 0.5) / deviation))
