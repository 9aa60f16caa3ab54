"""Gives the test score's columns, which the terminal and the report's tables share."""

from reports.metrics import score_title
from reports.statistics.arms import Arm
from reports.statistics.estimates import Estimate
from reports.statistics.study_results import StudyResults
from reports.targets import is_target_metric

OVER_PEOPLE = " (interval over people alone)"
WHY_FOLDS_DIFFER = (
    "The pooled score takes the epochs of all folds together. The mean over folds counts each fold equally, however "
    "many epochs it has, and only the stages that it has, so the two can differ. The SD is no interval: it shows how "
    "far the folds lie apart, as each tests other people."
)


def has_one_seed(results: StudyResults) -> bool:
    """Returns whether a study's intervals can only be over people."""
    return results.metadata.seeds == 1 and not results.metadata.max_seeds


def shows_folds(results: StudyResults) -> bool:
    """Returns whether each fold has a score of its own. One fold's few people need not give a target's."""
    return results.metadata.folds > 1 and not is_target_metric(results.metadata.metric)


def shown_estimate(results: StudyResults, arm: Arm) -> Estimate:
    """Returns an arm's test score with its interval, which in a study of one seed is over people alone."""
    if has_one_seed(results) and not arm.predicts_one_stage:
        return arm.estimate_over_people()
    return results.test_estimate(arm)


def score_header(results: StudyResults) -> list[str]:
    """Returns the headings of `score_cells`."""
    heading = f"test {score_title(results.metadata.metric)}"
    if has_one_seed(results):
        heading += OVER_PEOPLE
    return [heading, "mean ± SD over folds"] if shows_folds(results) else [heading]


def score_cells(results: StudyResults, arm: Arm) -> list[object]:
    """Returns an arm's test score with its interval, and with folds their mean and SD."""
    estimate = shown_estimate(results, arm)
    return [estimate, arm.spread_over_folds()] if shows_folds(results) else [estimate]
