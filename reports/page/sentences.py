"""Puts findings into sentences. It draws nothing, so the terminal and MLflow use it too."""

import math
from collections import Counter
from typing import NamedTuple

from reports.formatting import format_value
from reports.metadata import StudyMetadata
from reports.metrics import STAGE_METRICS, metric_title
from reports.page.phrases import (
    CONTROL_NAMES,
    SIZE_NAMES,
    count_noun,
    describe_ablation,
    describe_extra_samples,
    describe_labels,
    describe_levels,
    join_words,
)
from reports.statistics.effects import ParameterCurve
from reports.statistics.findings import Finding
from reports.statistics.interactions import TwoWayTable
from reports.statistics.study_results import StudyResults
from reports.targets import is_target_metric

MAX_FAILED_ARMS = 4
MAX_BEST_LEVELS = 8


class ObstacleText(NamedTuple):
    """Why a question has no verdict, and what it needs to get one."""

    reason: str
    needs: str


OBSTACLES = {
    "incomplete": ObstacleText("runs are missing", "the rest of the study's runs"),
    "failed control": ObstacleText("a control failed", "controls that do not fail"),
    "failed runs": ObstacleText("runs failed", "settings that do not fail"),
    "unequal scaling": ObstacleText(
        "the two were scaled differently", "the study's command run again, which scales them alike"
    ),
    "never right": ObstacleText("no setting ever got that stage right", "longer training, or more labels of the stage"),
    "no law": ObstacleText("the scaling law failed its test", "a law that holds"),
    "unequal labels": ObstacleText("supervised pretraining had every label", "a method that pretrains without labels"),
    "data not drawn": ObstacleText("the runs ended before they had drawn on the data that they were given", ""),
    "data not counted": ObstacleText(
        "it is not recorded how much of their data these short runs drew",
        "the study's command run again, which counts that and trains nothing",
    ),
}


def describe_needs(finding: Finding) -> str:
    """Returns what would settle an undecided finding, or nothing."""
    short = finding.shortfall
    if short and finding.obstacle == "data not drawn":
        unit = "people" if short.parameter == "pretext_subjects" else "epochs"
        return (
            f"about {short.steps_needed:,} steps, since {short.steps:,.0f} drew on only {short.drawn:,.0f} of the "
            f"{short.given:,.0f} {unit}"
        )
    if finding.obstacle:
        return OBSTACLES[finding.obstacle].needs
    if finding.needs and finding.has_training_problem:
        return f"longer or better training first; as it stands, {describe_extra_samples(finding)}"
    return describe_extra_samples(finding)


def incomplete_notice(results: StudyResults) -> str:
    """Returns the sentences with which an incomplete study opens. For a complete study it returns nothing."""
    if results.is_complete:
        return ""
    interrupted = results.interrupted_runs
    done = results.ended_count - len(interrupted)
    if done < results.expected_count:
        about = "about " if results.plan.is_search and not results.all_ended else ""
        sentences = [f"The study is incomplete: {done:,} of {about}{results.expected_count:,} runs have a result."]
    else:
        sentences = ["The study is incomplete: its command has not ended."]
    if interrupted:
        [(message, _)] = Counter(run.message for run in interrupted).most_common(1)
        names = list(dict.fromkeys(run.short_label for run in interrupted))
        if len(names) > MAX_FAILED_ARMS:
            names[MAX_FAILED_ARMS:] = ["others"]
        runs = count_noun(len(interrupted), "run")
        sentences.append(f"{runs} failed with an error ({message.rstrip('.')}), in {join_words(names)}.")
        sentences.append("If that happens again, mend its cause, or start a study without that setting.")
    if not results.allows_verdicts:
        sentences.append("There are no verdicts until it is complete.")
    return " ".join(sentences)


