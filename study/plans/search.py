"""Optuna's part of a search: the next setting, and the scores that it needs to escape pruning.

Both are pure functions of the trials that came `lag` or more before. So a search does not depend on
which trial happened to end first, and resuming one needs nothing but its stored runs.
"""

import math
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from reports.runs import Run
from study.common.errors import StudyError
from study.plans.space import Axis, Space

RANDOM_TRIALS = 6
RUNGS = (1 / 8, 1 / 4, 1 / 2)
#: A probe after fewer steps than this measures the initial weights.
FIRST_RUNG_STEPS = 20
MIN_RIVALS = 2


def _distribution(space: Space, name: str, axis: Axis) -> BaseDistribution:
    if isinstance(axis, list):
        return CategoricalDistribution(axis)
    if space.is_integer(name):
        return IntDistribution(int(axis.low), int(axis.high), log=axis.log)
    return FloatDistribution(axis.low, axis.high, log=axis.log)


def size(space: Space, axes: dict[str, Axis]) -> float:
    """How many settings there are to try, the base one included."""
    if not all(isinstance(axis, list) for axis in axes.values()):
        return math.inf
    lists = {name: space.levels(name, axis) for name, axis in axes.items()}
    return math.prod(map(len, lists.values())) + any(space.base[name] not in lists[name] for name in lists)


def _told(run: Run, distributions: dict[str, BaseDistribution]) -> optuna.trial.FrozenTrial:
    params = {name: run.params[name] for name in distributions}
    if run.status == "finished":
        return optuna.trial.create_trial(params=params, distributions=distributions, value=run.validation_score())
    # A failure ranks below every pruned trial, so that the sampler leaves that region.
    state = optuna.trial.TrialState.PRUNED
    return optuna.trial.create_trial(
        state=state, params=params, distributions=distributions, intermediate_values=run.rungs
    )


def suggest(space: Space, axes: dict[str, Axis], known: list[Run], earlier: list[Run], seed: int) -> dict[str, Any]:
    """`known` are the trials whose results may be used; `earlier` are all before this one, not to be repeated."""
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    distributions = {name: _distribution(space, name, axis) for name, axis in axes.items()}
    tried = [{name: run.params[name] for name in axes} for run in earlier]
    for attempt in range(1000):
        draw = int(np.random.SeedSequence([seed, len(earlier), attempt]).generate_state(1)[0])
        sampler = optuna.samplers.TPESampler(seed=draw, n_startup_trials=RANDOM_TRIALS, multivariate=True)
        study = optuna.create_study(direction="maximize", sampler=sampler)
        with warnings.catch_warnings(action="ignore"):
            for run in known if attempt < 3 else []:  # the sampler keeps offering its favourite: go at random
                with suppress(ValueError):  # the paper's setting can lie outside the ranges
                    study.add_trial(_told(run, distributions))
            changes = study.ask(distributions).params
        for name, axis in axes.items():
            if not isinstance(axis, list) and not space.is_integer(name):
                rounded = float(f"{changes[name]:.3g}")  # what is printed is then what was run
                changes[name] = rounded if axis.low <= rounded <= axis.high else changes[name]
        with suppress(StudyError):
            space.validate(changes)
            if changes not in tried or attempt > 900:
                break
    return changes


def thresholds(budget: int, known: list[Run]) -> dict[int, float]:
    """The median rule: at each rung, a trial must match half of those that were probed there."""
    needed = {}
    for share in RUNGS:
        if (step := round(share * budget)) >= FIRST_RUNG_STEPS:
            rivals = [run.rungs[at] for run in known if (at := round(share * run.budget)) in run.rungs]
            needed[step] = float(np.median(rivals)) if len(rivals) >= MIN_RIVALS else 0.0
    return needed
