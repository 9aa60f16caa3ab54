"""Holds one setting's confusion matrices, and estimates its score from them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from reports.metrics import METRICS, STAGES
from reports.statistics.estimates import ALPHA, Estimate
from reports.statistics.jackknife import NO_VARIANCE, JackknifeStatistic, Variance


@dataclass(frozen=True)
class ConfusionMatrices:
    """The confusion matrices of one setting on one group of people.

    Attributes:
        seeds: The seeds, in rising order.
        people: The people's names, in rising order.
        matrices: Counts of epochs, of shape (seeds, people, true stage, predicted stage).
        metric: The name of the metric that they are scored by.
        folds: Each person's fold, or None if there are no folds.
        deterministic: Whether every seed would give the same matrices.
    """

    seeds: tuple[int, ...]
    people: tuple[str, ...]
    matrices: np.ndarray
    metric: str = "macro_f1"
    folds: np.ndarray | None = None
    deterministic: bool = False

    def with_metric(self, metric: str) -> ConfusionMatrices:
        """Returns the same matrices, to be scored by another metric."""
        return replace(self, metric=metric)

    @cached_property
    def statistic(self) -> JackknifeStatistic:
        """The score on each seed, and its jackknife replicates with each person or fold left out."""
        metric = METRICS[self.metric]
        total = self.matrices.sum(1, keepdims=True)
        by_unit = self.matrices
        if self.folds is not None:
            by_unit = np.stack([self.matrices[:, self.folds == fold].sum(1) for fold in np.unique(self.folds)], 1)
        left_out = total - by_unit if by_unit.shape[1] > 1 else total
        return JackknifeStatistic(self.seeds, metric(total[:, 0]), metric(left_out), self.deterministic)

    def score(self) -> float:
        """Returns the metric over all people's epochs together, averaged over seeds."""
        return self.statistic.value

    def estimate(self, pooled: Variance = NO_VARIANCE) -> Estimate:
        """Returns the score with its 95 % interval for new people and new seeds.

        Two or three people can tie by luck, so the interval is never narrower than one that resamples epochs.

        Args:
            pooled: The variance between seeds in similar settings, which may widen the interval.
        """
        estimate = self.statistic.estimate(pooled=pooled)
        if self.statistic.has_interval:
            value = estimate.value
            least_margin = float(special.ndtri(1 - ALPHA / 2)) * math.sqrt(self._epoch_variance)
            estimate = Estimate(
                value, min(estimate.low, value - least_margin), max(estimate.high, value + least_margin)
            )
        return estimate.clipped(self.lowest_possible_score, 1)

    @property
    def lowest_possible_score(self) -> int:
        """The lowest value that the metric can take."""
        return -1 if self.metric == "kappa" else 0

    @cached_property
    def _epoch_variance(self) -> float:
        """The variance that the score would have if all epochs and seeds were independent, by a jackknife over epochs.

        All epochs in one cell of the matrix give the same replicate, so there is one replicate for each cell.
        """
        cells = len(STAGES) ** 2
        totals = self.matrices.sum(1)
        counts = totals.reshape(-1, cells)
        one_epoch = np.eye(cells, dtype=int).reshape(cells, len(STAGES), len(STAGES))
        replicates = METRICS[self.metric]((totals[:, None] - one_epoch).clip(0))
        centre = np.nansum(counts * replicates, 1, keepdims=True) / counts.sum(1, keepdims=True)
        variance_of_a_seed = float(np.nansum(counts * (replicates - centre) ** 2)) / len(self.seeds)
        return variance_of_a_seed if self.deterministic else variance_of_a_seed / len(self.seeds)