def failure_note(finding: Finding) -> str:
    """Returns a sentence on the failed runs that a finding rests on, with a leading space, or nothing."""
    failed = sorted((arm for arm in finding.all_arms if arm.failure_count), key=lambda arm: -arm.failure_count)
    if not failed:
        return ""
    listed = [
        f"{arm.short_label} failed in {arm.failure_count} of {count_noun(len(arm.runs), 'run')}" for arm in failed
    ]
    if len(failed) > MAX_FAILED_ARMS:
        rest = sum(arm.failure_count for arm in failed[MAX_FAILED_ARMS:])
        listed[MAX_FAILED_ARMS:] = [f"other settings in {rest} more"]
    return f" {_capitalise(join_words(listed))}; a failed run scores as the majority class."


def pairing_note(finding: Finding, shared: str | None = None) -> str:
    """Returns a sentence, with a leading space, if a difference uses only some of its two arms' seeds or people.

    Args:
        finding: The difference.
        shared: What the two arms were restricted to, in words. By default that is the number of their shared seeds.
    """
    if not (finding.paired_scores and finding.contrast) or finding.error_unit:
        return ""
    first, second = (f"{score:.{finding.estimate.decimals}f}".replace("-", "−") for score in finding.paired_scores)
    shared = shared or count_noun(len(finding.contrast.seeds), "seed")
    return f" That is on the {shared} that both have, where they score {first} and {second}; the tables use all."


def scaling_note(finding: Finding) -> str:
    """Returns a sentence, with a leading space, if only one of two arms was standardised within each night.

    It returns nothing if their labels already say so.
    """
    scaled = [arm for arm in finding.arms if arm.is_scaled]
    if (
        is_target_metric(finding.metric)
        or len(scaled) != 1
        or all("probe_scaling" in arm.first_run.overrides for arm in finding.arms)
    ):
        return ""
    return f" Of the two, only {scaled[0].first_run.title} was scaled within the night."


def _fewer_seeds_note(finding: Finding) -> str:
    """Returns a sentence, with a leading space, if an effect leaves out seeds that only some of its settings have."""
    if not finding.contrast:
        return ""
    seeds = len(finding.contrast.seeds)
    if all(arm.seed_count == seeds or arm.test.deterministic for arm in finding.arms):
        return ""
    return f" That is on {count_noun(seeds, 'seed')} of each setting; the tables of scores use all."


def _capitalise(text: str) -> str:
    """Capitalises the start of a sentence, unless it starts with a method's name, such as mulEEG."""
    if text.startswith("tuned "):
        return text[0].upper() + text[1:]
    return text


def _describe_estimate(finding: Finding, metadata: StudyMetadata) -> str:
    """Returns a difference in words, as in `+0.03 (+0.01 to +0.05) in macro-F1`, with what qualifies its interval."""
    text = f"{finding.reported.format('+')} in {metric_title(finding.metric)}"
    if finding.error_unit:
        text += " (lower is better)"
    if finding.contrast and finding.contrast.unit_count == 1 and finding.error_unit is None:
        over_seeds = finding.contrast.estimate_over_seeds()
        if over_seeds.has_interval:
            text += f"; for the one person who was scored, {over_seeds.format('+')} over seeds"
    if finding.comparisons > 1 and finding.estimate.has_interval:
        text += f", allowing for the choice of the best of {finding.comparisons} settings"
    return text


def excludes_zero(finding: Finding) -> bool:
    """Returns whether a finding's interval lies wholly on one side of zero."""
    return finding.estimate.low > 0 or finding.estimate.high < 0


def explain_verdict(finding: Finding) -> str:
    """Returns a clause, to follow a finding's figures, on why they are undecided or count as no difference."""
    if finding.verdict == "no":
        return ", which is too small to matter" if excludes_zero(finding) else ""
    if finding.verdict != "undecided":
        return ""
    if excludes_zero(finding):
        return ", but that is not significant after correcting for multiple comparisons"
    if finding.estimate.has_interval:
        return ", which could be chance"
    if finding.over_people:
        return f"; over people alone it is {finding.over_people.format('+')}, but a verdict takes more than one seed"
    person = "one person who has the stage" if finding.metric in STAGE_METRICS else "one person"
    return f", and one seed or {person} gives no interval"


