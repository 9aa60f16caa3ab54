"""Words the question that a study asked, and its answer in two or three sentences."""

from collections.abc import Callable
from typing import NamedTuple

from reports.metadata import StudyMetadata
from reports.metrics import metric_title
from reports.page.headlines import control_headlines, leading_arm, score_finding
from reports.page.phrases import (
    describe_levels,
    join_words,
)
from reports.page.sentences import (
    OBSTACLES,
    describe_finding,
    excludes_zero,
    explain_verdict,
    negligible_text,
    score_notes,
)
from reports.statistics.findings import Finding
from reports.statistics.selection import best_in_each_fold
from reports.statistics.study_results import StudyResults
from reports.targets import is_target_metric, target_name

#: A sentence names no more findings than this. The sections below it have them all.
MAX_NAMED = 4


class Answer(NamedTuple):
    """A study's question and its answer."""

    question: str
    sentences: list[str]
    #: The findings that the sentences rest on.
    findings: list[Finding]
    #: The name of the figure that shows the answer.
    figure: str


def _list(items: list[str]) -> str:
    """Joins items as in `a, b and c`, and counts those beyond the first few."""
    if len(items) > MAX_NAMED + 1:
        items = [*items[:MAX_NAMED], f"{len(items) - MAX_NAMED} others"]
    return join_words(items)


def method_titles(results: StudyResults) -> str:
    """Returns the titles of a study's methods, as a list in words."""
    return _list([results.title(method) for method in results.metadata.methods])


def in_method(finding: Finding, results: StudyResults) -> str:
    """Returns ` in METHOD` if the study has several methods, and else nothing."""
    return f" in {results.title(finding.method)}" if len(results.metadata.methods) > 1 else ""


def _undecided_sentence(findings: list[Finding], name: Callable[[Finding], str], opening: str) -> list[str]:
    """Returns one sentence on those of the findings that are undecided, with the reason, or none if none is.

    `opening` has `{}` in the place of their names. If there are several, their figures are left to the tables.
    """
    undecided = [finding for finding in findings if finding.verdict == "undecided"]
    if not undecided:
        return []
    if len(undecided) == 1 and undecided[0].kind == "difference" and not undecided[0].obstacle:
        [only] = undecided
        difference = f"the difference is {only.reported.format('+')}{explain_verdict(only)}"
        return [f"It is undecided {opening.format(name(only))}: {difference}."]
    reasons = []
    for finding in undecided:
        if finding.obstacle:
            reasons.append(OBSTACLES[finding.obstacle].reason)
        elif not finding.estimate.has_interval:
            reasons.append("one seed or one person allows no verdict")
        elif excludes_zero(finding):
            reasons.append("the difference is not significant after correcting for multiple comparisons")
        else:
            reasons.append("the difference could be chance")
    names = _list([name(finding) for finding in undecided])
    each = "for each of them, " if len(undecided) > 1 else ""
    return [f"It is undecided {opening.format(names)}: {each}{' or '.join(dict.fromkeys(reasons))}."]


class Wording(NamedTuple):
    """How a plan words its comparisons, by their outcome. Each has `{}` in the place of their names."""

    better: str
    worse: str
    same: str
    undecided: str


def comparison_sentences(
    findings: list[Finding], name: Callable[[Finding], str], wording: Wording, metadata: StudyMetadata
) -> list[str]:
    """Returns a sentence on the comparisons that are decided, and one on those that are not."""
    clauses = []
    decided = sorted((one for one in findings if one.verdict == "yes"), key=lambda one: -abs(one.estimate.value))
    better = [one for one in decided if one.estimate.value > 0]
    worse = [one for one in decided if one.estimate.value < 0]
    for template, group in ((wording.better, better), (wording.worse, worse)):
        if group:
            clauses.append(template.format(_list([f"{name(one)}, by {one.reported.format('+')}" for one in group])))
    if clauses:
        clauses[0] = f"in test {metric_title(metadata.metric)}, {clauses[0]}"
    same = [one for one in findings if one.verdict == "no"]
    if same:
        limit = negligible_text(same[0], metadata.negligible)
        clauses.append(f"{wording.same.format(_list([name(one) for one in same]))}, to within {limit}")
    text = "; ".join(clauses)
    sentences = [f"{text[0].upper()}{text[1:]}."] if text else []
    return sentences + _undecided_sentence(findings, name, wording.undecided)


def findings_about(findings: list[Finding], *topics: str) -> list[Finding]:
    """Returns the findings that have these topics, and are about the study's own metric and cohort."""
    return [finding for finding in findings if finding.topic in topics and not finding.is_further]


