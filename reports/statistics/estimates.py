"""Estimates for new people and new seeds. Epochs give only a floor under a score's interval.

Seeds and people are crossed random effects. The variance of a score, or of any contrast of scores, is that of its
mean over seeds plus a jackknife's over people; contrasts are paired by both. With folds, the jackknife leaves out a
fold. The interval is Student's, with Satterthwaite's degrees of freedom. That approximation is too bold when
two or three seeds agree by luck, and three things offset it: both terms hold the seed × person interaction, neither
may fall below it, and the degrees of freedom are worked out from median-unbiased variances.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from reports.metrics import METRICS

ALPHA = 0.05
#: The degrees of freedom that a score's seed variance may borrow from other settings of its method.
BORROWED = 4


@dataclass(frozen=True)
class Estimate:
    """`low` and `high` are NaN where there is no interval."""

    value: float
    low: float = math.nan
    high: float = math.nan

    def __str__(self) -> str:
        return self.spell()

    def clipped(self, low: float, high: float) -> Estimate:
        """With the interval cut to the values that are possible."""
        return replace(self, low=float(np.maximum(self.low, low)), high=float(np.minimum(self.high, high)))

    @property
    def decimals(self) -> int:
        """No more than the interval can bear."""
        return 2 if self.high - self.low > 0.03 else 3

    def spell(self, sign: str = "") -> str:
        if math.isnan(self.value):
            return "–"
        # An end that would round to zero keeps a digit more, as a verdict turns on its side.
        low, high = (f"{end:{sign}.{3 if 0 < abs(end) < 0.005 else self.decimals}f}" for end in (self.low, self.high))
        bounds = f" ({low} to {high})" if self.low < self.high else ""
        return f"{self.value:{sign}z.{self.decimals}f}{bounds}".replace("-", "−")


def critical(parts: Sequence[tuple[Any, Any]], alpha: float) -> tuple[Any, Any]:
    """Half an interval's width and its degrees of freedom, from variances and theirs. Takes arrays too."""
    variance = sum(part for part, _ in parts)
    counts = [np.maximum(count, 1) for _, count in parts]
    weights = [part / (1 - 2 / (9 * count)) ** 3 for (part, _), count in zip(parts, counts, strict=True)]
    squares = sum(weight**2 / count for weight, count in zip(weights, counts, strict=True))
    freedom = (sum(weights) ** 2 + 1e-60) / (squares + 1e-60)
    return special.stdtrit(freedom, 1 - alpha / 2) * np.sqrt(variance), freedom


@dataclass(frozen=True)
class Sample:
    """A score or a contrast: for each seed, and for each seed with each unit left out. A unit is a person or a fold."""

    seeds: tuple[int, ...]
    by_seed: np.ndarray
    left_out: np.ndarray
    #: Whether it has no randomness, so that one seed tells all.
    steady: bool = False

    @property
    def value(self) -> float:
        return float(self.by_seed.mean())

    @property
    def units(self) -> int:
        return self.left_out.shape[1]

    @property
    def knows_seeds(self) -> bool:
        return self.steady or len(self.seeds) > 1

    @cached_property
    def parts(self) -> list[tuple[float, int]]:
        """The variance from seeds and that from units, each with its degrees of freedom."""
        seeds = len(self.seeds)
        over_seeds = float(self.by_seed.var(ddof=1)) / seeds if seeds > 1 else 0.0
        over_units, least = float(self.left_out.mean(0).var()) * (self.units - 1), self.interaction
        return [(max(over_seeds, least), seeds - 1), (max(over_units, least), self.units - 1)]

    @property
    def complete(self) -> bool:
        """Whether it shows both how seeds and how people vary."""
        return self.knows_seeds and self.units > 1 and math.isfinite(sum(part for part, _ in self.parts))

    @property
    def interaction(self) -> float:
        """The variance that both parts hold, and that more of either would shrink."""
        seeds, centred = len(self.seeds), self.left_out - self.left_out.mean(0)
        residuals = centred - centred.mean(1, keepdims=True)
        return float((residuals**2).sum()) * (self.units - 1) / (max(seeds - 1, 1) * seeds * self.units)

    def _around(self, parts: list[tuple[float, int]], alpha: float) -> Estimate:
        reach = float(critical(parts, alpha)[0])
        return Estimate(self.value, self.value - reach, self.value + reach)

    def estimate(self, alpha: float = ALPHA, others: tuple[float, int] = (0, 0)) -> Estimate:
        """`others` is the pooled seed variance of like settings: a few seeds can agree, or differ, by luck."""
        if not self.complete:
            return Estimate(self.value)
        (own, freedom), over_units = self.parts
        borrowed = 0 if self.steady else min(BORROWED, others[1])
        if borrowed:
            own = max(own, (freedom * own + borrowed * others[0] / len(self.seeds)) / (freedom + borrowed))
        return self._around([(own, freedom + borrowed), over_units], alpha)

    def over_seeds(self, alpha: float = ALPHA) -> Estimate:
        """With the people held fixed."""
        return self._around(self.parts[:1], alpha) if len(self.seeds) > 1 else Estimate(self.value)

    @property
    def p(self) -> float:
        """Against zero."""
        if not self.complete:
            return math.nan
        variance = sum(part for part, _ in self.parts)
        if variance < 1e-20:
            return float(abs(self.value) < 1e-10)
        return float(2 * special.stdtr(critical(self.parts, ALPHA)[1], -abs(self.value) / math.sqrt(variance)))


