"""A search that repeats exactly, under `search_lag`.

A trial's setting, and the scores that it needs to escape pruning, are pure functions of the trials that came `lag` or
more before it. So they do not depend on which trial happened to end first. The price is that it learns late.
"""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState, create_trial

from reports.runs import Run
from study.plans import search
from study.plans.space import Axis, Space


def _as_trial(run: Run, distributions: dict[str, BaseDistribution]) -> FrozenTrial:
    params = {name: run.params[name] for name in distributions}
    if run.status == "finished":
        return create_trial(params=params, distributions=distributions, value=run.validation_score())
    # A failure ranks below every pruned trial, so that the sampler leaves that region.
    return create_trial(
        state=TrialState.PRUNED, params=params, distributions=distributions, intermediate_values=run.rungs
    )


def suggest(
    space: Space, axes: dict[str, Axis], known: list[Run], earlier: list[Run], seed: int, sampler: str
) -> dict[str, Any]:
    """`known` are the trials whose results may be used; `earlier` are all before this one, not to be repeated."""
    distributions = {name: search.distribution(space, name, axis) for name, axis in axes.items()}
    tried = [{name: run.params[name] for name in axes} for run in earlier]
    for attempt in range(1000):
        draw = int(np.random.SeedSequence([seed, len(earlier), attempt]).generate_state(1)[0])
        with warnings.catch_warnings(action="ignore"):
            study = optuna.create_study(direction="maximize", sampler=search.make_sampler(sampler, draw))
            for run in known if attempt < 3 else []:  # it keeps offering its favourite: go at random
                with suppress(ValueError):  # the paper's setting can lie outside the ranges
                    study.add_trial(_as_trial(run, distributions))
            changes = search.rounded(space, axes, study.ask(distributions).params)
        if search.is_valid(space, changes) and (changes not in tried or attempt > 900):
            break
    return changes


def thresholds(budget: int, known: list[Run], pruning: search.Pruning) -> dict[int, float]:
    """Returns, for each rung's step, the score that puts a trial among the best of those that were probed there."""
    needed = {}
    for share in pruning.rungs:
        step = round(share * budget)
        if step >= search.FIRST_RUNG_STEPS:
            scores = (run.rungs.get(round(share * run.budget)) for run in known)
            rivals = [score for score in scores if score is not None]
            enough = len(rivals) >= search.MIN_RIVALS
            needed[step] = float(np.quantile(rivals, 1 - 1 / pruning.reduction)) if enough else 0.0
    return needed
