"""Groups runs into arms. An arm is one setting over its seeds and folds.

A run that diverged or collapsed stays in its arm, and scores as the majority class does. That is what a probe makes of
a constant embedding. Leaving such runs out would flatter the setting that caused them.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reports.metrics import STAGES
from reports.runs import OTHER_SCALING, STAGING, WITH_HAND_FEATURES, Outcomes, Run, Scores
from reports.statistics.confusion import ConfusionMatrices
from reports.statistics.estimates import Estimate, Spread
from reports.statistics.jackknife import JackknifeStatistic
from reports.statistics.predictions import TargetPredictions
from reports.targets import TargetScores, is_target_metric

#: A setting's results on one group of people, from which its score is estimated.
GroupScores = ConfusionMatrices | TargetPredictions


def _guessed(scores: Scores | TargetScores, stage: int) -> Scores | TargetScores:
    """Returns the scores of the same people, had their target been guessed, or every epoch been given this stage."""
    if isinstance(scores, TargetScores):
        return scores.with_predictions(scores.guessed)
    confusion = np.zeros_like(scores.confusion)
    confusion[:, :, stage] = np.sum(scores.confusion, -1)
    return Scores.model_construct(subjects=scores.subjects, confusion=confusion.tolist())


def _outcomes_of_guessing(run: Run, stage: int) -> Outcomes:
    """Returns the outcomes of a run that gave the same people this stage throughout, and guessed their targets."""
    return {
        task: {group: _guessed(scores, stage) for group, scores in by_group.items()}
        for task, by_group in run.outcomes.items()
    }


@dataclass(frozen=True, eq=False)
class Arm:
    """The runs of one setting, over its seeds and folds, and the metric that they are scored by."""

    runs: list[Run]
    metric: str
    #: The people whom `test` scores: the study's test people, or those of the other cohort of this name.
    test_group: str = "test"

    @property
    def first_run(self) -> Run:
        """One of its runs, from which its method and parameters can be read."""
        return self.runs[0]

    @property
    def is_control(self) -> bool:
        """Whether it is a baseline that other settings are compared with."""
        return self.first_run.role == "control"

    @cached_property
    def finished_runs(self) -> list[Run]:
        """Its runs that did not fail."""
        return [run for run in self.runs if run.status == "finished"]

    @property
    def failure_count(self) -> int:
        """The number of its runs that diverged or collapsed."""
        return len(self.runs) - len(self.finished_runs)

    @property
    def predicts_one_stage(self) -> bool:
        """Whether it is the majority-class baseline, or scores as that does because all its runs failed."""
        return self.first_run.method == "majority" or not self.finished_runs

    @property
    def is_scaled(self) -> bool:
        """Whether its embeddings were standardised within each night."""
        return any(run.scales_by_night for run in self.runs)

    @cached_property
    def differs_by_fold(self) -> bool:
        """Whether it was put together from different settings, each the best of one fold."""
        return len({run.arm for run in self.runs}) > 1

    @property
    def label(self) -> str:
        """Its method's title, followed by the parameters that differ from the base setting."""
        if not self.differs_by_fold:
            return self.first_run.label
        titles = dict.fromkeys(run.title for run in self.runs)
        return f"{' or '.join(titles)}, as chosen in each fold"

    @property
    def short_label(self) -> str:
        """A label that is short enough for a sentence."""
        return self.label if self.differs_by_fold else self.first_run.short_label

    @property
    def seed_count(self) -> int:
        """The number of seeds that it ran on."""
        return len(self.test.seeds)

    @cached_property
    def validation(self) -> GroupScores | None:
        """Its results on the validation people, or None if there are none."""
        return self._collect("validation") if self._has_scores(self.metric, "validation") else None

    @cached_property
    def score_for_choice(self) -> float:
        """The validation score by which it is chosen. Added seeds are left out, since test scores decide on those."""
        planned = [run for run in self.runs if not run.has_added_seed]
        scores = (replace(self, runs=planned) if 0 < len(planned) < len(self.runs) else self).validation
        return scores.score() if scores else math.nan

    @cached_property
    def test(self) -> GroupScores:
        """Its results on the test people."""
        return self._collect(self.test_group)

    @property
    def _deterministic(self) -> bool:
        return all(run.deterministic or run.method == "age-and-sex" for run in self.runs)

    def _has_scores(self, metric: str, group: str) -> bool:
        return all(run.scores(metric, group) for run in self.runs)

    def _collect(self, group: str) -> GroupScores:
        """Collects what the arm's metric is computed from, on this group of people."""
        if not is_target_metric(self.metric):
            return self.confusion(group)
        scored = (((run.seed, run.fold), run.scores(self.metric, group)) for run in self.runs)
        by_run = {key: scores for key, scores in scored if isinstance(scores, TargetScores)}
        return TargetPredictions.collect(by_run, self._deterministic)

    def confusion(self, group: str) -> ConfusionMatrices:
        """Collects the runs' confusion matrices on the `validation` or `test` people, or on another cohort's.

        Folds are pooled. The matrices of someone whom several folds scored are summed.
        """
        metric = "macro_f1" if is_target_metric(self.metric) else self.metric
        seeds = sorted({run.seed for run in self.runs})
        scored = [(run, scores) for run in self.runs if (scores := run.staging(group))]
        people = sorted({person for _, scores in scored for person in scores.subjects})
        matrices = np.zeros((len(seeds), len(people), len(STAGES), len(STAGES)), int)
        folds = np.zeros(len(people), int)
        for run, scores in scored:
            rows = np.searchsorted(people, scores.subjects)
            matrices[seeds.index(run.seed), rows] += scores.confusion
            folds[rows] = run.fold
        has_folds = len(set(folds)) > 1  # not so if every fold scores the same people
        return ConfusionMatrices(
            tuple(seeds), tuple(people), matrices, metric, folds if has_folds else None, self._deterministic
        )

    def scored_by(self, metric: str, group: str = "test") -> "Arm | None":
        """Returns the arm under another metric or on another cohort, or None if its runs were not scored so."""
        return Arm(self.runs, metric, group) if self._has_scores(metric, group) else None

    def spread_over_folds(self) -> Spread:
        """Returns the mean and SD of the folds' test scores, each of which is a mean over seeds."""
        folds = sorted({run.fold for run in self.runs})
        return Spread.of(np.array([self.in_fold(fold).test.score() for fold in folds]))

    def spread_over_seeds(self) -> Spread:
        """Returns the mean and SD of the seeds' test scores."""
        return Spread.of(self.test.statistic.by_seed)

    @cached_property
    def statistic_over_people(self) -> JackknifeStatistic:
        """Its test score with each person left out in turn, even where it has folds."""
        return replace(self.test, folds=None).statistic

    def estimate_over_people(self) -> Estimate:
        """Returns its test score with the interval that one seed allows. That leaves out the chance in training."""
        return self.statistic_over_people.estimate_over_units().clipped(self.test.lowest_possible_score, 1)

    def in_fold(self, fold: int) -> "Arm":
        """Returns the arm with only the runs of one fold."""
        return replace(self, runs=[run for run in self.runs if run.fold == fold])

    def _as_baseline(self, method: str, title: str, outcomes: list[Outcomes]) -> "Arm":
        """Returns a control that trains nothing, with these outcomes in place of each run's."""
        identity = {"method": method, "arm": method, "title": title, "role": "control", "status": "finished"}
        untrained = {"overrides": {}, "control_arms": {}, "steps": 0, "epochs_seen": 0, "train_s": 0, "diagnostics": {}}
        untrained["nights"] = None
        pairs = zip(self.runs, outcomes, strict=True)
        return replace(self, runs=[run.replace(**identity, **untrained, outcomes=own) for run, own in pairs])

    def majority_baseline(self) -> "Arm":
        """Returns an arm that gives the same people the commonest stage of the training labels, and guesses targets."""
        title = "Guessing" if is_target_metric(self.metric) else "Majority class"
        return self._as_baseline(
            "majority", title, [_outcomes_of_guessing(run, run.majority_stage) for run in self.runs]
        )

    def age_and_sex_baseline(self) -> "Arm | None":
        """Returns an arm that predicts the arm's target from age and sex alone, or None if that was not done."""
        outcomes = []
        for run in self.runs:
            known: dict[str, Scores | TargetScores] = {
                group: scores.with_predictions(scores.by_age_and_sex)
                for group, scores in run.outcomes.get(self.metric, {}).items()
                if isinstance(scores, TargetScores) and scores.by_age_and_sex
            }
            if self.test_group not in known:
                return None
            outcomes.append({self.metric: known})
        return self._as_baseline("age-and-sex", "Age and sex", outcomes)

    def under_scaling(self, by_night: bool) -> "Arm | None":
        """Returns the arm as probed with or without scaling within the night, or None if it was not probed so."""
        return self.staged_by([STAGING if run.scales_by_night == by_night else OTHER_SCALING for run in self.runs])

    def with_hand_features(self) -> "Arm | None":
        """Returns the arm as probed together with the hand features, or None if it was not probed so."""
        return self.staged_by([WITH_HAND_FEATURES] * len(self.runs))

    def staged_by(self, tasks: list[str]) -> "Arm | None":
        """Returns the arm with each finished run's test scores from its task here, or None if any is missing."""
        runs = []
        for run, task in zip(self.runs, tasks, strict=True):
            test = run.staging("test", task)
            if run.status != "finished":
                runs.append(run)
            elif test is None:
                return None
            else:
                runs.append(run.replace(outcomes={STAGING: {"test": test}}))
        return Arm(runs, self.metric) if self.finished_runs and not is_target_metric(self.metric) else None


