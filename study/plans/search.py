"""Holds the parts of every search: Optuna's samplers, the rules of pruning, and ranges as Optuna's distributions.

A *rung* is a step at which a trial is scored on the validation people, and may be pruned.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.pruners import BasePruner, NopPruner, SuccessiveHalvingPruner
from optuna.samplers import BaseSampler, GPSampler, QMCSampler, RandomSampler, TPESampler
from optuna.trial import FrozenTrial

from study.plans.space import Axis, ParameterSpace

#: A sampler that learns begins to do so once this many trials have a score.
RANDOM_TRIALS = 6
#: A probe after fewer steps than this measures the initial weights.
FIRST_RUNG_STEPS = 20
#: A trial is pruned only if so many others have a score at its rung.
MIN_OTHER_SCORES = 2


def make_sampler(name: str, seed: int) -> BaseSampler:
    """Returns the Optuna sampler for a value of `--sampler`: tpe, gp, qmc or random."""
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    with warnings.catch_warnings(action="ignore"):
        if name == "tpe":
            return TPESampler(seed=seed, n_startup_trials=RANDOM_TRIALS, multivariate=True, constant_liar=True)
        if name == "gp":
            return GPSampler(seed=seed, n_startup_trials=RANDOM_TRIALS)
        if name == "qmc":
            return QMCSampler(seed=seed, scramble=True, warn_independent_sampling=False)
    return RandomSampler(seed)


class LiveMedianPruner(BasePruner):
    """Prunes a trial below the median of the others at its rung. Optuna's own counts only those that have finished."""

    def prune(self, study: optuna.Study, trial: FrozenTrial) -> bool:
        """Returns whether the trial's latest score is below the median of other trials' scores at the same step."""
        rung = trial.last_step
        others = [other for other in study.get_trials(deepcopy=False) if other.number != trial.number]
        scores = [other.intermediate_values[rung] for other in others if rung in other.intermediate_values]
        if rung is None or len(scores) < MIN_OTHER_SCORES:
            return False
        return bool(trial.intermediate_values[rung] < np.median(scores))


@dataclass(frozen=True)
class Pruning:
    """A rule for stopping trials early: where they are scored, and which Optuna pruner judges those scores."""

    #: The rungs, as shares of a trial's steps.
    rung_shares: tuple[float, ...]
    #: About one in so many trials goes on from each rung.
    reduction: int
    make_pruner: Callable[[], BasePruner]

    def steps(self, budget: int) -> list[int]:
        """Returns the steps after which a trial of this length is probed."""
        steps = (round(share * budget) for share in self.rung_shares)
        return [step for step in steps if step >= FIRST_RUNG_STEPS]


PRUNING = {
    "asha": Pruning((1 / 8, 1 / 4, 1 / 2), 2, lambda: SuccessiveHalvingPruner(min_resource=1, reduction_factor=2)),
    "median": Pruning((1 / 8, 1 / 4, 1 / 2), 2, LiveMedianPruner),
    "none": Pruning((), 1, NopPruner),
}


def to_distribution(space: ParameterSpace, name: str, axis: Axis) -> BaseDistribution:
    """Returns the Optuna distribution for a parameter's list or range of values."""
    if isinstance(axis, list):
        return CategoricalDistribution(axis)
    if space.is_integer(name):
        return IntDistribution(int(axis.low), int(axis.high), log=axis.log)
    return FloatDistribution(axis.low, axis.high, log=axis.log)


def count_settings(space: ParameterSpace, axes: dict[str, Axis]) -> float:
    """Returns how many settings a search can try, the base one included. With any range, that is infinite."""
    if not all(isinstance(axis, list) for axis in axes.values()):
        return math.inf
    lists = {name: space.levels(name, axis) for name, axis in axes.items()}
    combinations = math.prod(map(len, lists.values()))
    includes_base = all(space.base[name] in values for name, values in lists.items())
    return combinations if includes_base else combinations + 1


def round_setting(space: ParameterSpace, axes: dict[str, Axis], drawn: dict[str, Any]) -> dict[str, Any]:
    """Returns a drawn setting with three digits to each number, so that what is printed is what was run."""
    changes = dict(drawn)
    for name, axis in axes.items():
        if not isinstance(axis, list) and not space.is_integer(name):
            short = float(f"{drawn[name]:.3g}")
            if axis.low <= short <= axis.high:
                changes[name] = short
    return changes
