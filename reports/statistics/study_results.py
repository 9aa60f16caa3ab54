"""Holds a study's runs as arms, and says which arm represents each method."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from reports.formatting import value_sort_key
from reports.metadata import StudyMetadata
from reports.metrics import STAGE_METRICS
from reports.runs import Run
from reports.statistics.arms import Arm, join_folds, make_arms
from reports.statistics.confusion import ConfusionMatrices
from reports.statistics.estimates import ALPHA, Estimate
from reports.statistics.jackknife import NO_VARIANCE, Variance, pooled_variance
from reports.statistics.nuisance import choose_tuned_arms
from reports.statistics.selection import best_on_validation, search_winner

#: How many arms are shown if only controls have a result.
MAX_CONTROLS_ALONE = 24


class Questions:
    """What a plan asks of its runs, and how a report shows that. Plans override what they need.

    Findings, answers and sections are built on this module, so their types cannot be named here.
    """

    #: Whether its settings are chosen as it goes, and the winner then run on fresh seeds.
    is_search: ClassVar[bool] = False
    #: Whether it runs every combination of the varied values, and reports the best on validation.
    crosses_parameters: ClassVar[bool] = False
    #: Whether it varies the data, the width or the steps, and reports the largest.
    varies_sizes: ClassVar[bool] = False
    #: Its own sections of the report, which follow the overview. Each takes a `Report`.
    sections: ClassVar[tuple[Callable[..., Any], ...]] = ()
    #: What the paragraph of methods says of its own statistics.
    methods_sentence: ClassVar[str] = ""

    @classmethod
    def representative_arm(cls, results: "StudyResults", method: str) -> Arm | None:
        """Returns the arm that is compared with controls and with other methods. By default it is the base setting."""
        return results.base_arm(method) or next(iter(results.arms_of(method)), None)

    @classmethod
    def findings(cls, results: "StudyResults") -> Iterable[Any]:
        """Returns a `Finding` for each of its own questions. Those between methods and against controls follow."""
        return ()

    @classmethod
    def answer(cls, results: "StudyResults", findings: list[Any]) -> Any:
        """Returns the `Answer` that the report opens with, or None for the usual one: how well the methods do."""


class StudyResults:
    """A study's metadata and runs, with the runs grouped into arms: one arm for each setting."""

    def __init__(self, metadata: StudyMetadata, runs: list[Run], plan: type[Questions]) -> None:
        self.plan = plan
        self.metadata = metadata
        self.runs = runs
        self.ended_count = sum(run.ended for run in runs)
        self.expected_count = max(metadata.expected_runs, len(runs))
        self.all_ended = self.ended_count >= self.expected_count and not metadata.in_progress
        #: The runs that an error or a lost worker ended. They have no result, and resuming the study tries them again.
        self.interrupted_runs = [run for run in runs if run.status == "failed" and run.retry]
        #: By key. Of the arms that differ only in what `--tune` chooses, there is only the best.
        self.arms, self._tuning_candidates = choose_tuned_arms(
            make_arms(runs, metadata.folds, metadata.metric), metadata
        )
        #: The significance level. A study that tests its results several times divides it among those tests.
        self.alpha = ALPHA / metadata.looks
        self._controls: dict[Arm, dict[str, Arm]] = {}
        self._arms_by_method: dict[str, list[Arm]] = defaultdict(list)
        for arm in self.arms.values():
            if not arm.is_control:
                self._arms_by_method[arm.first_run.method].append(arm)

    @property
    def is_complete(self) -> bool:
        """Whether every planned run has a result."""
        return self.all_ended and not self.interrupted_runs

    @property
    def allows_verdicts(self) -> bool:
        """Whether every run that a verdict could rest on has a result. None rests on a search's trials."""
        return self.all_ended and all(run.trial is not None for run in self.interrupted_runs)

    def title(self, method: str) -> str:
        """Returns a method's name as pages show it."""
        return next((run.title for run in self.runs if run.method == method), method)

    def arms_of(self, method: str) -> list[Arm]:
        """Returns the arms of a method, without its controls."""
        return self._arms_by_method[method]

    def base_arm(self, method: str) -> Arm | None:
        """Returns the arm of a method's base setting, in which no parameter is varied, if it has a result."""
        return next((arm for arm in self.arms_of(method) if not arm.first_run.overrides), None)

    def arms_along(self, method: str, parameter: str) -> list[Arm]:
        """Returns the arms that differ from the base setting in this parameter alone, sorted by its value."""
        arms = [arm for arm in self.arms_of(method) if arm.first_run.overrides.keys() <= {parameter}]
        return sorted(arms, key=lambda arm: value_sort_key(arm.first_run.params[parameter]))

    def best_trial(self, method: str) -> Run | None:
        """Returns the trial of a method's search that has the best validation score."""
        return search_winner([run for run in self.runs if run.method == method])

    @cached_property
    def representative_arms(self) -> list[Arm]:
        """For each method, the arm that is compared with controls and with other methods."""
        arms = (self.plan.representative_arm(self, method) for method in self.metadata.methods)
        return [arm for arm in arms if arm]

    def tuned_count(self, arm: Arm) -> int:
        """Returns how many settings `--tune` chose an arm from."""
        return len(self._tuning_candidates.get(arm.first_run.arm, [arm]))

    def candidate_count(self, arm: Arm) -> int:
        """Returns how many settings an arm was selected from, on the very seeds that it is tested on."""
        tuned = self.tuned_count(arm)
        if self.plan.crosses_parameters and arm.validation:
            return tuned * len(self.arms_of(arm.first_run.method))
        return tuned

    @cached_property
    def choosers_who_test(self) -> set[str]:
        """The people whose scores helped to choose a method or a setting, and who are in a group that tests it.

        There are none, but in some studies of targets that began before format 4.
        """
        has_candidates = any(self.candidate_count(arm) > 1 for arm in self.representative_arms)
        if not (self.plan.is_search or has_candidates or len(self.metadata.methods) > 1):
            return set()
        people = set()
        for run in self.runs:
            choosers = run.scores(self.metadata.metric, "validation")
            tested = [by_group["test"] for by_group in run.outcomes.values() if "test" in by_group]
            people |= {person for scores in tested for person in scores.subjects} & set(
                choosers.subjects if choosers else ()
            )
        return people

    def planned_keys(self, arm: Arm) -> set[str]:
        """Returns the plan's keys of the settings behind an arm. For a tuned arm, all that it was chosen from."""
        return {key for run in arm.runs for key in self._tuning_candidates.get(run.arm, [run.arm])}

    def _tuned_like(self, arm: Arm, control: Arm) -> list[Arm]:
        """Returns the controls that differ from one of an arm's only in the tuned parameters of the probe."""
        tuned = self.metadata.tuned.get(arm.first_run.method, {})
        free = {name for name in tuned if name.startswith("probe_")} - {"probe_steps", "probe_scaling"}

        def setting(run: Run) -> tuple[object, ...]:
            return run.role, run.title, {name: value for name, value in run.params.items() if name not in free}

        others = self.arms.values() if free else [control]
        return [other for other in others if setting(other.first_run) == setting(control.first_run)]

    def _control_of(self, arm: Arm, method: str) -> Arm | None:
        """Returns one of an arm's controls. Each fold brings that of its own setting, with its own best probe."""
        by_fold = {}
        for fold, key in {run.fold: run.control_arms.get(method, "") for run in arm.runs}.items():
            if key not in self.arms:
                return None
            candidates = {other.in_fold(fold): other for other in self._tuned_like(arm, self.arms[key])}
            best = best_on_validation(list(candidates))
            by_fold[fold] = candidates[best] if best else self.arms[key]
        distinct = set(by_fold.values())
        return (
            distinct.pop() if len(distinct) == 1 else join_folds([one.in_fold(fold) for fold, one in by_fold.items()])
        )

    def controls_of(self, arm: Arm) -> dict[str, Arm]:
        """Returns an arm's controls that have results, by method."""
        if arm not in self._controls:
            found = {method: self._control_of(arm, method) for method in arm.first_run.control_arms}
            self._controls[arm] = {method: control for method, control in found.items() if control}
        return dict(self._controls[arm])

    @cached_property
    def main_arms(self) -> list[Arm]:
        """The arms of the report's overview: each method's representative and base arm, then their controls.

        The majority-class baseline comes last.
        """
        arms = []
        for arm in self.representative_arms:
            base = self.base_arm(arm.first_run.method)
            arms += [arm, base] if base else [arm]
        arms = arms or list(self.arms.values())[:MAX_CONTROLS_ALONE]
        if not arms:
            return []
        controls = [control for arm in arms for control in self.controls_of(arm).values()]
        return [*dict.fromkeys(arms + controls), arms[0].majority_baseline()]

    @cached_property
    def _seed_variances(self) -> dict[str, Variance]:
        """By method, the variance of the test score between seeds, pooled over its settings that never failed."""
        return {
            method: pooled_variance([arm.test.statistic.by_seed for arm in arms if not arm.failure_count])
            for method, arms in self._arms_by_method.items()
        }

    def test_estimate(self, arm: Arm) -> Estimate:
        """Returns an arm's test score with its 95 % interval.

        A few seeds can agree by luck, so the seed variance of the method's other settings may widen the interval.
        """
        if arm.predicts_one_stage:
            return _constant_prediction_estimate(arm)
        if arm.is_control or arm.failure_count:
            return arm.test.estimate()
        of_method = self._seed_variances.get(arm.first_run.method, NO_VARIANCE)
        of_arm = pooled_variance([arm.test.statistic.by_seed])
        other_dof = of_method.dof - of_arm.dof
        if other_dof <= 0:
            return arm.test.estimate()
        other_squares = max(0, of_method.value * of_method.dof - of_arm.value * of_arm.dof)
        return arm.test.estimate(Variance(other_squares / other_dof, other_dof))

    def _best_run_of(self, arm: Arm) -> Run:
        """Returns the arm's finished run with the best validation score."""
        metric = self.metadata.metric
        return max(arm.finished_runs, key=lambda run: (not run.has_added_seed, run.validation_score(metric)))

    @property
    def best_run_per_method(self) -> list[Run]:
        """For each method, the run of its representative arm that is best on validation."""
        return [self._best_run_of(arm) for arm in self.representative_arms if arm.finished_runs]

    def _best_run_among(self, methods: list[str]) -> Run | None:
        """Returns the best run of the best setting of these methods, both by validation score."""
        representatives = [
            arm for arm in self.representative_arms if arm.finished_runs and arm.first_run.method in methods
        ]
        every_arm = [arm for method in methods for arm in self.arms_of(method) if arm.finished_runs]
        if self.plan.is_search:
            winner = search_winner([run for run in self.runs if run.method in methods])
            if winner and winner.arm not in self.arms:
                return winner
            arm = best_on_validation(representatives or every_arm)
            return self._best_run_of(arm) if arm else winner
        arm = best_on_validation(every_arm) or best_on_validation(representatives)
        return self._best_run_of(arm) if arm else None

    @cached_property
    def best_run(self) -> Run | None:
        """The run whose model `predict` uses: the best run of the best setting, both by validation score."""
        return self._best_run_among(sorted(self.metadata.methods))

    def best_run_of_method(self, method: str) -> Run | None:
        """Returns the best run of one method or control, by validation score, or None if it has none."""
        if method in self.metadata.methods:
            return self._best_run_among([method])
        arm = best_on_validation(
            [arm for arm in self.arms.values() if arm.first_run.method == method and arm.finished_runs]
        )
        return self._best_run_of(arm) if arm else None


def _constant_prediction_estimate(arm: Arm) -> Estimate:
    """Returns the test score of an arm that always predicts one stage, with its interval cut to what that can reach."""
    estimate = arm.test.estimate()
    if not isinstance(arm.test, ConfusionMatrices):
        return Estimate(estimate.value) if arm.test.is_class else estimate  # guessing always has an AUROC of a half
    stage_count = np.count_nonzero(arm.test.matrices.sum((0, 1, 3)))
    if arm.metric == "macro_f1":  # every stage but one has an F1 of 0
        return estimate.clipped(0, 1 / stage_count)
    if arm.metric == "accuracy" or arm.metric in STAGE_METRICS:
        return estimate
    return Estimate(estimate.value)  # κ and balanced accuracy are the same for any people