def join_folds(parts: list[Arm]) -> Arm | None:
    """Joins one arm for each fold into a single arm, on the seeds that all have. Returns None if they share none."""
    seeds = set.intersection(*({run.seed for run in part.runs} for part in parts))
    runs = [run for part in parts for run in part.runs if run.seed in seeds]
    return Arm(runs, parts[0].metric) if runs else None


def score_failures(runs: list[Run]) -> list[Run]:
    """Returns copies of the runs that diverged or collapsed, with the scores of the majority class.

    The people and their stages come from a finished run of the same fold. Without one, a failure cannot be scored.
    """
    finished_by_fold: dict[int, list[Run]] = defaultdict(list)
    for run in runs:
        if run.status == "finished":
            finished_by_fold[run.fold].append(run)
    scores_by_fold = {}
    for fold, finished in finished_by_fold.items():
        [(stage, _)] = Counter(run.majority_stage for run in finished).most_common(1)
        scores_by_fold[fold] = {"majority_stage": stage, "outcomes": _outcomes_of_guessing(finished[0], stage)}
    failed = [run for run in runs if run.failed_by_setting and run.fold in scores_by_fold]
    return [run.replace(**scores_by_fold[run.fold]) for run in failed]


def make_arms(runs: list[Run], folds: int, metric: str) -> dict[str, Arm]:
    """Groups a study's runs into arms, and returns those by key.

    A seed counts only once all its folds have a result. A search's trials are left out, since the best of them were
    selected for their scores.
    """
    failures = {run.key: run for run in score_failures(runs)}
    by_arm_and_seed: dict[tuple[str, int], list[Run]] = defaultdict(list)
    for run in runs:
        if run.trial is None and (run.status == "finished" or run.key in failures):
            by_arm_and_seed[run.arm, run.seed].append(failures.get(run.key, run))
    by_arm: dict[str, list[Run]] = defaultdict(list)
    for (key, _), fold_runs in by_arm_and_seed.items():
        if len(fold_runs) == folds:
            by_arm[key] += fold_runs
    return {key: Arm(arm_runs, metric) for key, arm_runs in by_arm.items()}
