"""Fits a scaling law to a study's runs, and answers the questions of a scaling-law study with it.

The law's error is one minus the test score. Its data is counted in epochs of 30 s.
"""

import math
import weakref
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from reports.statistics.arms import Arm
from reports.statistics.data_drawn import EQUAL_DATA, shortfall
from reports.statistics.estimates import ALPHA, Estimate
from reports.statistics.findings import Finding, compare
from reports.statistics.jackknife import JackknifeStatistic, difference, mean, on_shared_seeds
from reports.statistics.scaling_law import EXPONENT_INDICES, Curve, Sizes, fit_law
from reports.statistics.study_results import StudyResults

AXES = ("pretext_subjects", "pretext_hours", "width", "steps")
#: The law is refitted without each person. More people than this are left out in so many blocks.
MAX_BLOCKS = 10
#: No advice goes beyond this multiple of the largest size that was run.
MAX_EXTRAPOLATION = 16
MAX_PASSES = 4096
MIN_ERROR = 1e-3


def _sizes_of(arms: list[Arm]) -> Sizes:
    """Returns each arm's number of weights, of different epochs, and of epochs seen, as means over its runs."""
    rows = [np.mean([[run.parameters, run.unique_epochs, run.epochs_seen] for run in arm.runs], 0) for arm in arms]
    return Sizes(*np.array(rows).reshape(-1, 3).T)


def _score_in_blocks(arm: Arm) -> JackknifeStatistic:
    """Returns an arm's test score, with a jackknife that leaves out at most ten blocks of people in turn."""
    test = arm.test
    if test.statistic.unit_count <= MAX_BLOCKS:
        return test.statistic
    units = np.arange(len(test.people)) if test.folds is None else test.folds
    return replace(test, folds=units % MAX_BLOCKS).statistic


class Allocation(NamedTuple):
    """A way to spend some compute, and the test score that the law expects of it."""

    flops: float
    width: float
    parameters: float
    unique_epochs: float
    steps: float
    passes: float
    score: Estimate


