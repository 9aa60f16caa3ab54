"""One lasting Optuna study for a search. It is told each score as that arrives, and asked whenever a slot is free."""

import copy
import warnings
from collections.abc import Callable, Container
from typing import Any

import numpy as np
import optuna
from optuna.trial import FrozenTrial, TrialState

from reports.runs import Run
from reports.statistics.importance import projected_scores
from study.common.errors import StudyError
from study.plans import search
from study.plans.space import Axis, Space

#: The sampler may offer so many settings that were tried or are not valid. After that they are drawn at random.
SAMPLER_ATTEMPTS, MAX_ATTEMPTS = 3, 1000


def _with_projected_scores(trials: list[FrozenTrial]) -> list[FrozenTrial]:
    """Returns the trials, with each that has any score as complete, at the score that it is heading for.

    Optuna's samplers take a running trial for a bad one (the constant liar), and its Gaussian process ignores pruned
    ones. On many slots the best trials are just those that are still running, so a search would keep away from them.
    Trials without a score stay running, and the liar keeps new ones away from those. Failed ones get the lowest score.
    """
    curves = {
        trial.number: (list(trial.intermediate_values.values()), trial.user_attrs.get("score"))
        for trial in trials
        if "failed" not in trial.user_attrs
    }
    scores = projected_scores(curves)
    lowest = min(scores.values(), default=0.0)
    shown = []
    for trial in trials:
        score = lowest if "failed" in trial.user_attrs else scores.get(trial.number)
        if score is not None:
            trial = copy.copy(trial)
            trial.state, trial.value = TrialState.COMPLETE, score
        shown.append(trial)
    return shown


class _Study(optuna.Study):
    """A study whose sampler can be shown other trials than those in its storage."""

    shown: list[FrozenTrial] | None = None

    def _get_trials(
        self, deepcopy: bool = True, states: Container[TrialState] | None = None, use_cache: bool = False
    ) -> list[FrozenTrial]:
        if self.shown is None:
            return super()._get_trials(deepcopy, states, use_cache)
        return [trial for trial in self.shown if states is None or trial.state in states]


class LiveSearch:
    """Optuna's side of one method's search. It is held in memory, and a resumed search tells it the stored trials."""

    def __init__(self, space: Space, axes: dict[str, Axis], sampler: str, pruner: str, seed: tuple[int, ...]) -> None:
        self.space, self.axes, self.pruning = space, axes, search.PRUNING[pruner]
        self.distributions = {name: search.distribution(space, name, axis) for name, axis in axes.items()}
        first_seed, second_seed = map(int, np.random.SeedSequence(seed).generate_state(2))
        self.learns = sampler in ("tpe", "gp")
        self.sampler = search.make_sampler(sampler, first_seed)
        self.explorer = search.make_sampler("random", second_seed) if self.learns else self.sampler
        storage = optuna.storages.InMemoryStorage()
        name = optuna.create_study(storage=storage, direction="maximize").study_name
        self.study = _Study(name, storage, self.explorer, self.pruning.make_pruner())
        #: By run key, Optuna's trial for each run that has not ended, and how many of its rungs have been judged.
        self._open: dict[str, optuna.Trial] = {}
        self._judged: dict[str, int] = {}
        self._tried: set[tuple[Any, ...]] = set()

    def _values(self, params: dict[str, Any]) -> tuple[Any, ...]:
        return tuple(params[name] for name in self.axes)

    def _ask(self) -> optuna.Trial:
        with warnings.catch_warnings(action="ignore"):
            return self.study.ask(self.distributions)

    def next_run(self, make_run: Callable[[dict[str, Any]], Run]) -> Run:
        """Returns the run for a new setting. `make_run` raises StudyError for a setting that the data cannot carry."""
        shown = _with_projected_scores(self.study.get_trials(deepcopy=False))
        informed = self.learns and sum(trial.state == TrialState.COMPLETE for trial in shown) >= search.RANDOM_TRIALS
        for attempt in range(MAX_ATTEMPTS):
            at_random = not informed or attempt >= SAMPLER_ATTEMPTS
            self.study.sampler = self.explorer if at_random else self.sampler
            self.study.shown = shown
            try:
                trial = self._ask()
            finally:
                self.study.shown = None
            changes = search.rounded(self.space, self.axes, trial.params)
            try:
                if self._values(changes) not in self._tried or attempt > 0.9 * MAX_ATTEMPTS:
                    run = make_run(changes)
                    break
            except StudyError:
                if attempt == MAX_ATTEMPTS - 1:
                    raise
            self.study.tell(trial, state=TrialState.FAIL)
        run.drawn_at_random = not informed
        self._tried.add(self._values(run.params))
        self._open[run.key] = trial
        return run

    def add(self, run: Run) -> None:
        """Tells Optuna of a trial that it did not suggest: the base setting, or one from before a resume."""
        self._tried.add(self._values(run.params))
        if all(_contains(axis, run.params[name]) for name, axis in self.axes.items()):  # the base setting may not be
            self.study.enqueue_trial({name: run.params[name] for name in self.axes})
            self._open[run.key] = self._ask()
            self.update(run)

    def update(self, run: Run) -> bool:
        """Tells Optuna the run's new scores, or its end. Returns whether it is behind at the rung that it waits on."""
        trial = self._open.get(run.key)
        if trial is None:
            return False
        behind = False
        for rung, step in list(enumerate(sorted(run.rungs)))[self._judged.get(run.key, 0) :]:
            trial.report(run.rungs[step], self.pruning.reduction**rung)  # successive halving counts in these units
            behind = trial.should_prune() and step == run.steps
            self._judged[run.key] = rung + 1
        if run.status == "finished":
            trial.set_user_attr("score", run.validation_score())
            self.study.tell(trial, run.validation_score())
        elif run.ended:
            if run.status == "failed":
                trial.set_user_attr("failed", True)
            self.study.tell(trial, state=TrialState.PRUNED)
        if run.ended:
            del self._open[run.key]
        return behind


def _contains(axis: Axis, value: Any) -> bool:
    if isinstance(axis, list):
        return value in axis
    return value is not None and axis.low <= value <= axis.high
