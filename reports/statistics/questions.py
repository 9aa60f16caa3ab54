"""Asks a study's questions of its results, and so makes its findings."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

from reports.metrics import STAGE_METRICS
from reports.statistics.arms import Arm
from reports.statistics.diagnosis import diagnose
from reports.statistics.effects import measure_effect, parameter_curves
from reports.statistics.findings import Finding, against_strongest, compare
from reports.statistics.study_results import StudyResults
from reports.statistics.transfer import further_questions, further_scores, target_baseline_findings
from reports.statistics.verdicts import assign_verdicts


def _control_findings(results: StudyResults, arm: Arm) -> Iterator[Finding]:
    """Yields an arm's comparisons with its network before training, its strongest control, and the hand features."""
    controls = results.controls_of(arm)
    controls.pop("supervised", None)  # training from scratch is the labels plan's own question
    candidates = results.candidate_count(arm)
    yield from target_baseline_findings(results, arm, candidates)
    before_training = controls.get("random-start")
    if before_training:
        yield compare("start", arm, before_training, results.alpha, candidates)
    if controls:
        distinct = dict.fromkeys(controls.values())
        strongest = against_strongest([compare("control", arm, other, results.alpha, candidates) for other in distinct])
        if strongest.arms[1] is not before_training:
            yield strongest
    combined = arm.with_hand_features()
    hand_features = controls.get("hand-features")
    if combined and hand_features:
        addition = compare("addition", combined, hand_features, results.alpha, candidates)
        yield replace(addition, about=f"{arm.label} with hand features vs {hand_features.label}")


def group_for_effects(results: StudyResults, arms: list[Arm]) -> str:
    """Returns the people on whom the effects of parameters are measured: `validation`, since readers choose by them.

    With folds everyone both validates and is tested, and `--tune` has already chosen on validation, which flatters
    those scores. Then it is `test`.
    """
    metadata = results.metadata
    uses_validation = metadata.folds == 1 and not metadata.tuned and all(arm.validation for arm in arms)
    return "validation" if uses_validation else "test"


def effect_findings(results: StudyResults) -> Iterator[Finding]:
    """Yields the effect of each varied parameter."""
    metadata = results.metadata
    for curve in parameter_curves(results):
        arms = [arm for level in curve.levels.values() for arm in level]
        group = group_for_effects(results, arms)
        effect = measure_effect(curve.mean_scores(group), results.alpha)
        size = effect.size
        if size.high < metadata.negligible:  # an average over other parameters can hide effects that cancel
            parts = [measure_effect(levels, results.alpha) for levels in curve.scores_by_other_setting(group)]
            size = replace(size, high=max(size.high, max(part.size.high for part in parts)))
        yield Finding(
            "effect",
            curve.method,
            curve.parameter,
            size,
            arms,
            effect.p_value,
            group=group,
            contrast=effect.best_minus_worst,
            comparisons=effect.pair_count,
            parameter=curve.parameter,
            curve=curve,
            effect=effect,
        )


def _stage_scores(results: StudyResults) -> Iterator[Finding]:
    """Yields each method's and control's F1 of each stage that the test people have."""
    metrics = [metric for metric in STAGE_METRICS if metric != results.metadata.metric]
    for arm in (arm for arm in results.main_arms if results.metadata.has_stages and not arm.predicts_one_stage):
        for of_stage in (Arm(arm.runs, metric) for metric in metrics):
            if not math.isnan(of_stage.test.score()):
                yield replace(Finding.of_score(of_stage), topic="stage", is_further=True)


def _best_first(arms: list[Arm]) -> list[Arm]:
    """Sorts arms by falling validation score, or by test score if there are no validation people."""
    has_validation = all(arm.validation for arm in arms)
    return sorted(arms, key=lambda arm: -(arm.score_for_choice if has_validation else arm.test.score()))


def make_findings(results: StudyResults) -> list[Finding]:
    """Returns everything that a study says, with verdicts that are corrected for all its questions together.

    The plan's own questions come first, then those between methods and against controls, then every arm's score.
    """
    metadata = results.metadata
    findings: list[Finding] = list(results.plan.findings(results))
    ranked = _best_first(results.representative_arms)
    for first, second in combinations(ranked, 2):
        candidate_pairs = results.candidate_count(first) * results.candidate_count(second)
        findings.append(compare("methods", first, second, results.alpha, candidate_pairs))
    for arm in ranked:
        findings += _control_findings(results, arm)
    findings += further_questions(results, ranked)

    questions = [finding for finding in findings if finding.contrast or finding.topic == "drop"]
    if not results.allows_verdicts:
        for question in questions:
            question.obstacle = "incomplete"
    assign_verdicts(questions, metadata, metadata.looks)
    diagnosed = {diagnosis.arm.first_run.method for diagnosis in diagnose(results, findings)}
    for question in questions:
        methods = {arm.first_run.method for arm in question.arms if not arm.is_control}
        question.has_training_problem = bool(methods & diagnosed)
        question.in_study_of_sizes = results.plan.varies_sizes

    for arm in dict.fromkeys([*results.main_arms, *results.arms.values()]):
        findings.append(Finding.of_score(arm, results.test_estimate(arm)))
    return [*findings, *further_scores(results), *_stage_scores(results)]