def score_notes(finding: Finding, metadata: StudyMetadata) -> str:
    """Returns the sentences, with a leading space, on a score's spread over folds and its interval with one seed."""
    text = ""
    if metadata.folds > 1 and not (finding.other_cohort or is_target_metric(finding.metric)):
        text += f" That pools all folds; the mean ± SD of their own scores is {finding.arms[0].spread_over_folds()}."
    if finding.over_people:
        text += f" With one seed, its interval is over people alone: {finding.over_people}."
    return text


def _method_name(finding: Finding) -> str:
    """Returns the name of the arm that a finding sets against a control. In a study of sizes, that is the largest."""
    arm = finding.arms[0]
    if finding.in_study_of_sizes and arm.first_run.overrides.keys() & SIZE_NAMES.keys():
        return f"{arm.first_run.title} at the largest size"
    return arm.short_label


def _short_names(finding: Finding, metadata: StudyMetadata) -> tuple[str, str]:
    """Returns a short name for each of the two arms that a difference compares."""
    if finding.topic == "breadth":
        return "more people", "more hours from each"
    first, second = finding.arms
    if finding.topic == "doubling":
        axis = finding.parameter
        larger, smaller = (format_value(arm.first_run.params[axis]) for arm in finding.arms)
        return (f"width {larger}" if axis == "width" else f"{larger} {SIZE_NAMES[axis]}"), smaller
    if finding.topic == "start" and second.first_run.method == "random":  # as under fine-tuning
        return _method_name(finding), CONTROL_NAMES["random-start"]
    if finding.topic in ("start", "control", "scratch", "chance", "demographics"):
        return _method_name(finding), CONTROL_NAMES[second.first_run.method]
    if finding.topic == "addition":
        return f"hand features with the embedding of {first.short_label}", "hand features alone"
    if finding.topic == "ablation":
        return describe_ablation(first, metadata), "the full method"
    return first.short_label, second.short_label


def _full_names(finding: Finding, metadata: StudyMetadata) -> tuple[str, str]:
    """Returns the two arms that a difference compares, as the subject and the object of its sentence name them."""
    run = finding.arms[0].first_run
    first, second = _short_names(finding, metadata)
    if finding.topic == "control":
        so_far = " so far" if finding.obstacle == "incomplete" else ""
        return first, f"the strongest control{so_far}, {second}"
    if finding.topic == "doubling":
        return f"{run.title} with {first}", f"the same with {second}"
    if finding.topic == "breadth":
        return f"{run.title} with its hours of data spread over more people", "the same hours from fewer people"
    if finding.topic == "scratch":
        return f"{run.title} with {describe_labels(finding.arms[0], metadata)}", second
    if finding.topic == "tuning":
        is_papers = metadata.base_params[run.method] == metadata.paper_params[run.method]
        return first, "the paper's setting" if is_papers else "the base setting"
    if finding.topic == "size" and finding.curve:
        smallest, *_, largest = map(format_value, finding.curve.levels)
        second = f"with {smallest}" if finding.verdict == "yes" else f"the same with {smallest}"
        return f"{run.title} with {largest} {SIZE_NAMES[finding.curve.parameter]}", second
    return first, second


def _addition_sentence(finding: Finding, metadata: StudyMetadata) -> str:
    """Returns the sentence on whether an embedding adds anything to the hand-made features."""
    name = _method_name(finding)
    figure = f"giving the probe both changes the result by {_describe_estimate(finding, metadata)}"
    figure += explain_verdict(finding)
    if finding.verdict == "yes":
        claim = "adds to" if finding.estimate.value > 0 else "takes away from"
        return f"The embedding of {name} {claim} the hand features: {figure}."
    if finding.verdict == "no":
        return (
            f"The embedding of {name} adds nothing to the hand features, to within {metadata.negligible:g}: {figure}."
        )
    return f"It is undecided whether the embedding of {name} adds to the hand features: {figure}."


