"""Builds the section on what each augmentation or loss term contributes."""

from reports.page.figures.scores import ForestRow, draw_forest
from reports.page.phrases import describe_ablation
from reports.page.sections.base import VERDICT_HEADER, CaptionedFigure, Report, Section, paired_caption, verdict_cells
from reports.page.tables import Table


def ablation_section(report: Report) -> Section | None:
    """Returns a plot and a table of each ablation against the full method, or None if the study has no ablations."""
    findings = sorted(report.findings_about("ablation"), key=lambda finding: finding.estimate.value)
    if not findings:
        return None
    plot_rows = []
    table_rows = []
    for finding in findings:
        name = describe_ablation(finding.arms[0], report.metadata)
        plot_rows.append(ForestRow(name, finding.estimate))
        table_rows.append([name, finding.arms[0].test.score(), *verdict_cells(finding)])
    plot = draw_forest(plot_rows, f"change in test {report.metric}", zero_line=True)
    caption = "Each ablation minus the full method, with 95 % intervals. The further left, the more that part matters."
    figure = CaptionedFigure("ablation", caption, plot)
    header = ["setting", f"test {report.metric}", *VERDICT_HEADER]
    table = Table("ablation", f"Against the full method. {paired_caption(findings)}", header, table_rows)
    return Section("Each ablation in detail", [figure, table])
