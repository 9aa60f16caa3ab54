"""Every choice that a study makes. None of them looks at a test score."""

import numpy as np

from reports.runs import Run, order
from reports.statistics.arms import Arm, join

#: Parameters of which more is expected to be no worse, the most telling first.
AMOUNTS = ("pretext_subjects", "label_fraction", "steps", "width")


def search_winner(trials: list[Run]) -> Run | None:
    """The earliest of the best."""
    finished = [run for run in trials if run.status == "finished" and run.trial is not None]
    return max(finished, key=lambda run: (run.validation_score(), -(run.trial or 0)), default=None)


def best_on_validation(arms: list[Arm]) -> Arm | None:
    """With no validation group there is a best only if there is no choice. An arm that always failed comes last."""
    arms = [arm for arm in arms if arm.finished] or arms
    if len(arms) == 1:
        return arms[0]
    scores = {arm: np.nan_to_num(arm.validation.score(), nan=-1) for arm in arms if arm.validation}
    return max(scores, key=scores.__getitem__, default=None)


def best_in_each_fold(arms: list[Arm], folds: int) -> Arm | None:
    """One fold's validation people are another's test people, so each fold must choose for itself."""
    if folds == 1 or len(arms) < 2:
        return best_on_validation(arms)
    parts = [best_on_validation([arm.in_fold(fold) for arm in arms]) for fold in range(folds)]
    if not (joined := join([part for part in parts if part]) if all(parts) else None):
        return None
    return next((arm for arm in arms if {run.key for run in arm.runs} == {run.key for run in joined.runs}), joined)


def largest(arms: list[Arm]) -> Arm | None:
    """The arm with the most data, where amounts are all that varies."""
    varied = [name for name in AMOUNTS if any(name in arm.first.point for arm in arms)]
    if not varied or not all(arm.first.point.keys() <= {*AMOUNTS} for arm in arms):
        return None
    return max(arms, key=lambda arm: [order(arm.first.params[name]) for name in varied])
