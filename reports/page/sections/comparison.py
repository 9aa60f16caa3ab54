"""Builds the section on which method is better."""

from collections import Counter

import numpy as np

from reports.page.sections.base import VERDICT_HEADER, Report, Section, paired_caption, verdict_cells
from reports.page.tables import Table


def _ranking_table(report: Report, show_failures: bool) -> Table:
    """Returns the methods by falling test score, with the steps and the time that each trained for."""
    total_s: Counter[str] = Counter()
    trained = sorted((run for run in report.runs if run.role != "control"), key=lambda run: run.budget)
    for run in {run.trajectory_key or run.network_key: run for run in trained}.values():
        total_s[run.method] += round(run.train_s)
    rows: list[list[object]] = []
    for rank, arm in enumerate(sorted(report.results.representative_arms, key=lambda arm: -arm.test.score()), 1):
        steps, seconds = np.mean([[run.steps, run.train_s] for run in arm.runs], axis=0)
        score = report.results.test_estimate(arm)
        rows.append([rank, arm.short_label, score, round(steps), round(seconds), total_s[arm.first_run.method]])
        if show_failures:
            rows[-1].append(f"{arm.failure_count} of {len(arm.runs)}")
    header = ["rank", "method", f"test {report.metric}", "steps a run", "seconds a run", "seconds in all"]
    if show_failures:
        header.append("failed runs")
    caption = (
        "The methods by test score, with the training that each took. A rank can be chance: see the verdicts below."
    )
    return Table("ranking", caption, header, rows)


def comparison_section(report: Report) -> Section | None:
    """Returns a ranking of the methods and a table of every pair, or None if there is only one method."""
    findings = report.findings_about("methods")
    if not findings:
        return None
    ranking = _ranking_table(report, show_failures=any(finding.failure_count for finding in findings))
    rows = [[*(arm.first_run.title for arm in finding.arms), *verdict_cells(finding)] for finding in findings]
    caption = f"The first method minus the second. {paired_caption(findings)}"
    pairs = Table("pairs", caption, ["first", "second", *VERDICT_HEADER], rows, folded=len(rows) > 10)
    return Section("The methods, pair by pair", [ranking, pairs])
