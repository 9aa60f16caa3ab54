"""A study's arms, and which of them stands for each method."""

from collections import defaultdict
from functools import cached_property

import numpy as np

from reports.runs import Facts, Run, order
from reports.statistics.arms import Arm, join, make_arms
from reports.statistics.choice import best_in_each_fold, best_on_validation, largest, search_winner
from reports.statistics.estimates import ALPHA, Estimate, pooled_variance


class Evidence:
    def __init__(self, facts: Facts, runs: list[Run]) -> None:
        self.facts, self.runs = facts, runs
        self.ended = sum(run.ended for run in runs)
        #: The runs that an error or a lost worker ended. They have no result, and resuming the study tries them again.
        self.interrupted = [run for run in runs if run.status == "failed" and run.retry]
        self.expected = max(facts.expected_runs, len(runs))
        self.all_ended = self.ended >= self.expected and not facts.in_progress
        self.arms = make_arms(runs, facts.folds, facts.metric)
        #: A study that may look at its results several times divides its error rate among the looks.
        self.alpha = ALPHA / facts.looks
        self._own: dict[str, list[Arm]] = defaultdict(list)
        for arm in self.arms.values():
            if arm.first.role != "control":
                self._own[arm.first.method].append(arm)

    @property
    def complete(self) -> bool:
        """Whether every planned run has a result."""
        return self.all_ended and not self.interrupted

    @property
    def can_judge(self) -> bool:
        """Whether it may give verdicts. None rests on a search's trials, so the loss of one does not prevent them."""
        return self.all_ended and all(run.trial is not None for run in self.interrupted)

    def title(self, method: str) -> str:
        return next((run.title for run in self.runs if run.method == method), method)

    def arms_of(self, method: str) -> list[Arm]:
        return self._own[method]

    def base(self, method: str) -> Arm | None:
        return next((arm for arm in self.arms_of(method) if not arm.first.point), None)

    def along(self, method: str, parameter: str) -> list[Arm]:
        """The arms that depart from the base in this parameter alone, in its order."""
        arms = [arm for arm in self.arms_of(method) if arm.first.point.keys() <= {parameter}]
        return sorted(arms, key=lambda arm: order(arm.first.params[parameter]))

    def winner(self, method: str) -> Run | None:
        return search_winner([run for run in self.runs if run.method == method])

    def _feature(self, method: str) -> Arm | None:
        arms, plan = self.arms_of(method), self.facts.plan
        if plan == "search":
            winner = self.winner(method)
            return (winner and self.arms.get(winner.arm)) or self.base(method)
        chosen = best_in_each_fold(arms, self.facts.folds) if plan == "grid" else None
        return (
            chosen
            or (largest(arms) if plan in ("grid", "scale", "labels") else None)
            or self.base(method)
            or next(iter(arms), None)
        )

    @cached_property
    def featured(self) -> list[Arm]:
        """For each method, the arm that is set against controls and other methods.

        It is a search's confirmed winner, a grid's best on validation, the largest amount, or else the base setting.
        """
        return [arm for method in self.facts.methods if (arm := self._feature(method))]

    def candidates(self, arm: Arm) -> int:
        """How many settings it was chosen from, on the very seeds that it is tested on."""
        return len(self.arms_of(arm.first.method)) if self.facts.plan == "grid" and arm.validation else 1

    def controls_of(self, arm: Arm) -> dict[str, Arm]:
        """By their method. Where folds chose different settings, each brings its own controls."""
        found, keys = {}, {run.fold: run.controls for run in arm.runs}
        for method in arm.first.controls:
            own = {fold: self.arms.get(controls.get(method, "")) for fold, controls in keys.items()}
            parts = [control.in_fold(fold) for fold, control in own.items() if control]
            if len(parts) == len(own):
                found[method] = next(iter(own.values())) if len(set(own.values())) == 1 else join(parts)
        return {method: control for method, control in found.items() if control}

    @cached_property
    def leading(self) -> list[Arm]:
        """Each method's featured arm and its base setting, then their controls and the majority class."""
        own = [arm for one in self.featured for arm in (one, self.base(one.first.method)) if arm]
        own = own or list(self.arms.values())[:24]
        shown = dict.fromkeys(own + [control for arm in own for control in self.controls_of(arm).values()])
        return [*shown, own[0].majority()] if own else []

    @cached_property
    def _seed_noise(self) -> dict[str, tuple[float, int]]:
        return {
            method: pooled_variance([arm.test.sample.by_seed for arm in own if not arm.failures])
            for method, own in self._own.items()
        }

    def score(self, arm: Arm) -> Estimate:
        """On the test people. Its seed noise is steadied by that of its method's other settings."""
        if arm.predicts_one_stage:
            return _constant_score(arm)
        if arm.first.role == "control" or arm.failures:
            return arm.test.estimate()
        variance, freedom = self._seed_noise.get(arm.first.method, (0, 0))
        own, own_freedom = pooled_variance([arm.test.sample.by_seed])
        if freedom <= own_freedom:
            return arm.test.estimate()
        others = max(0, variance * freedom - own * own_freedom) / (freedom - own_freedom)
        return arm.test.estimate((others, freedom - own_freedom))

    def _best_run(self, arm: Arm) -> Run:
        return max(arm.finished, key=lambda run: run.validation_score(self.facts.metric))

    @property
    def shown_runs(self) -> list[Run]:
        """For pictures: of each method's featured arm, the best run on validation."""
        return [self._best_run(arm) for arm in self.featured if arm.finished]

    @cached_property
    def chosen_run(self) -> Run | None:
        """The model that `predict` uses: of the best setting on validation, the best run."""
        featured = [arm for arm in self.featured if arm.finished]
        every = [arm for own in self._own.values() for arm in own if arm.finished]
        if self.facts.plan == "search":
            winner = search_winner(self.runs)
            if winner and winner.arm not in self.arms:
                return winner
            arm = best_on_validation(featured or every)
            return self._best_run(arm) if arm else winner
        arm = best_on_validation(every) or best_on_validation(featured)
        return self._best_run(arm) if arm else None


def _constant_score(arm: Arm) -> Estimate:
    """Returns the score of always predicting one stage, with its interval cut to what that can reach."""
    estimate = arm.test.estimate()
    stages = np.count_nonzero(arm.test.matrices.sum((0, 1, 3)))
    if arm.metric == "macro_f1":  # every stage but one has an F1 of 0
        return estimate.clipped(0, 1 / stages)
    if arm.metric == "accuracy":
        return estimate
    return Estimate(estimate.value)  # κ and balanced accuracy are the same for any people
