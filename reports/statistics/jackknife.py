"""Computes confidence intervals that hold for new people and new seeds.

Seeds and people are crossed random effects. The variance of a score, or of any contrast of scores, is that of its
mean over seeds plus a jackknife's over people (Tukey 1958). Contrasts are paired by both. With folds, the jackknife
leaves out a fold at a time. A *unit* is whatever it leaves out: a person or a fold.

The interval is Student's, with the degrees of freedom of Satterthwaite (1946). That approximation is too bold when two
or three seeds agree by luck, and three things offset it: both variances hold the seed × person interaction, neither
may fall below it, and the degrees of freedom are worked out from median-unbiased variances.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from reports.statistics.estimates import ALPHA, Estimate

#: The most degrees of freedom that a score's seed variance may borrow from other settings of its method.
MAX_BORROWED_DOF = 4


class Variance(NamedTuple):
    """An estimated variance and its degrees of freedom. Both are numbers, or arrays of one shape."""

    value: Any
    dof: Any


NO_VARIANCE = Variance(0, 0)


def satterthwaite_dof(components: Sequence[Variance]) -> Any:
    """Returns the degrees of freedom of a sum of independent variances (Satterthwaite 1946).

    Each variance is first made median-unbiased, by Wilson and Hilferty's (1931) approximation of the median of χ².
    """
    dofs = [np.maximum(component.dof, 1) for component in components]
    weights = [component.value / (1 - 2 / (9 * dof)) ** 3 for component, dof in zip(components, dofs, strict=True)]
    squares = sum(weight**2 / dof for weight, dof in zip(weights, dofs, strict=True))
    return (sum(weights) ** 2 + 1e-60) / (squares + 1e-60)


def half_width(components: Sequence[Variance], alpha: float) -> Any:
    """Returns half the width of Student's t interval, for an estimate whose variance is the sum of `components`.

    Args:
        components: Independent parts of the variance.
        alpha: The two-sided significance level.
    """
    variance = sum(component.value for component in components)
    return special.stdtrit(satterthwaite_dof(components), 1 - alpha / 2) * np.sqrt(variance)


@dataclass(frozen=True)
class JackknifeStatistic:
    """A score, or a contrast of scores, with the replicates from which its variance is estimated.

    Attributes:
        seeds: The seeds, in rising order.
        by_seed: Its value on each seed, of shape (seeds,).
        left_out: Its value on each seed with each unit (a person or a fold) left out, of shape (seeds, units).
        deterministic: Whether every seed would give the same value, so that one seed is enough.
        least_variance: A floor under its variance over people.
    """

    seeds: tuple[int, ...]
    by_seed: np.ndarray
    left_out: np.ndarray
    deterministic: bool = False
    least_variance: float = 0

    def without_units(self) -> JackknifeStatistic:
        """Returns the statistic with its seeds alone, so that it can be paired with one on other people."""
        return JackknifeStatistic(self.seeds, self.by_seed, self.by_seed[:, None], self.deterministic)

    @property
    def value(self) -> float:
        """The mean over seeds."""
        return float(self.by_seed.mean())

    @property
    def unit_count(self) -> int:
        """The number of people, or of folds, that the jackknife leaves out in turn."""
        return self.left_out.shape[1]

    @property
    def seed_variance_known(self) -> bool:
        """Whether there are enough seeds to estimate how the value varies between them."""
        return self.deterministic or len(self.seeds) > 1

    @cached_property
    def variance_components(self) -> list[Variance]:
        """The variance of the mean that is due to seeds, and then that due to people or folds."""
        seed_count = len(self.seeds)
        over_seeds = float(self.by_seed.var(ddof=1)) / seed_count if seed_count > 1 else 0.0
        over_units = max(float(self.left_out.mean(0).var()) * (self.unit_count - 1), self.least_variance)
        floor = self.interaction_variance
        return [Variance(max(over_seeds, floor), seed_count - 1), Variance(max(over_units, floor), self.unit_count - 1)]

    @property
    def total_variance(self) -> float:
        """The variance of the mean, over seeds and people together."""
        return sum(component.value for component in self.variance_components)

    @property
    def has_interval(self) -> bool:
        """Whether there are enough seeds and people for a confidence interval."""
        return self.seed_variance_known and self.unit_count > 1 and math.isfinite(self.total_variance)

    @property
    def interaction_variance(self) -> float:
        """The variance of the mean that is due to the seed × person interaction. More of either would shrink it."""
        seed_count = len(self.seeds)
        centred = self.left_out - self.left_out.mean(0)
        residuals = centred - centred.mean(1, keepdims=True)
        sum_of_squares = float((residuals**2).sum())
        return sum_of_squares * (self.unit_count - 1) / (max(seed_count - 1, 1) * seed_count * self.unit_count)

    def _with_interval(self, components: list[Variance], alpha: float) -> Estimate:
        """Returns the value with a symmetric t interval, whose variance is the sum of `components`."""
        margin = float(half_width(components, alpha))
        return Estimate(self.value, self.value - margin, self.value + margin)

    def estimate(self, alpha: float = ALPHA, pooled: Variance = NO_VARIANCE) -> Estimate:
        """Returns the value with its confidence interval for new seeds and new people.

        Args:
            alpha: The two-sided significance level.
            pooled: The variance between seeds in similar settings. A few seeds can agree by luck, so this may
                raise the statistic's own seed variance. It never lowers it.

        Returns:
            The estimate. It has no interval if there are too few seeds or people.
        """
        if not self.has_interval:
            return Estimate(self.value)
        over_seeds, over_units = self.variance_components
        borrowed_dof = 0 if self.deterministic else min(MAX_BORROWED_DOF, pooled.dof)
        if borrowed_dof:
            dof = over_seeds.dof + borrowed_dof
            blended = (over_seeds.dof * over_seeds.value + borrowed_dof * pooled.value / len(self.seeds)) / dof
            over_seeds = Variance(max(over_seeds.value, blended), dof)
        return self._with_interval([over_seeds, over_units], alpha)

    def estimate_over_units(self, alpha: float = ALPHA) -> Estimate:
        """Returns the value with a t interval for new people, were they scored by these same trained networks."""
        if self.unit_count < 2 or not math.isfinite(self.total_variance):
            return Estimate(self.value)
        return self._with_interval(self.variance_components[1:], alpha)

    def estimate_over_seeds(self, alpha: float = ALPHA) -> Estimate:
        """Returns the value with a t interval for new seeds, on these same people."""
        if len(self.seeds) < 2:
            return Estimate(self.value)
        return self._with_interval(self.variance_components[:1], alpha)

    @property
    def p_value(self) -> float:
        """The two-sided p-value of a t-test against zero, or NaN if there are too few seeds or people."""
        if not self.has_interval:
            return math.nan
        if self.total_variance < 1e-20:
            return 1.0 if abs(self.value) < 1e-10 else 0.0
        t = abs(self.value) / math.sqrt(self.total_variance)
        return float(2 * special.stdtr(satterthwaite_dof(self.variance_components), -t))


def _shared_seeds(statistics: Sequence[JackknifeStatistic]) -> list[int]:
    """Returns the seeds that all the statistics have, in rising order."""
    if not statistics:
        return []
    return sorted(set.intersection(*(set(statistic.seeds) for statistic in statistics)))


def weighted_sum(terms: Sequence[tuple[float, JackknifeStatistic]]) -> JackknifeStatistic:
    """Returns a weighted sum of statistics, paired by seed and by person.

    It uses the seeds that all of them have. If they share fewer than two, their seeds are paired in order instead.

    Args:
        terms: Each statistic with its weight. All must be on the same people.
    """
    varying = [statistic for _, statistic in terms if not statistic.deterministic]
    shared = _shared_seeds(varying)
    pairs_in_order = len(shared) < 2
    if pairs_in_order:
        shared = list(range(min((len(statistic.seeds) for statistic in varying), default=1)))
    by_seed = np.zeros(len(shared))
    left_out = np.zeros((len(shared), terms[0][1].unit_count))
    for weight, statistic in terms:
        if statistic.deterministic:
            rows = [0]
        elif pairs_in_order:
            rows = shared
        else:
            rows = np.searchsorted(statistic.seeds, shared).tolist()
        by_seed += weight * statistic.by_seed[rows]
        left_out += weight * statistic.left_out[rows]
    least_variance = max(weight**2 * statistic.least_variance for weight, statistic in terms)
    return JackknifeStatistic(tuple(shared), by_seed, left_out, not varying, least_variance)


def on_shared_seeds(statistics: Sequence[JackknifeStatistic]) -> list[JackknifeStatistic]:
    """Returns the statistics on the seeds that they share, so that a missing seed does not pass for an effect.

    Those with a single seed are left as they are, and so are all if they share fewer than two.
    """
    shared = _shared_seeds([statistic for statistic in statistics if len(statistic.seeds) > 1])
    restricted = []
    for statistic in statistics:
        if 1 < len(shared) < len(statistic.seeds):
            rows = np.searchsorted(statistic.seeds, shared)
            statistic = replace(
                statistic, seeds=tuple(shared), by_seed=statistic.by_seed[rows], left_out=statistic.left_out[rows]
            )
        restricted.append(statistic)
    return restricted


def difference(first: JackknifeStatistic, second: JackknifeStatistic) -> JackknifeStatistic:
    """Returns `first` minus `second`, paired by seed and by person."""
    return weighted_sum([(1, first), (-1, second)])


def mean(statistics: Sequence[JackknifeStatistic]) -> JackknifeStatistic:
    """Returns the mean of several statistics, paired by seed and by person."""
    return weighted_sum([(1 / len(statistics), statistic) for statistic in statistics])


def pooled_variance(groups: Sequence[np.ndarray]) -> Variance:
    """Returns the pooled variance within groups of scores, as in a one-way analysis of variance."""
    dof = sum(len(group) - 1 for group in groups)
    if not dof:
        return Variance(0.0, 0)
    return Variance(sum(float(group.var()) * len(group) for group in groups) / dof, dof)