def negligible_text(finding: Finding, negligible: float) -> str:
    """Returns the difference that counts as none, in the unit that the finding is reported in."""
    return f"{negligible * finding.error_unit:.2g}" if finding.error_unit else f"{negligible:g}"


def _drop_sentence(finding: Finding, metadata: StudyMetadata) -> str:
    """Returns the sentence on how a method's score on another cohort differs from that on its own test people."""
    there, here = (f"{arm.test.score():.2f}".replace("-", "−") for arm in finding.arms)
    claim = "It is undecided whether that is a change"
    if finding.verdict == "yes":
        claim = "That is a drop" if finding.estimate.value < 0 else "That is a rise"
    elif finding.verdict == "no":
        claim = f"That is the same to within {metadata.negligible:g}"
    return (
        f"{finding.arms[0].short_label} scores {there}, against {here} on this cohort's test people. "
        f"{claim}: {_describe_estimate(finding, metadata)}{explain_verdict(finding)}."
    )


def describe_verdict(finding: Finding, negligible: float) -> str:
    """Returns the verb phrase for a difference's verdict, such as `is better than`."""
    if finding.verdict == "yes":
        return "is better than" if finding.estimate.value > 0 else "is worse than"
    if finding.verdict == "no":
        return f"is within {negligible_text(finding, negligible)} of"
    return "may or may not differ from"


def _difference_sentence(finding: Finding, metadata: StudyMetadata) -> str:
    """Returns the sentence on how two arms compare."""
    first, second = _full_names(finding, metadata)
    figure = _describe_estimate(finding, metadata)
    if finding.obstacle:
        reason = OBSTACLES[finding.obstacle].reason
        return f"There is no verdict on {first} against {second}, as {reason}. They differ by {figure}."
    if finding.topic == "addition":
        return _addition_sentence(finding, metadata)
    figure += explain_verdict(finding)
    if finding.verdict == "undecided":
        return f"It is undecided whether {first} differs from {second}: the difference is {figure}."
    return f"{_capitalise(first)} {describe_verdict(finding, metadata.negligible)} {second}: {figure}."


def _effect_sentence(finding: Finding, curve: ParameterCurve, metadata: StudyMetadata) -> str:
    """Returns the sentence on whether a parameter matters."""
    opening = f"For {finding.arms[0].first_run.title}, "
    parameter = f"{curve.parameter} ({describe_levels(curve)})"
    size = f"{finding.reported} in {finding.group} {metric_title(finding.metric)}"
    if any(len(arms) > 1 for arms in curve.levels.values()):
        size += ", averaged over the other parameters"
    if finding.obstacle:
        reason = OBSTACLES[finding.obstacle].reason
        return f"{opening}there is no verdict on whether {parameter} matters, as {reason}. Its values differ by {size}."
    if finding.verdict == "yes" and finding.effect:
        best = ""
        best_count = sum(finding.effect.not_beaten)
        if 0 < best_count <= MAX_BEST_LEVELS and metadata.group_sizes["validation"]:
            verb = "is" if best_count == 1 else "lies among"
            best = f"; the best {verb} {describe_levels(curve, finding.effect.not_beaten)}"
        return f"{opening}{curve.parameter} matters, by {size}{best}."
    if finding.verdict == "no":
        negligible = negligible_text(finding, metadata.negligible)
        return f"{opening}{parameter} does not matter: its values lie within {negligible} of each other."
    return (
        f"{opening}it is undecided whether {parameter} matters: its values differ by {size}{explain_verdict(finding)}."
    )


