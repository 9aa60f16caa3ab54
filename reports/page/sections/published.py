"""Builds the section that shows this study's scores beside the papers'."""

from itertools import groupby

from reports.metrics import METRIC_TITLES
from reports.page.phrases import describe_wake
from reports.page.sections.base import Report, Section
from reports.page.tables import Table, ThreeDecimals
from reports.statistics.published import published_scores


def published_section(report: Report) -> Section | None:
    """Returns a table for each paper that has scores for this study's cohort and settings, or None if none has."""
    metadata = report.metadata
    if not metadata.has_stages:
        return None
    tables: list[Table] = []
    by_paper = groupby(published_scores(report.results), lambda score: (score.paper, score.protocol))
    for (paper, protocol), scores in by_paper:
        rows: list[list[object]] = []
        for score in scores:
            ours = score.arm.confusion("test").with_metric(score.metric).estimate()
            rows.append([score.arm.label, METRIC_TITLES[score.metric], ThreeDecimals(score.value), ours])
        header = ["setting", "metric", "published", "here"]
        tables.append(Table(f"published-{len(tables) + 1}", f"{paper}. Their protocol: {protocol}", header, rows))
    if not tables:
        return None
    introduction = (
        f"These are not like for like. Here: {', '.join(metadata.channels)} at {metadata.rate_hz:g} Hz, "
        f"{describe_wake(metadata)}, {metadata.group_sizes['pretext']} people to pretrain on and "
        f"{metadata.group_sizes['train']} labelled, split by person, and nothing chosen on the test people."
    )
    return Section("Published figures", [introduction, *tables])
