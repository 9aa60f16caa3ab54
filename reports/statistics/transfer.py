"""Asks whether a result carries over: to each person's targets, and to cohorts that nothing was fitted on."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

from scipy import special

from reports.statistics.arms import Arm
from reports.statistics.estimates import Estimate
from reports.statistics.findings import Finding, against_strongest, compare
from reports.statistics.jackknife import Variance, difference, half_width, satterthwaite_dof
from reports.statistics.predictions import TargetPredictions
from reports.statistics.study_results import StudyResults
from reports.targets import is_target_metric


def further_outcomes(results: StudyResults) -> list[tuple[str, str]]:
    """Returns each metric and group of people that a study is scored on, besides its own metric on its test people."""
    metadata = results.metadata
    metrics = [*([metadata.staging_metric] if metadata.has_stages else []), *(one.metric for one in metadata.targets)]
    outcomes = [(metric, group) for group in ("test", *metadata.other_cohorts) for metric in metrics]
    return [outcome for outcome in outcomes if outcome != (metadata.metric, "test")]


def _against_guessing(results: StudyResults, arm: Arm, candidates: int) -> Finding:
    """Returns whether an arm predicts a target better than guessing does. Doing worse is no finding.

    A jackknife has little to go on when a few people are all ranked rightly, so an AUROC must pass a rank test too.
    """
    finding = compare("chance", arm, arm.majority_baseline(), results.alpha, candidates)
    if math.isnan(finding.p_value):
        return finding
    if finding.estimate.value <= 0:
        finding.p_value = 1.0
    elif isinstance(arm.test, TargetPredictions) and arm.test.is_class:
        finding.p_value = max(finding.p_value, candidates * arm.test.p_value_of_rank_test())
    return finding


def target_baseline_findings(results: StudyResults, arm: Arm, candidates: int) -> Iterator[Finding]:
    """Yields an arm's comparisons with guessing and with age and sex, if it is scored on a target."""
    if is_target_metric(arm.metric):
        yield _against_guessing(results, arm, candidates)
        by_age_and_sex = arm.age_and_sex_baseline()
        if by_age_and_sex:
            yield compare("demographics", arm, by_age_and_sex, results.alpha, candidates)


def _drop(here: Arm, there: Arm, alpha: float) -> Finding:
    """Estimates an arm's score on another cohort minus that on its own test people. Only the seeds are paired."""
    first = there.test.statistic
    second = here.test.statistic
    value = first.value - second.value
    finding = Finding(
        "drop", here.first_run.method, f"{there.label} vs the test people", Estimate(value), [there, here]
    )
    if first.has_interval and second.has_interval:
        over_seeds = difference(first.without_units(), second.without_units()).variance_components[0]
        components: list[Variance] = [over_seeds, first.variance_components[1], second.variance_components[1]]
        margin = float(half_width(components, alpha))
        error = math.sqrt(sum(component.value for component in components)) or 1e-10
        finding.estimate = Estimate(value, value - margin, value + margin)
        finding.p_value = float(2 * special.stdtr(satterthwaite_dof(components), -abs(value) / error))
    return finding


def _outcome_findings(results: StudyResults, ranked: list[Arm], metric: str, group: str) -> Iterator[Finding]:
    """Yields the comparisons between methods and with their controls, under one metric on one group of people."""
    rescored = {arm: other for arm in ranked if (other := arm.scored_by(metric, group))}
    for first, second in combinations(rescored, 2):
        candidates = results.candidate_count(first) * results.candidate_count(second)
        yield compare("methods", rescored[first], rescored[second], results.alpha, candidates)
    for arm, other in rescored.items():
        candidates = results.candidate_count(arm)
        yield from target_baseline_findings(results, other, candidates)
        controls = [control for name, control in results.controls_of(arm).items() if name != "supervised"]
        rescored_controls = filter(None, (control.scored_by(metric, group) for control in dict.fromkeys(controls)))
        comparisons = [compare("control", other, one, results.alpha, candidates) for one in rescored_controls]
        if comparisons:
            yield against_strongest(comparisons)
        here = arm.scored_by(metric, "test")
        if group != "test" and here and not is_target_metric(metric):
            yield _drop(here, other, results.alpha)


def further_questions(results: StudyResults, ranked: list[Arm]) -> Iterator[Finding]:
    """Yields the questions about each further outcome, for these arms that represent the methods."""
    for metric, group in further_outcomes(results):
        for finding in _outcome_findings(results, ranked, metric, group):
            yield replace(finding, is_further=True)


def further_scores(results: StudyResults) -> Iterator[Finding]:
    """Yields every setting's and control's score on each further outcome, and those of a target's own baselines."""
    main = (results.metadata.metric, "test")
    for metric, group in [main, *further_outcomes(results)]:
        candidates = dict.fromkeys([*results.main_arms, *results.arms.values()])
        arms = [other for arm in candidates if (other := arm.scored_by(metric, group))]
        by_age_and_sex = arms[0].age_and_sex_baseline() if arms else None
        if (metric, group) == main:
            arms = []
        for arm in filter(None, [*arms, by_age_and_sex]):
            yield replace(Finding.of_score(arm), is_further=(metric, group) != main)