class StudyLaw:
    """The scaling law of one method in a study. Settings in which any run failed are left out.

    Raises:
        ValueError: If the settings that have results are too few for a law.
    """

    def __init__(self, arms: list[Arm], alpha: float = ALPHA) -> None:
        self.arms = [arm for arm in arms if not arm.failure_count and arm.first_run.unique_epochs]
        self.alpha = alpha
        self.sizes = _sizes_of(self.arms)
        self.scores = on_shared_seeds([_score_in_blocks(arm) for arm in self.arms])
        rows = np.repeat(np.arange(len(self.arms)), [len(score.seeds) for score in self.scores])
        by_run = np.concatenate([np.empty(0), *(score.by_seed for score in self.scores)])
        self.law = fit_law(self.sizes.select(rows), (1 - by_run).clip(MIN_ERROR))
        #: For each arm, whether it was among the costliest, which the law was tested on.
        self.held_out = np.bincount(rows, self.law.check.held_out) > 0
        self.flops = np.array([np.mean([run.flops for run in arm.runs]) for arm in self.arms])
        index = max(range(len(self.arms)), key=lambda i: [self.arms[i].first_run.params[name] for name in AXES])
        self.largest = self.arms[index]
        self.largest_sizes = self.sizes.select(np.array([index]))
        self._largest_flops = float(self.flops[index])

    def _power_of_width(self, values: np.ndarray) -> float:
        """Returns the exponent with which some values, one for each arm, grow from the second widest to the widest."""
        widths = np.array([arm.first_run.params["width"] for arm in self.arms])
        narrower, widest = np.unique(widths)[-2:]
        return math.log(values[widths == widest].mean() / values[widths == narrower].mean()) / math.log(
            widest / narrower
        )

    def scaled(
        self, width: float | np.ndarray = 1, data: float | np.ndarray = 1, steps: float | np.ndarray = 1
    ) -> Sizes:
        """Returns the sizes of the largest run, with its width, its unique data and its steps times these factors."""
        largest = self.largest_sizes
        parameters = largest.parameters * np.asarray(width) ** self._power_of_width(self.sizes.parameters)
        return Sizes(*np.broadcast_arrays(parameters, largest.unique * data, largest.seen * steps))

    @cached_property
    def _replicates(self) -> list[list[Curve]]:
        """For each seed, the law refitted to that seed alone: first on all people, then without each in turn."""
        seed_count = min(len(score.seeds) for score in self.scores)
        replicates = []
        for seed in range(seed_count):
            table = np.array([[score.by_seed[seed], *score.left_out[seed]] for score in self.scores])
            errors = (1 - table).clip(MIN_ERROR)
            on_all = self.law.curve.refitted(self.sizes, errors[:, 0], delta=0.03)
            replicates.append([on_all, *(on_all.refitted(self.sizes, column, 0.03, 20) for column in errors.T[1:])])
        return replicates

    def exponents(self) -> dict[str, Estimate]:
        """Returns the law's exponents, with 95 % intervals that also allow for other seeds and people."""
        variances = []
        for index in EXPONENT_INDICES:
            table = np.array([[curve.coefficients[index] for curve in curves] for curves in self._replicates])
            spread = JackknifeStatistic(tuple(range(len(table))), table[:, 0], table[:, 1:]).estimate(self.alpha)
            variances.append(((spread.high - spread.value) / 2) ** 2)
        if any(map(math.isnan, variances)):
            return {name: Estimate(value) for name, value in self.law.exponents.items()}
        return self.law.exponent_intervals(variances)

    def gain(self, sizes: Sizes) -> Estimate:
        """Returns by how much the law expects one run of these sizes to beat the largest, with a 95 % interval.

        The interval is a jackknife's over seeds and people, with the law refitted each time. It is widened by how far
        the answer moved when the costliest runs were added to the fit, and for part of the gain not coming at all.
        """

        def gain_under(curve: Curve) -> float:
            return float(curve.error(self.largest_sizes)[0] - curve.error(sizes)[0])

        value = gain_under(self.law.curve)
        table = np.array([[gain_under(curve) for curve in curves] for curves in self._replicates])
        noise = JackknifeStatistic(tuple(range(len(table))), table[:, 0], table[:, 1:]).estimate(self.alpha)
        if math.isnan(noise.low):
            return Estimate(value)
        margin = (noise.high - noise.value) + abs(value - gain_under(self.law.check.curve))
        low = min(value, noise.value) - margin - self.law.doubted_share * max(value, 0)
        return Estimate(value, low, max(value, noise.value) + margin)

    def gain_of_doubling(self, axis: str, last_step: Finding) -> Estimate:
        """Returns the gain that the law expects from doubling one axis of the largest run.

        A law can give an axis no weight whatever the seeds and people, and so be very sure and wrong. The interval
        therefore also holds every error that the law may have made on `last_step`, the measured step up that axis.
        """
        factor = axis if axis in ("width", "steps") else "data"
        gain = self.gain(self.scaled(**{factor: 2}))
        measured = last_step.estimate
        if not (gain.has_interval and measured.has_interval):
            return Estimate(gain.value)
        larger_error, smaller_error = self.law.curve.error(_sizes_of(last_step.arms))
        by_law = float(smaller_error - larger_error)
        low = min(gain.low, gain.value + measured.low - by_law)
        high = max(gain.high, gain.value + measured.high - by_law)
        test = self.largest.test
        return Estimate(gain.value, low, high).clipped(test.lowest_possible_score - test.score(), 1 - test.score())

    def score(self, sizes: Sizes) -> Estimate:
        """Returns the test score that the law expects of one new run, on new people, with a 95 % interval."""
        of_largest = self.largest.test.statistic
        over_people = of_largest.variance_components[1].value / max(1 - of_largest.value, MIN_ERROR) ** 2
        estimate, low, high = (float(values[0]) for values in self.law.interval(sizes, over_people))
        if not of_largest.has_interval:
            return Estimate(1 - estimate)
        return Estimate(1 - estimate, 1 - high, 1 - low).clipped(self.largest.test.lowest_possible_score, 1)

    def best_allocation(self, compute: float, data: float = 1) -> Allocation:
        """Returns the best width and steps by the law, for multiples of the largest run's compute and data."""
        run = self.largest.first_run
        narrowest = min(arm.first_run.params["width"] for arm in self.arms) / run.params["width"]
        widths = np.geomspace(narrowest, MAX_EXTRAPOLATION**0.5, 60)
        flops_per_step = self.flops / np.array([arm.first_run.steps for arm in self.arms])
        steps = compute / widths ** self._power_of_width(flops_per_step)
        errors = self.law.curve.error(self.scaled(widths, data, steps))
        best = int(np.where(steps <= MAX_EXTRAPOLATION, errors, np.inf).argmin())
        sizes = self.scaled(widths[best], data, steps[best])
        return Allocation(
            flops=compute * self._largest_flops,
            width=widths[best] * run.params["width"],
            parameters=float(sizes.parameters[0]),
            unique_epochs=float(sizes.unique[0]),
            steps=steps[best] * run.steps,
            passes=float(sizes.seen[0] / sizes.unique[0]),
            score=self.score(sizes),
        )

    def cheapest_to_reach(self, target: float, data: float = 1) -> Allocation | None:
        """Returns the least compute at which the law expects a target score, or None if that is out of its range."""
        for compute in np.geomspace(1 / 64, MAX_EXTRAPOLATION, 21):
            allocation = self.best_allocation(compute, data)
            if allocation.score.value >= target:
                return allocation
        return None

    def passes_worth_repeating(self) -> Estimate | None:
        """Returns the passes over the largest run's data after which repeating it stops paying.

        That is where doubling the steps gains under half of what it would if no epoch were repeated. The interval is a
        bootstrap's over the runs. Returns None if no run repeated its data.
        """
        if self.law.curve.repeat_scale is None:
            return None
        passes = np.geomspace(1, MAX_PASSES, 100)
        steps = passes * self.largest_sizes.unique / self.largest_sizes.seen
        limits = []
        for curve in (self.law.curve, *self.law.resampled):
            repeated = curve.error(self.scaled(steps=steps)) - curve.error(self.scaled(steps=2 * steps))
            new = curve.error(self.scaled(1, passes, steps)) - curve.error(self.scaled(1, 2 * passes, 2 * steps))
            limits.append(float(passes[repeated < new / 2].min(initial=MAX_PASSES)))
        return Estimate(limits[0], min(limits), max(limits))


