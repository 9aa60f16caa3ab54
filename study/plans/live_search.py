"""Keeps one Optuna study for a search. It is told each score as that arrives, and asked whenever a worker is free."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import optuna
from optuna.trial import FrozenTrial, TrialState

from reports.runs import Run, RunSpec
from reports.statistics.importance import projected_scores
from study.common.errors import StudyError
from study.plans import search
from study.plans.space import Axis, ParameterSpace

#: The sampler may offer so many settings that were tried or are not valid. After that they are drawn at random.
SAMPLER_ATTEMPTS = 3
MAX_ATTEMPTS = 1000


def _with_projected_scores(trials: list[FrozenTrial]) -> list[FrozenTrial]:
    """Returns the trials, with each that has any score as complete, at the score that it is heading for.

    Optuna's samplers take a running trial for a bad one (the constant liar), and its Gaussian process ignores pruned
    ones. On many workers the best trials are just those that are still running, so a search would keep away from them.
    Trials without a score stay running, and the liar keeps new ones away from those. Failed ones get the lowest score.
    """
    curves = {
        trial.number: (list(trial.intermediate_values.values()), trial.user_attrs.get("score"))
        for trial in trials
        if "failed" not in trial.user_attrs
    }
    scores = projected_scores(curves)
    lowest = min(scores.values(), default=0.0)
    visible_trials = []
    for trial in trials:
        score = lowest if "failed" in trial.user_attrs else scores.get(trial.number)
        if score is not None:
            trial = copy.copy(trial)
            trial.state = TrialState.COMPLETE
            trial.value = score
            trial.datetime_complete = trial.datetime_start
        visible_trials.append(trial)
    return visible_trials


class LiveSearch:
    """Optuna's side of one method's search. It is held in memory, and a resumed search tells it the stored trials."""

    def __init__(
        self, space: ParameterSpace, axes: dict[str, Axis], sampler: str, pruner: str, seed: tuple[int, ...]
    ) -> None:
        self.space = space
        self.axes = axes
        self.pruning = search.PRUNING[pruner]
        self.distributions = {name: search.to_distribution(space, name, axis) for name, axis in axes.items()}
        first_seed, second_seed = map(int, np.random.SeedSequence(seed).generate_state(2))
        self.learns = sampler in ("tpe", "gp")
        self.sampler = search.make_sampler(sampler, first_seed)
        self.startup_sampler = search.make_sampler("random", second_seed) if self.learns else self.sampler
        self.study = optuna.create_study(
            sampler=self.startup_sampler, pruner=self.pruning.make_pruner(), direction="maximize"
        )
        #: By run key, Optuna's trial for each run that has not ended, and how many of its rungs Optuna has been told.
        self._running: dict[str, optuna.Trial] = {}
        self._reported_rungs: dict[str, int] = {}
        self._tried: set[tuple[Any, ...]] = set()

    def _values(self, params: dict[str, Any]) -> tuple[Any, ...]:
        """Returns the values of the searched parameters, as a tuple that can be kept in a set."""
        return tuple(params[name] for name in self.axes)

    def _ask(self) -> optuna.Trial:
        """Asks Optuna for a new trial, without its warnings about experimental features."""
        with warnings.catch_warnings(action="ignore"):
            return self.study.ask(self.distributions)

    def _enqueue_suggestion(self, visible_trials: list[FrozenTrial]) -> None:
        """Makes the next trial what the sampler suggests in a study that has these trials."""
        view = optuna.create_study(sampler=self.sampler, direction="maximize")
        view.add_trials(visible_trials)
        with warnings.catch_warnings(action="ignore"):
            self.study.enqueue_trial(view.ask(self.distributions).params)

    def next_trial(self, make_trial: Callable[[dict[str, Any]], RunSpec]) -> RunSpec:
        """Asks Optuna for a setting that has not been tried, and returns the run for it.

        Args:
            make_trial: Makes a run from changes to the base setting. If it raises StudyError, another is drawn.
        """
        visible_trials = _with_projected_scores(self.study.get_trials(deepcopy=False))
        scored = sum(trial.state == TrialState.COMPLETE for trial in visible_trials)
        informed = self.learns and scored >= search.RANDOM_TRIALS
        for attempt in range(MAX_ATTEMPTS):
            if informed and attempt < SAMPLER_ATTEMPTS:
                self._enqueue_suggestion(visible_trials)
            trial = self._ask()
            changes = search.round_setting(self.space, self.axes, trial.params)
            try:
                if self._values(changes) not in self._tried or attempt > 0.9 * MAX_ATTEMPTS:
                    spec = make_trial(changes)
                    break
            except StudyError:
                if attempt == MAX_ATTEMPTS - 1:
                    raise
            self.study.tell(trial, state=TrialState.FAIL)
        self._tried.add(self._values(spec.params))
        self._running[spec.key] = trial
        return spec.replace(drawn_at_random=not informed)

    def add(self, run: Run) -> None:
        """Tells Optuna of a trial that it did not suggest: the base setting, or one from before a resume."""
        self._tried.add(self._values(run.params))
        if all(_contains(axis, run.params[name]) for name, axis in self.axes.items()):  # the base setting may not be
            self.study.enqueue_trial({name: run.params[name] for name in self.axes})
            self._running[run.key] = self._ask()
            self.update(run)

    def update(self, run: Run) -> bool:
        """Tells Optuna the run's new scores, or its end. Returns whether Optuna prunes it at its present step."""
        trial = self._running.get(run.key)
        if trial is None:
            return False
        prune = False
        for rung, step in list(enumerate(sorted(run.rung_scores)))[self._reported_rungs.get(run.key, 0) :]:
            trial.report(
                run.rung_scores[step], self.pruning.reduction**rung
            )  # successive halving counts in these units
            prune = trial.should_prune() and step == run.steps
            self._reported_rungs[run.key] = rung + 1
        if run.status == "finished":
            trial.set_user_attr("score", run.validation_score())
            self.study.tell(trial, run.validation_score())
        elif run.ended:
            if run.status == "failed":
                trial.set_user_attr("failed", True)
            self.study.tell(trial, state=TrialState.PRUNED)
        if run.ended:
            del self._running[run.key]
        return prune


def _contains(axis: Axis, value: Any) -> bool:
    """Returns whether a value is in a parameter's list or range."""
    if isinstance(axis, list):
        return value in axis
    return value is not None and axis.low <= value <= axis.high