def score_sentences(results: StudyResults, findings: list[Finding]) -> list[str]:
    """Returns the sentence with the leading method's score, or none if no method has one."""
    score = score_finding(findings, leading_arm(results, findings))
    return [describe_finding(score, results.metadata)] if score else []


def _describe_effect(effect: Finding) -> str:
    """Returns the words on how far a parameter's best and worst values lie apart."""
    return f"best and worst values differ by {effect.reported} in {effect.group} {metric_title(effect.metric)}"


def answer_effects(results: StudyResults, findings: list[Finding]) -> Answer:
    """Answers which parameters matter."""
    effects = sorted(findings_about(findings, "effect"), key=lambda finding: -finding.estimate.value)
    metadata = results.metadata

    def name(finding: Finding) -> str:
        return finding.parameter + in_method(finding, results)

    sentences = []
    matter = [finding for finding in effects if finding.verdict == "yes"]
    if matter:
        largest = matter[0]
        subject = f"The parameter {name(largest)} matters"
        if len(matter) > 1:
            subject = f"The parameters {_list([name(one) for one in matter])} matter, and {name(largest)} most"
        best = ""
        if largest.curve and largest.effect and any(largest.effect.not_beaten) and metadata.group_sizes["validation"]:
            verb = "is" if sum(largest.effect.not_beaten) == 1 else "lies among"
            best = f", and the best value {verb} {describe_levels(largest.curve, largest.effect.not_beaten)}"
        sentences.append(f"{subject}: its {_describe_effect(largest)}{best}.")
    elif any(finding.verdict == "undecided" for finding in effects):
        largest = effects[0]
        sentences.append(
            f"This study cannot yet say: the largest effect is that of {name(largest)}, "
            f"whose {_describe_effect(largest)}."
        )
    flat = [finding for finding in effects if finding.verdict == "no"]
    if flat:
        limit = negligible_text(flat[0], metadata.negligible)
        sentences.append(f"Changing {_list([name(one) for one in flat])} moves the score by less than {limit}.")
    sentences += _undecided_sentence(effects, name, "whether the score depends on {}")
    figure = f"sensitivity-{effects[0].group}" if effects else "overview"
    return Answer(f"Which parameters of {method_titles(results)} matter?", sentences, effects, figure)


def _methods(results: StudyResults, findings: list[Finding]) -> Answer:
    """Answers which method is best, by setting the one that leads on validation against each other."""
    leader = leading_arm(results, findings)
    pairs = [finding for finding in findings_about(findings, "methods") if finding.arms[0] is leader]
    tuned = ", once each is tuned" if results.plan.is_search else ""
    sentences = []
    score = score_finding(findings, leader)
    if score and leader:
        title = leader.first_run.title.replace("{", "{{").replace("}", "}}")
        group = "validation" if leader.validation else "test"
        sentences.append(
            f"{leader.short_label} has the best score on the {group} people, and its test "
            f"{metric_title(score.metric)} is {score.reported}.{score_notes(score, results.metadata)}"
        )
        wording = Wording(
            "it is better than {}", "it is worse than {}", "it equals {}", f"whether {title} differs from {{}}"
        )
        sentences += comparison_sentences(pairs, lambda one: one.arms[1].first_run.title, wording, results.metadata)
        chosen = best_in_each_fold(results.representative_arms, results.metadata.choosing_folds)
        if results.metadata.choosing_folds > 1 and chosen and chosen is not leader:
            sentences.append(
                "That score is flattered, since one fold's validation people are another's test people. The method "
                f"that each fold chooses for itself scores {Finding.of_score(chosen).reported}."
            )
    return Answer(f"Which of {method_titles(results)} is best{tuned}?", sentences, pairs, "overview")


MORE = Wording(
    "the result improved with {}",
    "the result worsened with {}",
    "it stayed the same with {}",
    "whether the score changes with {}",
)


def _one_setting(results: StudyResults, findings: list[Finding]) -> Answer:
    """Answers how well one method does, and whether it beats its controls."""
    metric = results.metadata.metric
    task = f"predict {target_name(metric)}" if is_target_metric(metric) else "stage sleep"
    controls = control_headlines(results, findings)[:2]
    sentences = score_sentences(results, findings) + [describe_finding(one, results.metadata) for one in controls]
    return Answer(f"How well does {method_titles(results)} {task}?", sentences, controls, "overview")


def make_answer(results: StudyResults, findings: list[Finding]) -> Answer:
    """Returns the question of a study's plan, and the answer that its findings give so far."""
    answer: Answer | None = results.plan.answer(results, findings)
    answer = answer or (_methods if len(results.metadata.methods) > 1 else _one_setting)(results, findings)
    sentences = answer.sentences or score_sentences(results, findings)
    return answer._replace(
        sentences=sentences or ["There is no answer: no setting has finished, apart from any controls."]
    )
