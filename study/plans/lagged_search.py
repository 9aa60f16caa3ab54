"""Chooses and prunes the trials of a search that repeats exactly, under `search_lag`.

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

from reports.runs import Run, RunSpec
from study.plans import search
from study.plans.space import Axis, ParameterSpace


def _to_optuna_trial(run: Run, distributions: dict[str, BaseDistribution]) -> FrozenTrial:
    """Returns an ended run as an Optuna trial: complete with its validation score, or else pruned."""
    params = {name: run.params[name] for name in distributions}
    if run.status == "finished":
        return create_trial(params=params, distributions=distributions, value=run.validation_score())
    # A failure ranks below every pruned trial, so that the sampler leaves that region.
    return create_trial(
        state=TrialState.PRUNED, params=params, distributions=distributions, intermediate_values=run.rung_scores
    )


def suggest(
    space: ParameterSpace, axes: dict[str, Axis], known: list[Run], earlier: list[RunSpec], seed: int, sampler: str
) -> dict[str, Any]:
    """Returns the next trial's changes to the base setting. The same arguments always give the same setting.

    Args:
        space: The method and its base setting.
        axes: The values that each parameter is drawn from.
        known: The trials whose results the sampler may learn from.
        earlier: All trials before this one. Their settings are not drawn again, unless no other is found.
        seed: The study's seed.
        sampler: The name of the Optuna sampler.
    """
    distributions = {name: search.to_distribution(space, name, axis) for name, axis in axes.items()}
    tried = [{name: run.params[name] for name in axes} for run in earlier]
    for attempt in range(1000):
        draw_seed = int(np.random.SeedSequence([seed, len(earlier), attempt]).generate_state(1)[0])
        with warnings.catch_warnings(action="ignore"):
            study = optuna.create_study(direction="maximize", sampler=search.make_sampler(sampler, draw_seed))
            for run in known if attempt < 3 else []:  # after three repeats of one setting, draw at random
                with suppress(ValueError):  # the paper's setting can lie outside the ranges
                    study.add_trial(_to_optuna_trial(run, distributions))
            changes = search.round_setting(space, axes, study.ask(distributions).params)
        if space.is_valid(changes) and (changes not in tried or attempt > 900):
            break
    return changes


def pruning_thresholds(budget: int, known: list[Run], pruning: search.Pruning) -> dict[int, float]:
    """Returns, for each step at which a trial of `budget` steps may be pruned, the score that it needs to go on.

    That is a quantile of the `known` trials' scores at the same share of their own steps, or −1 if there are too few.
    """
    thresholds = {}
    for share in pruning.rung_shares:
        step = round(share * budget)
        if step >= search.FIRST_RUNG_STEPS:
            at_rung = (run.rung_scores.get(round(share * run.budget)) for run in known)
            scores = [score for score in at_rung if score is not None]
            enough = len(scores) >= search.MIN_OTHER_SCORES
            thresholds[step] = float(np.quantile(scores, 1 - 1 / pruning.reduction)) if enough else -1.0
    return thresholds
