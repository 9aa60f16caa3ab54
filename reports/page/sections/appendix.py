"""Builds the sections that list every finding and every run."""

from collections import Counter

from reports.page.finding_rows import COLUMNS, finding_rows
from reports.page.phrases import join_words
from reports.page.sections.base import Report, Section
from reports.page.sections.overview import score_table
from reports.page.sentences import describe_question
from reports.page.tables import Table


def findings_section(report: Report) -> Section | None:
    """Returns a table of every finding, and one of the commands that would settle the undecided ones."""
    if not report.findings:
        return None
    named = [dict(zip(COLUMNS, row, strict=True)) for row in finding_rows(report.findings, report.results)]
    rows = [[row["sentence"], row["verdict"], row["needs"] or ""] for row in named]
    caption = "All that this study says, as in findings.csv"
    section = Section("Every finding", [Table("findings", caption, ["finding", "verdict", "needs"], rows, folded=True)])
    step_rows: list[list[object]] = []
    for finding in report.findings:
        step = report.next_steps.to_settle(finding)
        if step:
            step_rows.append([describe_question(finding, report.metadata), step.text, step.command])
    if step_rows:
        caption = "What would settle each undecided question"
        section.blocks.append(
            Table("open-questions", caption, ["question", "needs", "command"], step_rows, folded=True)
        )
    return section


def _runs_table(report: Report) -> Table:
    """Returns a table with a row for each run, whatever its status."""
    metric = report.metadata.metric
    rows: list[list[object]] = []
    for run in report.runs:
        validation, test = (run.score(metric, group) for group in ("validation", "test"))
        rows.append([run.label, run.role, run.seed, run.fold, run.status, run.steps, validation, test, run.message])
    header = ["setting", "role", "seed", "fold", "status", "steps"]
    header += [f"validation {report.metric}", f"test {report.metric}", "remark"]
    return Table("runs", "Every run, pruned and failed ones too.", header, rows, folded=len(rows) > 12)


def runs_section(report: Report) -> Section | None:
    """Returns tables of every setting and every run, or None if the study has no runs yet."""
    if not report.runs:
        return None
    counts = join_words(f"{number} {status}" for status, number in Counter(run.status for run in report.runs).items())
    summary = f"Of {len(report.runs)} runs: {counts}. results.csv has all their parameters and scores."
    section = Section("Every run", [summary])
    arms = list(report.results.arms.values())
    if arms:
        section.blocks.append(score_table(report, "settings", "Every setting that has a result.", arms, folded=True))
    section.blocks.append(_runs_table(report))
    return section