_laws: "weakref.WeakKeyDictionary[StudyResults, dict[str, StudyLaw | str]]" = weakref.WeakKeyDictionary()


def study_law(results: StudyResults, method: str) -> StudyLaw | str:
    """Returns the scaling law of a method in a study, or in words why none can be fitted. It is fitted only once."""
    laws = _laws.setdefault(results, {})
    if method not in laws:
        try:
            laws[method] = StudyLaw(results.arms_of(method), results.alpha)
        except ValueError as error:
            laws[method] = str(error)
    return laws[method]


def _with_less_of(arms: list[Arm], largest: Arm, axis: str) -> Arm | None:
    """Returns the arm that has the next smaller value of one axis than the largest arm, and is otherwise the same."""
    params = largest.first_run.params
    same_otherwise = [
        arm for arm in arms if all(arm.first_run.params[name] == params[name] for name in set(AXES) - {axis})
    ]
    smaller = [arm for arm in same_otherwise if arm.first_run.params[axis] < params[axis]]
    return max(smaller, key=lambda arm: arm.first_run.params[axis], default=None)


def _people_against_hours(arms: list[Arm], largest: Arm, alpha: float) -> Finding | None:
    """Compares more people with more hours from each, over all pairs of settings with equal data, width and steps.

    It uses the longest training. Returns None if there is no such pair.
    """
    longest = [arm for arm in arms if arm.first_run.params["steps"] == largest.first_run.params["steps"]]
    pairs = []
    for pair in combinations(longest, 2):
        fewer, more = sorted(pair, key=lambda arm: arm.first_run.params["pretext_subjects"])
        a = more.first_run.params
        b = fewer.first_run.params
        epochs = sorted(np.mean([run.unique_epochs for run in arm.runs]) for arm in pair)
        is_trade = a["pretext_subjects"] > b["pretext_subjects"] and a["pretext_hours"] < b["pretext_hours"]
        is_equal = a["width"] == b["width"] and 0 < epochs[1] <= EQUAL_DATA * epochs[0]
        if is_trade and is_equal and not shortfall([more, fewer], "pretext_subjects"):
            pairs.append((more, fewer))
    if not pairs:
        return None
    contrast = mean([difference(more.test.statistic, fewer.test.statistic) for more, fewer in pairs])
    return Finding(
        "breadth",
        largest.first_run.method,
        "more people vs more hours from each, at equal data",
        contrast.estimate(alpha),
        list(dict.fromkeys(arm for pair in pairs for arm in pair)),
        contrast.p_value,
        contrast=contrast,
    )


def scaling_law_findings(results: StudyResults, method: str) -> Iterator[Finding]:
    """Yields what the last step up each axis brought, what the law expects of a doubling, and people against hours."""
    arms = results.arms_of(method)
    largest = next((arm for arm in results.representative_arms if arm.first_run.method == method), None)
    if largest is None:
        return
    law = study_law(results, method)
    for axis in AXES:
        smaller = _with_less_of(arms, largest, axis)
        if smaller is None:
            continue
        last_step = compare("doubling", largest, smaller, results.alpha)
        yield replace(last_step, about=f"{axis}: {largest.label} vs {smaller.label}", parameter=axis)
        forecast = Finding("forecast", method, axis, Estimate(math.nan), [largest], parameter=axis)
        forecast.shortfall = shortfall(last_step.arms, axis)
        if not results.allows_verdicts:
            forecast.obstacle = "incomplete"
        elif any(arm.failure_count for arm in arms):
            forecast.obstacle = "failed runs"
        elif forecast.shortfall:
            forecast.obstacle = forecast.obstacle_from_shortfall
        elif isinstance(law, str) or not law.law.holds:
            forecast.obstacle = "no law"
        else:
            forecast.estimate = law.gain_of_doubling(axis, last_step)
        yield forecast
    breadth = _people_against_hours(arms, largest, results.alpha)
    if breadth:
        yield breadth
