"""Scores with intervals that resample people and seeds, never epochs.

The spread over people is a jackknife's, and is added to that over seeds. The interval is Student's, with
Satterthwaite's degrees of freedom: with three seeds and four people, a percentile bootstrap is far too narrow.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from reports.metrics import Metric, macro_f1

ALPHA = 0.05


@dataclass(frozen=True)
class Estimate:
    """`low`, `high` and `p` (against zero) are NaN when there was nothing to resample."""

    value: float
    low: float = math.nan
    high: float = math.nan
    p: float = math.nan

    def __str__(self) -> str:
        return self.spell()

    def clipped(self, low: float, high: float) -> Estimate:
        """With the interval cut to the values that are possible."""
        return replace(self, low=float(np.maximum(self.low, low)), high=float(np.minimum(self.high, high)))

    def spell(self, sign: str = "") -> str:
        if math.isnan(self.value):
            return "–"
        bounds = f" ({self.low:{sign}.3f} to {self.high:{sign}.3f})" if self.low < self.high else ""
        return f"{self.value:{sign}.3f}{bounds}".replace("-", "−")


@dataclass(frozen=True)
class Counts:
    """Confusion matrices of one setting: seeds × people × true × predicted."""

    seeds: tuple[int, ...]
    people: tuple[str, ...]
    matrices: np.ndarray

    def by_seed(self, metric: Metric = macro_f1) -> np.ndarray:
        return metric(self.matrices.sum(1))

    def score(self, metric: Metric = macro_f1) -> float:
        return float(self.by_seed(metric).mean())

    def without_each_person(self, metric: Metric = macro_f1) -> np.ndarray:
        if len(self.people) < 2:
            return np.zeros(1)
        return metric(self.matrices.sum(1, keepdims=True) - self.matrices).mean(0)

    def estimate(self, metric: Metric = macro_f1) -> Estimate:
        found = _interval(
            self.score(metric), [_of_mean(self.by_seed(metric)), _of_jackknife(self.without_each_person(metric))]
        )
        return found.clipped(0, 1)

    def over_seeds(self) -> Estimate:
        """With the people held fixed."""
        return mean_estimate(self.by_seed())


def _of_mean(values: np.ndarray) -> tuple[float, int]:
    """A variance, and its degrees of freedom."""
    return (float(values.var(ddof=1)) / len(values) if len(values) > 1 else 0.0), len(values) - 1


def _of_jackknife(values: np.ndarray) -> tuple[float, int]:
    return float(values.var()) * (len(values) - 1), len(values) - 1


def _interval(value: float, parts: list[tuple[float, int]]) -> Estimate:
    parts = [(variance, freedom) for variance, freedom in parts if freedom]
    variance = sum(part for part, _ in parts)
    if not parts or math.isnan(variance):
        return Estimate(value)
    if variance < 1e-20:
        return Estimate(value, value, value, float(abs(value) < 1e-10))
    freedom = variance**2 / sum(part**2 / count for part, count in parts)
    reach = float(special.stdtrit(freedom, 1 - ALPHA / 2)) * math.sqrt(variance)
    return Estimate(
        value, value - reach, value + reach, float(2 * special.stdtr(freedom, -abs(value) / math.sqrt(variance)))
    )


def pooled_variance(levels: list[np.ndarray]) -> tuple[float, int]:
    """The variance between the seeds of one level, from all levels, and its degrees of freedom."""
    freedom = sum(len(level) - 1 for level in levels)
    return (sum(float(level.var()) * len(level) for level in levels) / freedom if freedom else math.nan), freedom


def mean_estimate(values: np.ndarray) -> Estimate:
    return _interval(float(values.mean()), [_of_mean(values)])


def difference(first: Counts, second: Counts) -> Estimate:
    """First minus second in macro-F1, paired by person."""
    paired = first.without_each_person() - second.without_each_person()
    parts = [_of_mean(first.by_seed()), _of_mean(second.by_seed()), _of_jackknife(paired)]
    return _interval(first.score() - second.score(), parts).clipped(-1, 1)


def holm(p_values: list[float]) -> list[float]:
    """Adjusted so that the chance of any false finding stays at the level asked for. NaN stays NaN."""
    adjusted, running = list(p_values), 0.0
    tested = sorted((p, index) for index, p in enumerate(p_values) if not math.isnan(p))
    for rank, (p, index) in enumerate(tested):
        adjusted[index] = running = min(1.0, max(running, p * (len(tested) - rank)))
    return adjusted