def combine(terms: Sequence[tuple[float, Sample]]) -> Sample:
    """A weighted sum, on the seeds that all have. If they share fewer than two, their seeds are paired in order."""
    varying = [sample for _, sample in terms if not sample.steady]
    shared = sorted(set.intersection(*(set(sample.seeds) for sample in varying))) if varying else [0]
    shared = shared if len(shared) > 1 else []
    count = len(shared) or min((len(sample.seeds) for sample in varying), default=1)
    by_seed, left_out = np.zeros(count), np.zeros((count, terms[0][1].units))
    for weight, sample in terms:
        rows = [0] if sample.steady else np.searchsorted(sample.seeds, shared) if shared else np.arange(count)
        by_seed += weight * sample.by_seed[rows]
        left_out += weight * sample.left_out[rows]
    return Sample(tuple(shared or range(count)), by_seed, left_out, not varying)


def aligned(samples: Sequence[Sample]) -> list[Sample]:
    """On the seeds that all with several have, so that a seed that some lost does not pass for an effect."""
    sets = [set(sample.seeds) for sample in samples if len(sample.seeds) > 1]
    shared = sorted(set.intersection(*sets)) if sets else []

    def cut(sample: Sample) -> Sample:
        rows = np.searchsorted(sample.seeds, shared)
        return Sample(tuple(shared), sample.by_seed[rows], sample.left_out[rows], sample.steady)

    return [cut(sample) if 1 < len(shared) < len(sample.seeds) else sample for sample in samples]


def difference(first: Sample, second: Sample) -> Sample:
    return combine([(1, first), (-1, second)])


def mean(samples: Sequence[Sample]) -> Sample:
    return combine([(1 / len(samples), sample) for sample in samples])


@dataclass(frozen=True)
class Counts:
    """Confusion matrices of one setting: seeds × people × true × predicted."""

    seeds: tuple[int, ...]
    people: tuple[str, ...]
    matrices: np.ndarray
    metric: str = "macro_f1"
    #: Each person's fold, where there are folds.
    folds: np.ndarray | None = None
    steady: bool = False

    def under(self, metric: str) -> Counts:
        return replace(self, metric=metric)

    @cached_property
    def sample(self) -> Sample:
        metric, units, total = METRICS[self.metric], self.matrices, self.matrices.sum(1, keepdims=True)
        if self.folds is not None:
            units = np.stack([self.matrices[:, self.folds == fold].sum(1) for fold in np.unique(self.folds)], 1)
        return Sample(self.seeds, metric(total[:, 0]), metric(total - units * (units.shape[1] > 1)), self.steady)

    def score(self) -> float:
        return self.sample.value

    def estimate(self, others: tuple[float, int] = (0, 0)) -> Estimate:
        """Two or three people can tie by luck, so the interval is never narrower than their epochs allow."""
        found = self.sample.estimate(others=others)
        if self.sample.complete:
            least = float(special.ndtri(1 - ALPHA / 2)) * math.sqrt(self._epoch_variance)
            found = Estimate(found.value, min(found.low, found.value - least), max(found.high, found.value + least))
        return found.clipped(self.lowest, 1)

    @property
    def lowest(self) -> int:
        return -1 if self.metric == "kappa" else 0

    @cached_property
    def _epoch_variance(self) -> float:
        """The least that the mean over seeds can have: a jackknife's, were all epochs and seeds independent."""
        totals = self.matrices.sum(1)
        counts = totals.reshape(-1, 25)
        without = METRICS[self.metric]((totals[:, None] - np.eye(25, dtype=int).reshape(25, 5, 5)).clip(0))
        centre = np.nansum(counts * without, 1, keepdims=True) / counts.sum(1, keepdims=True)
        return float(np.nansum(counts * (without - centre) ** 2)) / len(counts) / (1 if self.steady else len(counts))


def pooled_variance(levels: Sequence[np.ndarray]) -> tuple[float, int]:
    """The variance between the seeds of one level, from all levels, and its degrees of freedom."""
    freedom = sum(len(level) - 1 for level in levels)
    return (sum(float(level.var()) * len(level) for level in levels) / freedom if freedom else 0.0), freedom


def holm(p_values: list[float]) -> list[float]:
    """Adjusted so that the chance of any false finding stays at the level asked for. NaN stays NaN."""
    adjusted, running = list(p_values), 0.0
    tested = sorted((p, index) for index, p in enumerate(p_values) if not math.isnan(p))
    for rank, (p, index) in enumerate(tested):
        adjusted[index] = running = min(1.0, max(running, p * (len(tested) - rank)))
    return adjusted
