"""A stored search as Optuna's own object."""

import os
from dataclasses import replace
from typing import Any

import optuna
from optuna.trial import TrialState

from study.common.errors import StudyError
from study.common.locations import Location
from study.plans.config import make_config
from study.plans.search import distribution
from study.plans.space import Axis, Space
from study.record.folder import StudyFolder

_STATES = {"finished": TrialState.COMPLETE, "pruned": TrialState.PRUNED, "failed": TrialState.FAIL}


def _widened(axis: Axis, values: list[Any]) -> Axis:
    """The paper's setting, which is the first trial, can lie outside the range."""
    if isinstance(axis, list) or None in values or (axis.log and min(values) <= 0):
        return list(dict.fromkeys([*(axis if isinstance(axis, list) else []), *values]))
    return replace(axis, low=min(axis.low, *values), high=max(axis.high, *values))


def load_optuna(
    study: str | os.PathLike[str], method: str | None = None, *, storage: str | None = None
) -> optuna.Study:
    """A search's trials that have ended, valued on validation. Of several methods, name one.

    With `storage`, such as `sqlite:///search.db`, it is also stored there, for Optuna's dashboard.
    """
    folder = StudyFolder.open(Location.of(study))
    facts, config = folder.facts(), make_config(folder.config_file.uri, {})
    if facts.plan != "search":
        raise StudyError(f"{folder.root} is a {facts.plan} study, not a search. Use study.load_results.")
    if (method := method or (facts.methods[0] if len(facts.methods) == 1 else "")) not in facts.methods:
        raise StudyError(f"give one of the study's methods: {', '.join(facts.methods)}.")
    runs = [run for run in folder.runs() if run.method == method and run.trial is not None and run.ended]
    space, name = Space(method, config, facts.simulated), f"{facts.name}/{method}"
    axes = space.varied if config.vary else space.declared()
    distributions = {
        key: distribution(space, key, _widened(axis, [space.base[key], *(run.params[key] for run in runs)]))
        for key, axis in axes.items()
    }
    found = optuna.create_study(storage=storage, study_name=name, direction="maximize", load_if_exists=True)
    if found.user_attrs.get("token", facts.token) != facts.token:
        raise StudyError(f"{storage} holds another study named {name}. Give another storage.")
    for key, value in {
        "token": facts.token,
        "metric": f"validation {facts.metric}",
        "simulated": facts.simulated,
    }.items():
        found.set_user_attr(key, value)
    stored = {trial.user_attrs.get("trial") for trial in found.trials}
    for run in (run for run in runs if run.trial not in stored):
        value = run.validation_score() if run.status == "finished" else None
        found.add_trial(
            optuna.trial.create_trial(
                state=_STATES[run.status],
                value=value,
                params={key: run.params[key] for key in axes},
                distributions=distributions,
                intermediate_values=run.rungs | ({} if value is None else {run.steps: value}),
                user_attrs={"trial": run.trial, "run_id": run.run_id, "message": run.message},
            )
        )
    return found
