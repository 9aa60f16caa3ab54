"""Gives each of a study's questions its verdict: yes, no or undecided."""

import math

from reports.metadata import StudyMetadata
from reports.metrics import STAGE_METRICS
from reports.statistics.data_drawn import shortfall
from reports.statistics.estimates import ALPHA
from reports.statistics.findings import Finding, Obstacle
from reports.statistics.sample_size import extra_samples_needed


def holm(p_values: list[float]) -> list[float]:
    """Returns p-values that are adjusted by Holm's (1979) method, which bounds the chance of any false finding.

    A NaN stays NaN, and does not count as a test.
    """
    adjusted = list(p_values)
    ranked = sorted((p, index) for index, p in enumerate(p_values) if not math.isnan(p))
    largest_so_far = 0.0
    for rank, (p, index) in enumerate(ranked):
        largest_so_far = min(1.0, max(largest_so_far, p * (len(ranked) - rank)))
        adjusted[index] = largest_so_far
    return adjusted


def _obstacle_from_failures(question: Finding) -> Obstacle | None:
    """Returns why failed runs forbid a question's provisional verdict, or None if they do not.

    A failed run scores as the majority class, which counts against its setting. That must never make two settings
    look equal, make a control easy to beat, or be an advantage over a setting that is worse than the majority class.
    """
    if not question.failure_count:
        return None
    first_is_ahead = question.estimate.value > 0
    shown_worse = question.verdict == "yes" and not first_is_ahead
    if any(arm.failure_count for arm in question.all_arms if arm.is_control) and not shown_worse:
        return "failed control"
    if question.verdict == "no" or not any(arm.finished_runs for arm in question.arms):
        return "failed runs"
    if question.topic in ("breadth", "interaction"):  # a failure in one cell would decide them alone
        return "failed runs"
    if question.verdict == "yes" and question.kind == "difference":
        better, worse = question.arms if first_is_ahead else reversed(question.arms)
        if better.failure_count and worse.test.score() <= worse.majority_baseline().test.score():
            return "failed runs"
    return None


def _obstacle_from_unequal_treatment(question: Finding, metadata: StudyMetadata) -> Obstacle | None:
    """Returns why a comparison is unfair, or None if it is fair.

    It is unfair if a method that is said to have few labels was pretrained on all of them, or if a method does not
    beat a control whose features, unlike its own, were standardised within each night.
    """
    for arm in question.arms:
        had_every_label = arm.first_run.method == "supervised-pretext" and not metadata.pretext_cohort
        if had_every_label and arm.first_run.params["label_fraction"] < 1:
            return "unequal labels"
    if question.topic != "control":
        return None
    method, control = question.arms
    shown_better = question.verdict == "yes" and question.estimate.value > 0
    if control.is_scaled and not method.is_scaled and not shown_better:
        return "unequal scaling"
    return None


def _obstacle_from_zeros(question: Finding) -> Obstacle | None:
    """Returns an obstacle if a stage's F1 is 0 on all sides, as no variance would pass for certainty."""
    scores = (getattr(arm, question.group) for arm in question.arms)
    is_of_stage = bool(question.arms) and question.arms[0].metric in STAGE_METRICS
    return "never right" if is_of_stage and all(one and one.score() == 0 for one in scores) else None


def assign_verdicts(questions: list[Finding], metadata: StudyMetadata, looks: int = 1) -> None:
    """Sets each question's corrected p-value and verdict in place, and for an undecided one what it needs.

    The verdict is `no` if the whole interval lies within the negligible difference, as in an equivalence test
    (Schuirmann 1987). Otherwise it is `yes` if the p-value is significant after Holm's correction for all questions.

    Args:
        questions: The differences and effects that are tested together.
        metadata: The study's metadata, which gives the negligible difference.
        looks: How many times the study may test its results. Bonferroni's correction is made for that too.
    """
    p_values = holm([question.p_value * looks for question in questions])
    for question, p_value in zip(questions, p_values, strict=True):
        question.p_value = p_value
        if max(abs(question.estimate.low), abs(question.estimate.high)) < metadata.negligible:
            question.verdict = "no"
        elif p_value < ALPHA:
            question.verdict = "yes"
        else:
            question.verdict = "undecided"
        question.shortfall = shortfall(question.arms, question.parameter)
        question.obstacle = (
            question.obstacle
            or _obstacle_from_unequal_treatment(question, metadata)
            or _obstacle_from_failures(question)
            or _obstacle_from_zeros(question)
            or question.obstacle_from_shortfall
        )
        if question.obstacle:
            question.p_value = math.nan
            question.verdict = "undecided"

    alpha = ALPHA / looks
    not_rejected = sum(question.verdict != "yes" for question in questions)
    for question in questions:
        if question.verdict == "undecided" and question.contrast and not question.obstacle:
            people = len(getattr(question.arms[0], question.group).people)
            corrected_alpha = alpha / not_rejected / question.comparisons
            needs = extra_samples_needed(question.contrast, people, metadata.negligible, corrected_alpha, alpha)
            all_are_scored = question.is_cross_validated or question.other_cohort
            available = people if all_are_scored else metadata.scored_people
            question.needs = needs._replace(exceeds_cohort=needs.people > 0 and 0 < available < people + needs.people)
