"""Selects runs and arms. Nothing here reads a test score."""

import numpy as np

from reports.formatting import value_sort_key
from reports.runs import Run
from reports.statistics.arms import Arm, join_folds

#: Parameters of which more is expected to be no worse. They are compared in this order.
SIZE_PARAMS = ("pretext_subjects", "pretext_hours", "label_fraction", "steps", "width")


def search_winner(runs: list[Run]) -> Run | None:
    """Returns the finished search trial with the best validation score. Of equal ones, it is the earliest."""
    finished = [run for run in runs if run.status == "finished" and run.trial is not None]
    return max(finished, key=lambda run: (run.validation_score(), -(run.trial or 0)), default=None)


def best_on_validation(arms: list[Arm]) -> Arm | None:
    """Returns the arm with the best validation score. An arm whose runs all failed comes last.

    Without validation people it returns None, unless there is only one arm.
    """
    arms = [arm for arm in arms if arm.finished_runs] or arms
    if len(arms) == 1:
        return arms[0]
    scores = {arm: np.nan_to_num(arm.score_for_choice, nan=-1) for arm in arms if arm.validation}
    return max(scores, key=scores.__getitem__, default=None)


def best_in_each_fold(arms: list[Arm], folds: int) -> Arm | None:
    """Returns an arm that has, in each fold, the runs of the setting that is best on that fold's validation people.

    One fold's validation people are another's test people, so each fold must choose for itself.
    """
    if folds == 1 or len(arms) < 2:
        return best_on_validation(arms)
    parts = []
    for fold in range(folds):
        best = best_on_validation([arm.in_fold(fold) for arm in arms])
        if best is None:
            return None
        parts.append(best)
    joined = join_folds(parts)
    if joined is None:
        return None
    keys = {run.key for run in joined.runs}
    return next((arm for arm in arms if {run.key for run in arm.runs} == keys), joined)


def largest(arms: list[Arm]) -> Arm | None:
    """Returns the arm with the most people, hours, labels, steps or width, or None if arms differ otherwise."""
    varied = {name for arm in arms for name in arm.first_run.overrides}
    if not varied or not varied <= set(SIZE_PARAMS):
        return None
    names = [name for name in SIZE_PARAMS if name in varied]
    return max(arms, key=lambda arm: [value_sort_key(arm.first_run.params[name]) for name in names])
