"""Asks a study's questions of its results, and so makes its findings."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

from reports.statistics.arms import Arm
from reports.statistics.diagnosis import diagnose
from reports.statistics.effects import ParameterCurve, arms_by_label_amount, measure_effect, parameter_curves
from reports.statistics.estimates import Estimate
from reports.statistics.findings import Finding, against_strongest, compare
from reports.statistics.forecast import forecast_doubling
from reports.statistics.interactions import best_value_changes, measure_interaction, two_way_table
from reports.statistics.scaling_study import scaling_law_findings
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


def _group_for_effects(results: StudyResults, arms: list[Arm]) -> str:
    """Returns the people on whom the effects of parameters are measured: `validation`, since readers choose by them.

    With folds everyone both validates and is tested, and `--tune` has already chosen on validation, which flatters
    those scores. Then it is `test`.
    """
    metadata = results.metadata
    uses_validation = metadata.folds == 1 and not metadata.tuned and all(arm.validation for arm in arms)
    return "validation" if uses_validation else "test"


def _interaction_findings(results: StudyResults) -> Iterator[Finding]:
    """Yields, for each pair of a grid's parameters, whether the effect of one depends on the other."""
    for method, names in results.metadata.axes.items():
        for first, second in combinations(names, 2):
            table = two_way_table(results.arms_of(method), first, second)
            if table is None:
                continue
            arms = [arm for cell in table.cells.values() for arm in cell]
            group = _group_for_effects(results, arms)
            scores = table.scores(group)
            effect = measure_interaction(scores, results.alpha)
            size = effect.size
            other_settings = len(arms) // len(table.cells)
            if size.high < results.metadata.negligible:  # an average over other parameters can hide some that cancel
                parts = [measure_interaction(table.scores(group, i), results.alpha) for i in range(other_settings)]
                size = replace(size, high=max(size.high, *(part.size.high for part in parts)))
            yield Finding(
                "interaction",
                method,
                f"{first} × {second}",
                size,
                arms,
                effect.p_value,
                group=group,
                contrast=effect.best_minus_worst,
                comparisons=effect.pair_count,
                table=table,
                best_changes_between=best_value_changes(scores, results.alpha),
            )


def _effect_findings(results: StudyResults) -> Iterator[Finding]:
    """Yields the effect of each varied parameter."""
    metadata = results.metadata
    for curve in parameter_curves(results):
        arms = [arm for level in curve.levels.values() for arm in level]
        group = _group_for_effects(results, arms)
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
            curve=curve,
            effect=effect,
        )


def _scale_findings(results: StudyResults, method: str) -> Iterator[Finding]:
    """Yields, for each varied size, the largest against the smallest, and the forecast of a further doubling."""
    for parameter in results.metadata.axes.get(method, {}):
        arms = [arm for arm in results.arms_along(method, parameter) if arm.first_run.params[parameter] is not None]
        if len(arms) < 2:
            continue
        curve = ParameterCurve(method, parameter, {arm.first_run.params[parameter]: [arm] for arm in arms})
        yield replace(compare("size", arms[-1], arms[0], results.alpha), curve=curve)
        forecast = Finding("forecast", method, parameter, Estimate(math.nan), arms, curve=curve)
        if not results.allows_verdicts:
            forecast.obstacle = "incomplete"
        elif forecast.failure_count:
            forecast.obstacle = "failed runs"
        else:
            forecast.estimate = forecast_doubling(list(curve.levels), curve.mean_scores("test"), results.alpha)
        yield forecast


def _plan_findings(results: StudyResults, method: str) -> Iterator[Finding]:
    """Yields the comparisons that a scale, labels, ablation or search plan exists to make, for one method."""
    plan = results.metadata.plan
    base = results.base_arm(method)
    if plan == "scale":
        yield from _scale_findings(results, method)
    elif plan == "scaling-law":
        yield from scaling_law_findings(results, method)
    elif plan == "labels":
        for arm in arms_by_label_amount(results, method):
            from_scratch = results.controls_of(arm).get("supervised")
            if from_scratch:
                yield compare("scratch", arm, from_scratch, results.alpha)
    elif plan == "ablation" and base:
        yield from (compare("ablation", arm, base, results.alpha) for arm in results.arms_of(method) if arm is not base)
    elif plan == "search" and base:
        tuned = [arm for arm in results.representative_arms if arm.first_run.method == method and arm is not base]
        yield from (compare("tuning", arm, base, results.alpha) for arm in tuned)


def _best_first(arms: list[Arm]) -> list[Arm]:
    """Sorts arms by falling validation score, or by test score if there are no validation people."""
    group = "validation" if all(arm.validation for arm in arms) else "test"
    return sorted(arms, key=lambda arm: -getattr(arm, group).score())


def make_findings(results: StudyResults) -> list[Finding]:
    """Returns everything that a study says, with verdicts that are corrected for all its questions together.

    The plan's own questions come first, then those between methods and against controls, then every arm's score.
    """
    metadata = results.metadata
    findings = list(_effect_findings(results)) if metadata.plan in ("sensitivity", "grid") else []
    if metadata.plan == "grid":
        findings += _interaction_findings(results)
    for method in metadata.methods:
        findings += _plan_findings(results, method)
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

    for arm in dict.fromkeys([*results.main_arms, *results.arms.values()]):
        findings.append(Finding("score", arm.first_run.method, arm.label, results.test_estimate(arm), [arm]))
    return [*findings, *further_scores(results)]
