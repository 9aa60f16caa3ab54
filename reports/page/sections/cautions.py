"""Lists what a reader must know before believing a study's answer."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from reports.formatting import format_params
from reports.metrics import STAGES
from reports.page.phrases import count_noun, join_words
from reports.page.sections.base import Report
from reports.page.tuning_advice import tuning_warnings
from reports.targets import is_target_metric

FEW_PEOPLE = 5


def _about_failures(report: Report) -> Iterator[str]:
    """Yields warnings about runs that diverged or collapsed, and about those that nearly collapsed."""
    reasons = Counter(run.message for run in report.runs if run.failed_by_setting)
    if reasons:
        commonest = "; ".join(reason for reason, _ in reasons.most_common(3))
        yield (
            f"{count_noun(reasons.total(), 'run')} failed ({commonest}). Each counts against its setting: it scores as "
            "the majority class, which always answers the commonest stage."
        )
    nearly_collapsed = sum(run.nearly_collapsed for run in report.runs)
    if nearly_collapsed:
        yield f"In {nearly_collapsed} runs the embedding nearly collapsed, to one direction."


def _about_people(report: Report) -> Iterator[str]:
    """Yields warnings about validation or test people who are too few, or who lack some sleep stages."""
    arm = next(iter(report.results.arms.values()), None)
    if arm is None or not report.metadata.has_stages:
        return
    for group in ("validation", "test"):
        confusion = arm.confusion(group)
        if not confusion.people:
            continue
        epochs_by_stage = confusion.matrices[0].sum((0, -1))
        absent = [stage for stage, epochs in zip(STAGES, epochs_by_stage, strict=True) if not epochs]
        if absent:
            present = join_words(stage for stage in STAGES if stage not in absent)
            other = "test" if group == "validation" else "validation"
            consequence = " The best setting was chosen on those stages alone." if group == "validation" else ""
            yield (
                f"The {group} people have no {join_words(absent)}. Their scores cover only {present}, so they cannot "
                f"be compared with {other} scores that cover other stages.{consequence}"
            )
    test = arm.confusion("test")
    people = len(test.people)
    people_by_stage = np.count_nonzero(test.matrices[0].sum(-1), 0)
    in_one_person = [stage for stage, count in zip(STAGES, people_by_stage, strict=True) if count == 1]
    if people == 1:
        yield "There is one test person. That says nothing of new people, so there are no intervals or verdicts."
    elif in_one_person:
        stages = join_words(in_one_person)
        yield f"Only one test person has {stages}, so the score leans on them."
    elif people < FEW_PEOPLE:
        yield f"With {people} test people, only large differences can be shown."


def _about_controls(report: Report) -> Iterator[str]:
    """Yields a warning if any control does no better than always predicting the commonest stage."""
    controls = [arm for arm in report.results.arms.values() if arm.is_control and arm.finished_runs]
    weak = [arm.first_run.title for arm in controls if arm.test.score() <= arm.majority_baseline().test.score()]
    if weak and not is_target_metric(report.metadata.metric):
        yield (
            f"In some settings a control does no better than the majority class ({join_words(dict.fromkeys(weak))}), "
            "so beating it there shows little. It may need more steps or labels."
        )


def _about_design(report: Report) -> Iterator[str]:
    """Yields notes on repeated testing, on folds, and on base settings that differ from the papers'."""
    metadata = report.metadata
    if metadata.looks > 1:
        yield (
            f"Results were tested again after each batch of seeds, up to {metadata.looks} times, and the intervals are "
            "widened to allow for that. Settings and methods were chosen on the first batch alone."
        )
    if metadata.folds > 1:
        whom = "its own validation people"
        if metadata.folds_share_validation:
            whom = "the same validation people, whom none tests"
        yield f"Scores pool {metadata.folds} folds. Each has {whom}. Intervals come from how much the folds differ."
    titles_by_changes: dict[str, list[str]] = {}
    for method in metadata.base_params:
        params = metadata.changes_from_paper(method)
        if report.results.plan.varies_sizes and not report.results.base_arm(method):  # no run has the axes' base values
            params = {name: value for name, value in params.items() if name not in metadata.axes[method]}
        changes = ", ".join(format_params(params))
        if changes:
            titles_by_changes.setdefault(changes, []).append(report.results.title(method))
    for changes, titles in titles_by_changes.items():
        yield f"The base setting of {join_words(titles)} differs from the paper's: it has {changes}."


def _about_code(report: Report) -> Iterator[str]:
    """Yields warnings if the study's runs were not all made by the same code."""
    if len({run.code_version for run in report.runs if run.ended}) > 1:
        yield "The runs were made by more than one version of the code; MLflow has each one's."
    if report.metadata.accepted_edits:
        modules = join_words(report.metadata.accepted_edits)
        yield f"Runs from before and after an edit of {modules} are pooled (--accept-edit)."


def list_cautions(report: Report) -> list[str]:
    """Returns every warning that the page shows under "Caveats"."""
    cautions = list(_about_failures(report))
    if report.metadata.seeds == 1:
        cautions.append(
            "There is one seed. Seed noise is unknown, so what depends on it has no interval and no verdict."
        )
    if report.metadata.seeds == 2 and not report.metadata.max_seeds:
        cautions.append("There are only two seeds, so intervals can be very wide. A third narrows them a great deal.")
    for about in (_about_people, _about_controls, _about_design, _about_code):
        cautions += about(report)
    return cautions + tuning_warnings(report.results) + report.metadata.notes
