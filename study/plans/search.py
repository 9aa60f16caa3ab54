"""Optuna's part of a search: the next setting, and the scores that it needs to escape pruning.

Both are pure functions of the trials that came `lag` or more before. So a search does not depend on
which trial happened to end first, and resuming one needs nothing but its stored runs.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.samplers import BaseSampler

from reports.runs import Run
from study.common.errors import StudyError
from study.plans.space import Axis, Space

RANDOM_TRIALS = 6
#: A probe after fewer steps than this measures the initial weights.
FIRST_RUNG_STEPS = 20
MIN_RIVALS = 2


def tpe(seed: int) -> BaseSampler:
    return optuna.samplers.TPESampler(seed=seed, n_startup_trials=RANDOM_TRIALS, multivariate=True, constant_liar=True)


@dataclass(frozen=True)
class Rule:
    sampler: Callable[[int], BaseSampler] = tpe
    #: Whether the sampler is told of the trials under way, so that it keeps away from them.
    liar: bool = False
    #: The shares of its steps after which a trial is probed, and the share of trials that go on from each.
    rungs: tuple[float, ...] = (1 / 8, 1 / 4, 1 / 2)
    keep: float = 1 / 2


#: No other that `tests.bench.replay` tries does better. A new one must leave begun studies with this.
RULE = Rule()


def distribution(space: Space, name: str, axis: Axis) -> BaseDistribution:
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


def _told(run: Run, distributions: dict[str, BaseDistribution], ended: bool) -> optuna.trial.FrozenTrial:
    params = {name: run.params[name] for name in distributions}
    if not ended:
        return optuna.trial.create_trial(
            state=optuna.trial.TrialState.RUNNING, params=params, distributions=distributions
        )
    if run.status == "finished":
        return optuna.trial.create_trial(params=params, distributions=distributions, value=run.validation_score())
    # A failure ranks below every pruned trial, so that the sampler leaves that region.
    state = optuna.trial.TrialState.PRUNED
    return optuna.trial.create_trial(
        state=state, params=params, distributions=distributions, intermediate_values=run.rungs
    )


def suggest(
    space: Space, axes: dict[str, Axis], known: list[Run], earlier: list[Run], seed: int, rule: Rule
) -> dict[str, Any]:
    """`known` are the trials whose results may be used; `earlier` are all before this one, not to be repeated."""
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    distributions = {name: distribution(space, name, axis) for name, axis in axes.items()}
    tried = [{name: run.params[name] for name in axes} for run in earlier]
    told = known + earlier[len(known) :] * rule.liar
    for attempt in range(1000):
        draw = int(np.random.SeedSequence([seed, len(earlier), attempt]).generate_state(1)[0])
        with warnings.catch_warnings(action="ignore"):
            study = optuna.create_study(direction="maximize", sampler=rule.sampler(draw))
            for index, run in enumerate(told if attempt < 3 else []):  # it keeps offering its favourite: go at random
                with suppress(ValueError):  # the paper's setting can lie outside the ranges
                    study.add_trial(_told(run, distributions, index < len(known)))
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


def thresholds(budget: int, known: list[Run], rule: Rule) -> dict[int, float]:
    """At each rung, a trial must be among the best of those that were probed there."""
    needed = {}
    for share in rule.rungs:
        if (step := round(share * budget)) >= FIRST_RUNG_STEPS:
            rivals = [run.rungs[at] for run in known if (at := round(share * run.budget)) in run.rungs]
            needed[step] = float(np.quantile(rivals, 1 - rule.keep)) if len(rivals) >= MIN_RIVALS else 0.0
    return needed
