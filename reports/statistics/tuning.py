"""Tells whether a search was enough: what more trials would bring, and where its best and its failed trials lie."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import special

from reports.metadata import SearchRange
from reports.runs import Run
from reports.statistics.estimates import ALPHA, Estimate

#: The winner lies at an edge if it is within this share of the range from it, and the runner-up within twice that.
EDGE_SHARE = 0.1
MIN_EDGE_TRIALS = 6


def tuning_curve(scores: list[float], trial_counts: list[int]) -> list[Estimate]:
    """Returns the median of the best score among k random trials, for each k (Lourie, Cho and He 2024).

    That is the quantile 0.5^(1/k) of one trial's score. Its 95 % interval runs between two order statistics, and is
    exact for any distribution.

    Args:
        scores: The scores of trials that were drawn at random.
        trial_counts: The values of k.

    Returns:
        An estimate for each k. An end that so few scores cannot bound is infinite.
    """
    draws = len(scores)
    ordered = np.concatenate([[-math.inf], np.sort(scores), [math.inf]])
    curve = []
    for count in trial_counts:
        quantile = 0.5 ** (1 / count)
        chance_of_at_most = special.bdtr(np.arange(draws + 1), draws, quantile)  # so many draws lie below the quantile
        low, high = np.searchsorted(chance_of_at_most, [ALPHA / 2, 1 - ALPHA / 2])
        curve.append(Estimate(*map(float, ordered[[math.ceil(quantile * draws), low, high + 1]])))
    return curve


def _position_in_range(value: float, bounds: SearchRange) -> float:
    """Returns where a value lies in a search's range, from 0 at the low end to 1 at the high end."""
    if not bounds.log:
        return (value - bounds.low) / (bounds.high - bounds.low)
    if value <= 0:
        return -math.inf
    return math.log(value / bounds.low) / math.log(bounds.high / bounds.low)


def parameters_at_edge(trials: list[Run], ranges: dict[str, SearchRange]) -> dict[str, Literal["low", "high"]]:
    """Returns the parameters whose two best finished trials lie at an end of the range, or beyond it, with that end."""
    finished = sorted((run for run in trials if run.status == "finished"), key=Run.validation_score, reverse=True)
    edges: dict[str, Literal["low", "high"]] = {}
    if len(trials) < MIN_EDGE_TRIALS or len(finished) < 2:
        return edges
    for name, bounds in ranges.items():
        if any(run.params[name] is None for run in finished[:2]):
            continue
        best, second = (_position_in_range(run.params[name], bounds) for run in finished[:2])
        if best <= EDGE_SHARE and second <= 2 * EDGE_SHARE:
            edges[name] = "low"
        elif best >= 1 - EDGE_SHARE and second >= 1 - 2 * EDGE_SHARE:
            edges[name] = "high"
    return edges


@dataclass(frozen=True)
class Region:
    """The trials whose parameter is at least, at most, or just this value, and how many of them failed."""

    parameter: str
    relation: Literal["at least", "at most", "equal to"]
    value: Any
    trials: int
    failures: int


def _candidate_regions(trials: list[Run], name: str) -> Iterator[Region]:
    """Yields the regions of one parameter that are bounded by a failed trial's value."""
    values = [run.params[name] for run in trials]
    failed = np.array([run.status == "failed" for run in trials])
    numeric = all(isinstance(value, int | float) for value in values)
    column = np.array(values, float if numeric else object)
    for value in dict.fromkeys(run.params[name] for run in trials if run.status == "failed"):
        masks: dict[Any, np.ndarray] = {"equal to": column == value}
        if numeric:
            masks = {"at least": column >= value, "at most": column <= value}
        for relation, inside in masks.items():
            yield Region(name, relation, value, int(inside.sum()), int(failed[inside].sum()))


def failure_region(trials: list[Run], parameters: list[str]) -> Region | None:
    """Returns the region of one parameter that best sets the failed trials apart, or None if chance would do as well.

    Each region gets Fisher's exact test, with Bonferroni's correction for the number of regions.
    """
    from scipy.stats import hypergeom

    regions = [region for name in parameters for region in _candidate_regions(trials, name)]
    if not regions:
        return None
    failures = sum(run.status == "failed" for run in trials)
    failures_inside = np.array([region.failures for region in regions])
    p_values = hypergeom.sf(failures_inside - 1, len(trials), failures, [region.trials for region in regions])
    return regions[int(p_values.argmin())] if p_values.min() * len(regions) < ALPHA else None


def region_of_all_failures(trials: list[Run], parameters: list[str]) -> Region | None:
    """Returns a region of one parameter that holds every failed trial and no other, or None. It may be so by chance."""
    failures = sum(run.status == "failed" for run in trials)
    regions = (region for name in parameters for region in _candidate_regions(trials, name))
    return next((region for region in regions if region.failures == region.trials == failures < len(trials)), None)
