"""Turns findings into the rows of `findings.csv`."""

import math
from dataclasses import astuple

from reports.page.sentences import describe_finding, describe_needs
from reports.statistics.findings import Finding
from reports.statistics.study_results import StudyResults

COLUMNS = ("kind", "method", "about", "metric", "estimate", "low", "high", "p", "verdict", "needs", "sentence")


def finding_rows(findings: list[Finding], results: StudyResults) -> list[list[object]]:
    """Returns a row under `COLUMNS` for each finding. A row may be read alone, so each says if runs are missing."""
    metadata = results.metadata
    opening = "" if results.is_complete else "The study is incomplete. "
    rows: list[list[object]] = []
    for finding in findings:
        numbers = (*astuple(finding.reported), finding.p_value)
        rows.append(
            [
                "stage" if finding.topic == "stage" else finding.kind,
                finding.method,
                f"{finding.about}, on {finding.other_cohort}" if finding.other_cohort else finding.about,
                finding.metric,
                *(None if math.isnan(number) else number for number in numbers),
                finding.verdict,
                describe_needs(finding) or None,
                opening + describe_finding(finding, metadata),
            ]
        )
    return rows
