"""Tells how the best learning rate moves with a network's width and its steps, where `--tune` tried several at each."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import special

from reports.runs import Run
from reports.statistics.estimates import ALPHA, Estimate

SIZES = ("width", "steps")


class RateTrend(NamedTuple):
    """A power law for the best learning rate. Intervals are of 95 %."""

    #: By size, the factor by which the best rate changes when that doubles.
    per_doubling: dict[str, Estimate]
    #: The largest of each size times two, and the rate for that.
    next_sizes: dict[str, float]
    next_rate: Estimate
    #: The share of the sizes whose best rate was the lowest or the highest that was tried.
    share_at_edge: float


def _log_best_rate(scores: dict[float, list[float]]) -> tuple[float, bool]:
    """Returns log₂ of the best rate, and whether it is at an edge. Inside, it is the top of a parabola."""
    rates = sorted(scores)
    means = np.array([np.mean(scores[rate]) for rate in rates])
    best = int(means.argmax())
    if best in (0, len(rates) - 1):
        return float(np.log2(rates[best])), True
    curvature, slope, _ = np.polyfit(np.log2(rates[best - 1 : best + 2]), means[best - 1 : best + 2], 2)
    return float(-slope / (2 * curvature)), False


def rate_trend(runs: list[Run]) -> RateTrend | None:
    """Fits the logarithm of the best rate on validation to those of width and steps, or returns None if it cannot.

    The best rate of a width and a number of steps is that of the mean score over seeds and amounts of data. A run that
    diverged counts as 0.
    """
    scores: dict[tuple[float, ...], dict[float, list[float]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        if run.status == "finished" or run.failed_by_setting:
            score = max(run.validation_score(), 0)
            scores[run.params["width"], run.budget][run.params["lr"]].append(score)
    if not scores:
        return None
    best, at_edge = np.array([_log_best_rate(by_rate) for by_rate in scores.values()]).T
    sizes = np.array(list(scores))
    varied = np.ptp(sizes, axis=0) > 0
    next_sizes = np.where(varied, 2, 1) * sizes.max(0)
    design = np.column_stack([np.ones(len(best)), np.log2(sizes / next_sizes)[:, varied]])
    dof = len(best) - design.shape[1]
    if dof < 2 or np.linalg.matrix_rank(design) < design.shape[1]:
        return None
    coefficients = np.linalg.lstsq(design, best)[0]
    variance = np.square(best - design @ coefficients).sum() / dof
    margins = special.stdtrit(dof, 1 - ALPHA / 2) * np.sqrt(variance * np.linalg.inv(design.T @ design).diagonal())
    next_rate, *factors = (
        Estimate(*(2 ** (value + np.array([0, -margin, margin]))).tolist())
        for value, margin in zip(coefficients, margins, strict=True)
    )
    names = [name for name, is_varied in zip(SIZES, varied, strict=True) if is_varied]
    by_size = dict(zip(SIZES, next_sizes.tolist(), strict=True))
    return RateTrend(dict(zip(names, factors, strict=True)), by_size, next_rate, float(at_edge.mean()))
