"""Builds the section on how many labels pretraining saves."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from reports.metrics import score_title
from reports.page.figures.scores import ControlLine, Panel, Series, draw_panels
from reports.page.figures.style import CONTROL_STYLES
from reports.page.phrases import CONTROL_NAMES, describe_labels, join_words, labelled_people
from reports.page.sections.base import VERDICT_HEADER, CaptionedFigure, Report, Section, paired_caption, verdict_cells
from reports.page.tables import Table
from reports.statistics.arms import Arm
from reports.statistics.effects import arms_by_label_amount, zero_crossings
from reports.statistics.estimates import Estimate
from reports.statistics.findings import Finding


class _Line(NamedTuple):
    """One line of a plot: a method's arms, by rising amount of labels."""

    label: str
    arms: list[Arm]
    style: dict[str, Any]


def _label_amounts(report: Report, arms: list[Arm]) -> list[float]:
    """Returns each arm's amount of labels: a number of people, or a percentage of the epochs."""
    if arms[0].first_run.params["label_unit"] == "subject":
        return [labelled_people(arm, report.metadata) for arm in arms]
    return [100 * arm.first_run.params["label_fraction"] for arm in arms]


def _label_unit(arm: Arm) -> str:
    """Returns the unit of an arm's amount of labels, as an axis names it."""
    return "labelled people" if arm.first_run.params["label_unit"] == "subject" else "% of the training epochs labelled"


def _method_panel(report: Report, arms: list[Arm]) -> Panel:
    """Returns a plot of one method's test score, and those of its controls, against the amount of labels."""
    results = report.results
    run = arms[0].first_run
    amounts = _label_amounts(report, arms)
    series = [Series(f"the method, {run.params['probe']} probe", amounts, list(map(results.test_estimate, arms)))]
    for method, label in CONTROL_NAMES.items():
        candidates = zip(amounts, [results.controls_of(arm).get(method) for arm in arms], strict=True)
        controls = {amount: control for amount, control in candidates if control}
        if not controls or any(control.first_run.method != method for control in controls.values()):
            continue
        if method == "supervised":
            scores = [results.test_estimate(control) for control in controls.values()]
        else:
            scores = [Estimate(control.test.score()) for control in controls.values()]
        series.append(Series(label, list(controls), scores, style=CONTROL_STYLES[method]))
    majority = report.control_lines(arms[-1], "test")[-1:]
    return Panel(_label_unit(arms[0]), series, log=True, title=run.title, controls=majority)


def _subject_identification_panel(report: Report, lines: list[_Line]) -> Panel:
    """Returns a plot of how well nearest neighbours identify a person, against the share of epochs that they know."""
    series = []
    for line in lines:
        by_run = [np.array([run.diagnostics["identity_at_share"] for run in arm.runs]) for arm in line.arms]
        means = [Estimate(values.mean()) for values in by_run]
        series.append(Series(line.label, _label_amounts(report, line.arms), means, by_run, line.style))
    chance = ControlLine("majority", "by chance", lines[0].arms[0].first_run.diagnostics["identity_chance"])
    return Panel("% of the known epochs", series, log=True, title="person, balanced accuracy", controls=[chance])


def _all_methods_figures(report: Report, curves: list[list[Arm]]) -> Iterator[CaptionedFigure]:
    """Yields one figure with all methods against the amount of labels, unless it would show nothing new.

    `curves` has each method's arms, by rising amount of labels.
    """
    lines = [
        _Line(f"{arms[0].first_run.title}, {arms[0].first_run.params['probe']} probe", arms, {}) for arms in curves
    ]
    untrained = [control for arm in curves[0] if (control := report.results.controls_of(arm).get("random"))]
    if untrained:
        lines.append(_Line(untrained[0].first_run.title, untrained, CONTROL_STYLES["random"]))
    runs = [run for line in lines for arm in line.arms for run in arm.runs]
    has_subject_identification = all("identity_at_share" in run.diagnostics for run in runs)
    if len(curves) == 1 and not has_subject_identification:
        return
    panels = []
    for metric in dict.fromkeys([report.metadata.metric, "macro_f1"]):
        series = []
        for line in lines:
            scores = [Arm(arm.runs, metric).test.estimate() for arm in line.arms]
            series.append(Series(line.label, _label_amounts(report, line.arms), scores, style=line.style))
        panels.append(Panel(_label_unit(curves[0][0]), series, log=True, title=score_title(metric)))
    caption = "The methods side by side, with 95 % intervals over people and seeds."
    if has_subject_identification:
        panels.append(_subject_identification_panel(report, lines))
        caption += (
            " The last panel shows how well a classifier recognises the held-out people, when it learns from the same "
            "fraction of their epochs as there is of the labels."
        )
    yield CaptionedFigure("labels-methods", caption, draw_panels(panels, "on held-out people"))


def _describe_crossings(report: Report, findings: list[Finding]) -> Iterator[str]:
    """Yields, for each method whose curve crosses that of training from scratch, a sentence on where it does."""
    for method in dict.fromkeys(finding.method for finding in findings):
        of_method = [finding for finding in findings if finding.method == method]
        arms = [finding.arms[0] for finding in of_method]
        crossings = zero_crossings(_label_amounts(report, arms), [finding.estimate.value for finding in of_method])
        if crossings and not any(finding.obstacle for finding in of_method):
            where = f"{join_words(f'{amount:.2g}' for amount in crossings)} {_label_unit(arms[0])}"
            yield f"The means of {report.results.title(method)} and of training from scratch cross near {where}."


def _from_scratch_table(report: Report, findings: list[Finding]) -> Table:
    """Returns the table of pretraining against training from scratch, with a row for each amount of labels."""
    rows = []
    for finding in findings:
        pretrained, from_scratch = finding.arms
        finished = pretrained.finished_runs or from_scratch.finished_runs  # a failed run has not counted its labels
        epochs = round(np.mean([run.labelled_epochs for run in finished])) if finished else None
        labels = describe_labels(pretrained, report.metadata)
        scores = [pretrained.test.score(), from_scratch.test.score()]
        rows.append([pretrained.first_run.title, labels, epochs, *scores, *verdict_cells(finding)])
    header = ["method", "labels", "epochs", "pretrained", "from scratch", *VERDICT_HEADER]
    return Table("labels", f"Test {report.metric}. {paired_caption(findings)}", header, rows)


def labels_section(report: Report) -> Section | None:
    """Returns the plots and the table of a labels study, or None if it has no results."""
    curves = [arms for method in report.metadata.methods if (arms := arms_by_label_amount(report.results, method))]
    if not curves:
        return None
    caption = (
        "Pretraining saves labels where its blue line lies above that of training from scratch. Bands are 95 % "
        "intervals. All lines use the same labels."
    )
    figure = draw_panels([_method_panel(report, arms) for arms in curves], f"test {report.metric}")
    section = Section("How many labels does it take?")
    section.blocks += [*_all_methods_figures(report, curves), CaptionedFigure("labels", caption, figure)]
    findings = report.findings_about("scratch")
    if findings:
        section.blocks += [*_describe_crossings(report, findings), _from_scratch_table(report, findings)]
    return section
