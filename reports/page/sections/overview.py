"""Builds the section that shows each method's result beside its controls."""

from reports.metrics import OVERALL_METRICS
from reports.page.figures.scores import ForestRow, draw_forest
from reports.page.score_columns import (
    WHY_FOLDS_DIFFER,
    has_one_seed,
    score_cells,
    score_header,
    shown_estimate,
    shows_folds,
)
from reports.page.sections.base import VERDICT_HEADER, CaptionedFigure, Report, Section, paired_caption, verdict_cells
from reports.page.tables import Table
from reports.runs import OTHER_SCALING, WITH_HAND_FEATURES
from reports.statistics.arms import Arm
from reports.targets import is_target_metric

#: A gain from scaling within the night is pointed out from this size on.
LARGE_GAIN = 0.05


def score_table(report: Report, name: str, caption: str, arms: list[Arm], folded: bool = False) -> Table:
    """Returns a table of these arms' validation score and test scores. A `folded` table has their full labels."""
    other_metrics = [metric for metric in OVERALL_METRICS if metric != report.metadata.metric]
    if not report.metadata.has_stages:
        other_metrics = []
    header = ["setting", "seeds", f"validation {report.metric}", *score_header(report.results)]
    header += [OVERALL_METRICS[metric] for metric in other_metrics]
    rows: list[list[object]] = [
        [
            arm.label if folded else arm.short_label,
            arm.seed_count,
            arm.validation.score() if arm.validation else None,
            *score_cells(report.results, arm),
            *(Arm(arm.runs, metric).test.score() for metric in other_metrics),
        ]
        for arm in arms
    ]
    if any(arm.failure_count for arm in arms):
        caption += " A failed run scores as the majority class."
        header.insert(2, "failed runs")
        for row, arm in zip(rows, arms, strict=True):
            row.insert(2, arm.failure_count)
    return Table(name, caption, header, rows, folded)


def _other_probes_table(report: Report, arms: list[Arm]) -> Table | None:
    """Returns each arm's test score with and without scaling, and together with the hand features, if any has those."""
    arms = [arm for arm in arms if arm.first_run.method != "majority"]
    if is_target_metric(report.metadata.metric):
        return None
    if not any(run.outcomes.keys() & {OTHER_SCALING, WITH_HAND_FEATURES} for arm in arms for run in arm.runs):
        return None
    rows: list[list[object]] = []
    for arm in arms:
        variants = arm.under_scaling(by_night=False), arm.under_scaling(by_night=True), arm.with_hand_features()
        rows.append([arm.short_label, *(variant.test.score() if variant else None for variant in variants)])
    caption = (
        f"Test {report.metric} of the same embeddings when they are scaled within the night, and when the hand "
        "features are added. The verdicts and the last column are scaled as the study's settings say. With few labels, "
        "added features can lower a score, because the probe overfits."
    )
    header = ["setting", "not scaled", "scaled within the night", "with hand features"]
    return Table("probes", caption, header, rows, folded=True)


def _scaling_hint(report: Report) -> list[str]:
    """Returns a paragraph if scaling within the night raises a method's score by much, and else none."""
    if is_target_metric(report.metadata.metric):
        return []
    for arm in report.results.representative_arms:
        scaled = arm.under_scaling(by_night=True)
        if scaled and scaled.test.score() - arm.test.score() >= LARGE_GAIN:
            return [
                f"When its embeddings are scaled within the night, {arm.short_label} scores {scaled.test.score():.2f} "
                f"instead of {arm.test.score():.2f}. The controls may gain too: see the table below. No verdict "
                "rests on this. To test it, run a study with --plan grid --vary probe_scaling=none,night."
            ]
    return []


def _controls_table(report: Report) -> Table | None:
    """Returns the verdicts on each method against its controls, or None if there are none."""
    findings = report.findings_about("start", "control", "addition")
    if not findings:
        return None
    rows = []
    for finding in findings:
        name = finding.arms[0].short_label
        if finding.topic == "addition":
            name += " with hand features"
        rows.append([name, finding.arms[1].label, *verdict_cells(finding)])
    caption = (
        "Whether training helped, against the same network before training; whether it was worth it, against the "
        f"strongest control; and what the embedding adds to the hand features. {paired_caption(findings)}"
    )
    return Table("controls", caption, ["setting", "control", *VERDICT_HEADER], rows, folded=len(rows) > 9)


def overview_section(report: Report) -> Section | None:
    """Returns a plot and tables of the methods' and the controls' scores, or None if nothing has a result."""
    results = report.results
    arms = results.main_arms
    if not arms:
        return None
    rows = [ForestRow(arm.short_label, shown_estimate(results, arm), arm.is_control) for arm in arms]
    interval = "95 % interval over people alone" if has_one_seed(results) else "95 % interval"
    caption = (
        f"Each method's test {report.metric}, with its {interval}; further right is better. Grey squares are "
        "controls. Two intervals can overlap though one method is clearly better, if it wins on nearly every person."
    )
    section = Section("Does it beat the controls?")
    section.blocks.append(CaptionedFigure("overview", caption, draw_forest(rows, f"test {report.metric}")))
    caption = "Each score is a mean over seeds. All but the validation column are on the test people."
    caption += " Differences between scores are taken before rounding."
    if shows_folds(results):
        caption += f" {WHY_FOLDS_DIFFER}"
    section.blocks.append(score_table(report, "overview", caption, arms))
    settings = [arm for arm in results.arms.values() if not arm.is_control]
    is_recipe_grid = report.metadata.recipe_params and results.plan.crosses_parameters
    if is_recipe_grid and len(settings) > len(results.representative_arms):
        section.blocks.append(score_table(report, "recipe", "The recipe's table: each of its settings.", settings))
    section.blocks += _scaling_hint(report)
    section.blocks += [table for table in (_other_probes_table(report, arms), _controls_table(report)) if table]
    return section
