"""Measures how a predicted night agrees with the scored one, and how far a probe's probabilities can be trusted."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from reports.nights import NIGHT_MEASURES, NightSummaries, calibration_error
from reports.statistics.arms import Arm
from reports.statistics.estimates import ALPHA, Estimate
from reports.statistics.jackknife import JackknifeStatistic


class Agreement(NamedTuple):
    """One measure of the test nights, as predicted minus as scored (Bland and Altman 1986)."""

    #: Both of shape (seeds, nights), with NaN where either night lacks the measure.
    means: np.ndarray
    differences: np.ndarray
    #: The fewest nights that have it under any seed.
    nights: int
    bias: Estimate
    #: Where 95 % of nights' differences would lie, under any one seed's model.
    limits: tuple[float, float]


class Calibration(NamedTuple):
    """How a probe's confidence compares with its accuracy."""

    #: Mean confidence minus accuracy.
    overconfidence: Estimate
    error: float
    #: As in `NightSummaries`, as the mean over seeds.
    reliability: np.ndarray


def nights_by_seed(arm: Arm) -> dict[int, NightSummaries]:
    """Returns each seed's test nights, with those of all folds together. Seeds with a failed run are left out."""
    by_seed = {}
    for seed in sorted({run.seed for run in arm.runs}):
        runs = sorted((run for run in arm.runs if run.seed == seed), key=lambda run: run.fold)
        parts = [run.nights for run in runs if run.nights]
        if len(parts) == len(runs):
            joined = {
                name: [row for part in parts for row in getattr(part, name)] for name in NightSummaries.model_fields
            }
            joined["reliability"] = np.sum([part.reliability for part in parts], 0).tolist()
            by_seed[seed] = NightSummaries.model_construct(None, **joined)
    return by_seed


def _mean_over_nights(
    arm: Arm, seeds: list[int], people: list[str], values: np.ndarray, weights: np.ndarray
) -> Estimate:
    """Returns the weighted mean of values of shape (seeds, nights), with its interval over seeds and people."""
    person = np.unique(people, return_inverse=True)[1]
    sums, totals = (
        np.stack([np.bincount(person, row) for row in array]) for array in (np.nan_to_num(values) * weights, weights)
    )
    sums, totals = (array[:, totals.any(0)] for array in (sums, totals))
    with np.errstate(invalid="ignore", divide="ignore"):
        left_out = (sums.sum(1, keepdims=True) - sums) / (totals.sum(1, keepdims=True) - totals)
        statistic = JackknifeStatistic(tuple(seeds), sums.sum(1) / totals.sum(1), left_out, arm.test.deterministic)
    return statistic.estimate() if statistic.seed_variance_known else statistic.estimate_over_units()


def agreement(arm: Arm) -> dict[str, Agreement]:
    """Returns the agreement in each of `NIGHT_MEASURES` that three nights or more have on both sides."""
    by_seed = nights_by_seed(arm)
    if not by_seed:
        return {}
    scored, predicted = (
        np.array([getattr(nights, side) for nights in by_seed.values()], float) for side in ("scored", "predicted")
    )
    people = next(iter(by_seed.values())).subjects
    found = {}
    for index, name in enumerate(NIGHT_MEASURES):
        differences = (predicted - scored)[..., index]
        is_known = np.isfinite(differences)
        count = int(is_known.sum(1).min())
        if count >= 3:
            bias = _mean_over_nights(arm, list(by_seed), people, differences, is_known.astype(float))
            variance = np.nanvar(differences, axis=1, ddof=1).mean() + np.nanmean(differences, 1).var()
            margin = float(special.ndtri(1 - ALPHA / 2)) * math.sqrt(variance)
            means = (predicted + scored)[..., index] / 2
            found[name] = Agreement(means, differences, count, bias, (bias.value - margin, bias.value + margin))
    return found


def calibration(arm: Arm) -> Calibration | None:
    """Returns an arm's calibration on the test epochs, or None if its runs did not store that."""
    by_seed = nights_by_seed(arm)
    if not by_seed:
        return None
    nights = list(by_seed.values())
    values, weights = (np.array([getattr(one, name) for one in nights], float) for name in ("overconfidence", "epochs"))
    reliability = np.array([one.reliability for one in nights])
    overconfidence = _mean_over_nights(arm, list(by_seed), nights[0].subjects, values, weights)
    return Calibration(
        overconfidence, float(np.mean([calibration_error(one) for one in reliability])), reliability.mean(0)
    )
