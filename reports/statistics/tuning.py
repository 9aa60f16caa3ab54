"""Whether a search was enough: what more trials would bring, and where its best and its failed trials lie."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import special

from reports.runs import Run, SearchRange
from reports.statistics.estimates import ALPHA, Estimate

#: The winner lies at an edge if it is within this share of the range from it, and the runner-up within twice that.
EDGE = 0.1
MIN_EDGE_TRIALS = 6


def tuning_curve(scores: list[float], counts: list[int]) -> list[Estimate]:
    """Returns the median of the best of k independent draws, for each k in `counts` (Lourie, Cho and He 2024).

    That is the quantile 0.5^(1/k) of one draw. Its 95 % interval runs between two order statistics, and is exact for
    any distribution. An end that so few `scores` cannot bound is infinite. The scores must be from random draws.
    """
    ordered = np.concatenate([[-math.inf], np.sort(scores), [math.inf]])
    draws, curve = len(scores), []
    for count in counts:
        share = 0.5 ** (1 / count)
        at_most = special.bdtr(np.arange(draws + 1), draws, share)  # so many draws lie below the quantile
        low, high = np.searchsorted(at_most, [ALPHA / 2, 1 - ALPHA / 2])
        curve.append(Estimate(*map(float, ordered[[math.ceil(share * draws), low, high + 1]])))
    return curve


def _place(value: float, span: SearchRange) -> float:
    """Returns where a value lies in its range, from 0 to 1."""
    if not span.log:
        return (value - span.low) / (span.high - span.low)
    return math.log(value / span.low) / math.log(span.high / span.low) if value > 0 else -math.inf


def edges(trials: list[Run], ranges: dict[str, SearchRange]) -> dict[str, Literal["low", "high"]]:
    """Returns the parameters whose two best finished trials lie at an end of the range, or beyond it, with that end."""
    finished = sorted((run for run in trials if run.status == "finished"), key=Run.validation_score, reverse=True)
    found: dict[str, Literal["low", "high"]] = {}
    if len(trials) < MIN_EDGE_TRIALS or len(finished) < 2:
        return found
    for name, span in ranges.items():
        if any(run.params[name] is None for run in finished[:2]):
            continue
        best, second = (_place(run.params[name], span) for run in finished[:2])
        if best <= EDGE and second <= 2 * EDGE:
            found[name] = "low"
        elif best >= 1 - EDGE and second >= 1 - 2 * EDGE:
            found[name] = "high"
    return found


@dataclass(frozen=True)
class Region:
    """The trials whose parameter is at least, at most, or just this value, and how many of them failed."""

    parameter: str
    relation: Literal["at least", "at most", "equal to"]
    value: Any
    trials: int
    failures: int


def _regions(trials: list[Run], name: str) -> Iterator[Region]:
    values = [run.params[name] for run in trials]
    failed = np.array([run.status == "failed" for run in trials])
    numeric = all(isinstance(value, int | float) for value in values)
    column = np.array(values, float if numeric else object)
    for value in dict.fromkeys(value for value, fails in zip(values, failed, strict=True) if fails):
        sides: dict[Any, np.ndarray] = {"equal to": column == value}
        if numeric:
            sides = {"at least": column >= value, "at most": column <= value}
        for relation, inside in sides.items():
            yield Region(name, relation, value, int(inside.sum()), int(failed[inside].sum()))


def failure_region(trials: list[Run], parameters: list[str]) -> Region | None:
    """Returns the cut of one parameter that best sets the failed trials apart, or None if chance would do as well.

    Each cut gets Fisher's exact test, with Bonferroni's correction for the number of cuts.
    """
    from scipy.stats import hypergeom

    failures = sum(run.status == "failed" for run in trials)
    regions = [region for name in parameters for region in _regions(trials, name)]
    if not regions:
        return None
    p = hypergeom.sf([one.failures - 1 for one in regions], len(trials), failures, [one.trials for one in regions])
    return regions[int(p.argmin())] if p.min() * len(regions) < ALPHA else None