def _interaction_sentence(finding: Finding, table: TwoWayTable, metadata: StudyMetadata) -> str:
    """Returns the sentences on whether one parameter's effect, and its best value, depend on another parameter."""
    opening = f"For {finding.arms[0].first_run.title}, "
    first, second = table.parameters
    claim = f"the effect of {first} depends on {second}"
    size = f"{finding.reported} in {finding.group} {metric_title(finding.metric)}"
    if finding.obstacle:
        return f"{opening}there is no verdict on whether {claim}, as {OBSTACLES[finding.obstacle].reason}."
    if finding.verdict == "no":
        negligible = negligible_text(finding, metadata.negligible)
        return f"{opening}the effect of {first} is the same at every {second}, to within {negligible}."
    if finding.verdict != "yes":
        return f"{opening}it is undecided whether {claim}: it changes by {size}{explain_verdict(finding)}."
    if not finding.best_changes_between:
        return f"{opening}{claim}: it changes by {size}. The best {first} is not shown to change."
    scores = table.scores(finding.group)
    bests = []
    for column in finding.best_changes_between:
        row = max(range(len(table.rows)), key=lambda row: scores[column][row].value)
        bests.append(f"{format_value(table.rows[row])} at {second}={format_value(table.columns[column])}")
    return f"{opening}{claim}: it changes by {size}. So does the best {first}, which is {join_words(bests)}."


def _forecast_sentence(finding: Finding, metadata: StudyMetadata) -> str:
    """Returns the sentence on what doubling the largest size of a scale study may bring."""
    opening = f"For {finding.arms[0].first_run.title}"
    largest = finding.arms[-1].first_run.params[finding.parameter]
    doubling = f"doubling the {SIZE_NAMES[finding.parameter]} from {format_value(largest)}"
    if finding.obstacle:
        return f"{opening}, there is no forecast for {doubling}, as {OBSTACLES[finding.obstacle].reason}."
    caveat = ""
    if math.isnan(finding.estimate.low):
        caveat = ", but one seed or one test person gives no interval"
    elif finding.estimate.high < metadata.negligible:
        caveat = ", so it would hardly help"
    elif finding.estimate.low <= 0:
        caveat = ", so a gain is possible but not certain"
    return f"{opening}, {doubling} may bring {_describe_estimate(finding, metadata)}{caveat}."


def describe_finding(finding: Finding, metadata: StudyMetadata) -> str:
    """Returns a finding in one sentence, followed by any that qualify it."""
    if finding.kind == "score":
        name = _capitalise(finding.arms[0].short_label)
        people = "" if finding.other_cohort else "test "
        if finding.is_cross_validated:
            people = "cross-validated "
        text = f"{name} scores {finding.reported} in {people}{metric_title(finding.metric)}."
        text += score_notes(finding, metadata)
    elif finding.topic == "drop":
        text = _drop_sentence(finding, metadata)
    elif finding.kind == "effect" and finding.curve:
        text = _effect_sentence(finding, finding.curve, metadata) + _fewer_seeds_note(finding)
    elif finding.kind == "interaction" and finding.table:
        text = _interaction_sentence(finding, finding.table, metadata)
    elif finding.kind == "forecast":
        text = _forecast_sentence(finding, metadata)
    else:
        text = _difference_sentence(finding, metadata) + pairing_note(finding) + scaling_note(finding)
    if finding.other_cohort:
        text = f"On {finding.other_cohort}: {text}"
    return text + failure_note(finding)


def describe_question(finding: Finding, metadata: StudyMetadata) -> str:
    """Returns a few words that name a difference or an effect, as in `whether sigma matters`."""
    if finding.kind == "effect":
        return f"whether {finding.about} matters"
    if finding.table:
        return "whether the effect of {} depends on {}".format(*finding.table.parameters)
    question = "whether {} differs from {}".format(*_short_names(finding, metadata))
    if finding.topic == "addition":
        question = f"whether the embedding of {_method_name(finding)} adds to the hand features"
    if finding.topic in ("size", "doubling", "scratch", "tuning", "breadth"):
        question = "whether {} differs from {}".format(*_full_names(finding, metadata))
    if finding.is_further:
        question += f" in {metric_title(finding.metric)}"
    return f"{question} on {finding.other_cohort}" if finding.other_cohort else question
