"""Collects scores along one parameter, and tests whether the parameter changes them.

A *level* is one value of the parameter.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from reports.formatting import value_sort_key
from reports.statistics.arms import Arm
from reports.statistics.estimates import ALPHA, Estimate
from reports.statistics.jackknife import JackknifeStatistic, Variance, difference, half_width, mean, on_shared_seeds
from reports.statistics.study_results import StudyResults

#: Beyond this many levels, only this many of the highest and lowest are compared in every pair.
MAX_LEVELS = 40


@dataclass
class ParameterCurve:
    """A method's arms along one parameter.

    Attributes:
        method: The method's name.
        parameter: The parameter's name.
        levels: By its value, the arms that are averaged there: one, or in a grid one for each setting of the others.
    """

    method: str
    parameter: str
    levels: dict[Any, list[Arm]]

    def mean_scores(self, group: str) -> list[JackknifeStatistic]:
        """Returns the mean score at each level, on the `validation` or the `test` people."""
        means = [mean([getattr(arm, group).statistic for arm in arms]) for arms in self.levels.values()]
        return on_shared_seeds(means)

    def scores_by_other_setting(self, group: str) -> list[list[JackknifeStatistic]]:
        """Returns, for each setting of the other parameters, the score at each level of this one."""
        rows = zip(*self.levels.values(), strict=True)
        return [on_shared_seeds([getattr(arm, group).statistic for arm in arms]) for arms in rows]


def _parameter_curve(results: StudyResults, method: str, parameter: str) -> ParameterCurve:
    """Collects a method's arms by the value of one parameter.

    Only settings of the other parameters that have a result at every value are kept. Otherwise their effect would pass
    for this parameter's.
    """
    arms = results.arms_of(method) if results.plan.crosses_parameters else results.arms_along(method, parameter)
    cells: dict[Any, dict[str, Arm]] = defaultdict(dict)
    for arm in sorted(arms, key=lambda arm: value_sort_key(arm.first_run.params[parameter])):
        run = arm.first_run
        other_setting = repr({name: value for name, value in run.overrides.items() if name != parameter})
        cells[run.params[parameter]][other_setting] = arm
    shared_settings = sorted(set.intersection(*map(set, cells.values()))) if cells else []
    if not shared_settings:
        return ParameterCurve(method, parameter, {})
    levels = {level: [cell[setting] for setting in shared_settings] for level, cell in cells.items()}
    return ParameterCurve(method, parameter, levels)


def parameter_curves(results: StudyResults) -> list[ParameterCurve]:
    """Returns a curve for each method and varied parameter that has results at two values or more."""
    varied = [(method, name) for method, names in results.metadata.axes.items() for name in names]
    curves = [_parameter_curve(results, method, name) for method, name in varied]
    return [curve for curve in curves if len(curve.levels) > 1]


@dataclass(frozen=True)
class Effect:
    """How much a parameter changes the score.

    Attributes:
        size: The range of the levels' mean scores.
        p_value: That of the test that all levels are equal, corrected for the number of pairs.
        best_minus_worst: The difference between the best level and the worst.
        pair_count: The number of pairs of levels.
        not_beaten: For each level, whether it had enough seeds to be tested, and no other is shown to be better.
    """

    size: Estimate
    p_value: float
    best_minus_worst: JackknifeStatistic
    pair_count: int
    not_beaten: tuple[bool, ...]


def _pairs_to_compare(ranked: list[int]) -> list[tuple[int, int]]:
    """Returns pairs of level indices, with the better level first. `ranked` runs from the best level to the worst.

    These are all pairs, unless there are very many levels. Then those in the middle are compared only with the best.
    """
    if len(ranked) <= MAX_LEVELS:
        return list(combinations(ranked, 2))
    half = MAX_LEVELS // 2
    extremes = ranked[:half] + ranked[-half:]
    return [*combinations(extremes, 2), *((ranked[0], index) for index in ranked[half:-half])]


def measure_effect(levels: list[JackknifeStatistic], alpha: float = ALPHA) -> Effect:
    """Tests whether a parameter's levels differ, by paired t-tests of all pairs with Bonferroni's correction.

    Each pair is tested on its own variance, since some levels are much noisier than others.

    Args:
        levels: The score at each of two or more levels.
        alpha: The two-sided significance level.

    Returns:
        The effect. It has no interval and no p-value if there are too few seeds or people.
    """
    ranked = np.argsort([-level.value for level in levels]).tolist()
    best = ranked[0]
    worst = ranked[-1]
    pair_count = math.comb(len(levels), 2)
    differences = {(a, b): difference(levels[a], levels[b]) for a, b in _pairs_to_compare(ranked)}
    testable = {pair: contrast for pair, contrast in differences.items() if contrast.has_interval}
    observed = levels[best].value - levels[worst].value
    if not testable:
        return Effect(Estimate(observed), math.nan, differences[best, worst], pair_count, (True,) * len(levels))

    lower_ends = {pair: contrast.estimate(alpha / pair_count).low for pair, contrast in testable.items()}
    low = min(max(lower_ends.values()), observed)
    # The range is below a bound only if every pair's difference is, so the upper end needs no correction.
    upper_ends = [abs(one.value) + half_width(one.variance_components, alpha) for one in testable.values()]
    high = max(*upper_ends, observed) if len(testable) == len(differences) else 1
    size = Estimate(observed, low, float(high)).clipped(0, max(1, observed))

    beaten = {worse for (_, worse), lower_end in lower_ends.items() if lower_end > 0}
    not_beaten = tuple(index not in beaten and level.seed_variance_known for index, level in enumerate(levels))
    p_value = min(1, pair_count * min(contrast.p_value for contrast in testable.values()))
    return Effect(size, p_value, differences[best, worst], pair_count, not_beaten)


def within_subject_intervals(levels: list[JackknifeStatistic]) -> list[Estimate]:
    """Returns each level's score with an interval for comparing the levels by eye (Loftus and Masson 1994).

    All have one width, which leaves out what a seed or a person adds to every level alike. With one person, they are
    over seeds alone. With one seed or one level, there are no intervals.
    """
    centre = mean(levels)
    deviations = [difference(level, centre) for level in levels]
    if len(levels) < 2 or not all(deviation.seed_variance_known for deviation in deviations):
        return [Estimate(level.value) for level in levels]
    level_dof = len(levels) - 1
    pooled = [
        Variance(sum(variance.value for variance in variances) / level_dof, variances[0].dof * level_dof)
        for variances in zip(*(deviation.variance_components for deviation in deviations), strict=True)
    ]
    margin = float(half_width(pooled, ALPHA))
    return [Estimate(level.value, level.value - margin, level.value + margin) for level in levels]


def zero_crossings(amounts: list[float], differences: list[float]) -> list[float]:
    """Returns the amounts at which a difference changes sign, interpolated on the logarithm of the amount."""
    crossings = []
    for (low, before), (high, after) in pairwise(zip(amounts, differences, strict=True)):
        if (before > 0) != (after > 0):
            crossings.append(low * (high / low) ** (before / (before - after)))
    return crossings


def arms_by_label_amount(results: StudyResults, method: str) -> list[Arm]:
    """Returns a method's arms by rising amount of labels. Of fractions that gave the same labels, one is kept."""
    distinct: dict[object, Arm] = {}
    for arm in results.arms_along(method, "label_fraction"):
        if arm.first_run.labelled_epochs and not arm.failure_count:
            label_counts = tuple(sorted((run.seed, run.fold, run.labelled_epochs) for run in arm.runs))
            distinct.setdefault(label_counts, arm)
        else:  # a failed run has not counted its labels
            distinct[arm] = arm
    return list(distinct.values())
