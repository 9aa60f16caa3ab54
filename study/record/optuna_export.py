"""Loads a stored search as Optuna's own object."""

import os
from dataclasses import replace
from typing import Any

import optuna
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from reports.runs import Run
from study.common.errors import StudyError
from study.common.locations import Location
from study.plans.registry import plan_class
from study.plans.search import to_distribution
from study.plans.space import Axis, ParameterSpace
from study.record.folder import StudyFolder

_STATES = {"finished": TrialState.COMPLETE, "pruned": TrialState.PRUNED, "failed": TrialState.FAIL}


def _widened_to(axis: Axis, values: list[Any]) -> Axis:
    """Returns a parameter's range or list, widened to hold these values. The first trial can lie outside the range."""
    if isinstance(axis, list):
        return list(dict.fromkeys([*axis, *values]))
    if None in values or (axis.log and min(values) <= 0):
        return list(dict.fromkeys(values))
    return replace(axis, low=min(axis.low, *values), high=max(axis.high, *values))


def _to_optuna_trial(run: Run, distributions: dict[str, BaseDistribution]) -> FrozenTrial:
    """Returns an ended search trial as Optuna records one, with its validation scores along the way."""
    value = run.validation_score() if run.status == "finished" else None
    scores = run.rung_scores if value is None else run.rung_scores | {run.steps: value}
    return optuna.trial.create_trial(
        state=_STATES[run.status],
        value=value,
        params={name: run.params[name] for name in distributions},
        distributions=distributions,
        intermediate_values=dict(scores),
        user_attrs={"trial": run.trial, "run_id": run.run_id, "message": run.message},
    )


def load_optuna(
    study: str | os.PathLike[str], method: str | None = None, *, storage: str | None = None
) -> optuna.Study:
    """Returns a search's trials that have ended, as an Optuna study whose values are their validation scores.

    Args:
        study: The study's folder.
        method: The method whose search to load. It may be left out if the study has only one.
        storage: An Optuna storage, such as `sqlite:///search.db`, to keep it in for Optuna's dashboard.

    Raises:
        StudyError: If the study is not a search, lacks that method, or the storage holds another of its name.
    """
    folder = StudyFolder.open(Location.of(study))
    metadata = folder.read_metadata()
    if not plan_class(metadata.plan).is_search:
        raise StudyError(f"{folder.root} is a {metadata.plan} study, not a search. Use study.load_results.")
    if not method and len(metadata.methods) == 1:
        method = metadata.methods[0]
    if method is None or method not in metadata.methods:
        raise StudyError(f"give one of the study's methods: {', '.join(metadata.methods)}.")
    runs = [run for run in folder.read_runs() if run.method == method and run.trial is not None and run.ended]
    space = ParameterSpace(method, folder.read_config(), metadata.simulated)
    distributions = {}
    for parameter, axis in space.axes_to_explore().items():
        values = [space.base[parameter], *(run.params[parameter] for run in runs)]
        distributions[parameter] = to_distribution(space, parameter, _widened_to(axis, values))

    name = f"{metadata.name}/{method}"
    search = optuna.create_study(storage=storage, study_name=name, direction="maximize", load_if_exists=True)
    if search.user_attrs.get("token", metadata.study_id) != metadata.study_id:
        raise StudyError(f"{storage} holds another study named {name}. Give another storage.")
    search.set_user_attr("token", metadata.study_id)
    search.set_user_attr("metric", f"validation {metadata.metric}")
    search.set_user_attr("simulated", metadata.simulated)
    already_stored = {trial.user_attrs.get("trial") for trial in search.trials}
    search.add_trials(_to_optuna_trial(run, distributions) for run in runs if run.trial not in already_stored)
    return search
