"""Builds the section on which parameters matter, and over what range."""

from reports.formatting import format_value
from reports.page.figures.scores import Panel, Series, draw_panels
from reports.page.phrases import describe_levels
from reports.page.sections.base import VERDICT_HEADER, Block, CaptionedFigure, Report, Section, verdict_cells
from reports.page.sentences import describe_finding
from reports.page.tables import Table
from reports.statistics.effects import ParameterCurve, within_subject_intervals
from reports.statistics.estimates import Estimate
from reports.statistics.findings import Finding

MAX_INTERACTION_PANELS = 8


def _curves_figure(report: Report, curves: list[ParameterCurve], group: str) -> CaptionedFigure:
    """Returns a figure with a plot for each parameter, of the score on the `validation` or the `test` people."""
    metadata = report.metadata
    panels = []
    for curve in curves:
        scores = curve.mean_scores(group)
        by_seed = [score.by_seed for score in scores]
        reference_arm = report.results.base_arm(curve.method) or next(iter(curve.levels.values()))[0]
        panels.append(
            Panel(
                curve.parameter,
                [Series("mean and seeds", list(curve.levels), within_subject_intervals(scores), by_seed)],
                log=metadata.axes[curve.method][curve.parameter],
                title=report.results.title(curve.method) if len(metadata.methods) > 1 else "",
                paper_value=metadata.paper_params[curve.method].get(curve.parameter),
                controls=report.control_lines(reference_arm, group),
            )
        )
    others = "The other parameters stay at their base setting"
    if report.results.plan.crosses_parameters:
        others = "Scores are averaged over any other varied parameters"
    caption = (
        f"{group.capitalize()} {report.metric} against each parameter. The more a blue line rises or falls, the "
        "more that parameter matters. Its band is a 95 % interval: where a flat line would fit inside, the change "
        "could be chance. Small dots are "
        f"seeds, and horizontal lines are controls. {others}."
    )
    return CaptionedFigure(f"sensitivity-{group}", caption, draw_panels(panels, f"{group} {report.metric}"))


def _effects_table(report: Report, findings: list[Finding]) -> Table:
    """Returns a table of each parameter's effect and verdict, with the values that no other is shown to beat."""
    rows = []
    for finding in findings:
        if not (finding.curve and finding.effect):
            continue
        not_beaten = describe_levels(finding.curve, finding.effect.not_beaten) if finding.verdict == "yes" else None
        title = report.results.title(finding.method)
        rows.append([title, finding.about, describe_levels(finding.curve), *verdict_cells(finding), not_beaten])
    caption = (
        f"The effect is the gap in {findings[0].group} {report.metric} between a parameter's best and worst values. "
        "Each p is corrected for multiple comparisons, so an interval can leave out zero while its verdict is "
        "undecided. Where the verdict is yes, the last column has the values that no other is shown to beat."
    )
    if any(finding.failure_count for finding in findings):
        caption += " Failed runs are included, and score as the majority class."
    header = ["method", "parameter", "tried", "effect", *VERDICT_HEADER[1:], "best values"]
    return Table("effects", caption, header, rows)


def _interaction_blocks(report: Report) -> list[Block]:
    """Returns a sentence and a plot for each pair of a grid's parameters, on whether the two interact."""
    findings = report.findings_about("interaction")
    panels: list[Panel] = []
    for finding in findings:
        table = finding.table
        if table and len(panels) < MAX_INTERACTION_PANELS:
            first, second = table.parameters
            series = [
                Series(f"{second}={format_value(column)}", table.rows, [Estimate(score.value) for score in scores])
                for column, scores in zip(table.columns, table.scores(finding.group), strict=True)
            ]
            log = report.metadata.axes[finding.method][first]
            panels.append(Panel(first, series, log, report.results.title(finding.method)))
    if not panels:
        return []
    caption = (
        "Mean scores by two parameters at once. Where the lines are parallel, neither's effect depends on the other."
    )
    figure = CaptionedFigure("interactions", caption, draw_panels(panels, f"{findings[0].group} {report.metric}"))
    return [*(describe_finding(finding, report.metadata) for finding in findings), figure]


def sensitivity_section(report: Report) -> Section | None:
    """Returns the plots and the table of the parameters' effects, or None if the study tested none."""
    findings = report.findings_about("effect")
    if not findings:
        return None
    group = findings[0].group
    curves = [finding.curve for finding in findings if finding.curve]
    section = Section(
        "Each parameter in detail", [_curves_figure(report, curves, group), _effects_table(report, findings)]
    )
    if group != "test":
        section.blocks.append(_curves_figure(report, curves, "test"))
    section.blocks += _interaction_blocks(report)
    return section
