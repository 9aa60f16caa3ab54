"""Our figures beside the papers'."""

from itertools import groupby

from reports.metrics import TITLES
from reports.page.sections.parts import Report, Section
from reports.page.tables import Exact, Table
from reports.statistics.published import matches


def published(report: Report) -> Section | None:
    facts, trim = report.facts, report.facts.trim_wake_minutes
    wake = "all wake kept" if trim is None else f"{trim:g} minutes of wake kept around sleep"
    section = Section("Published figures")
    section.blocks.append(
        f"These are not like for like. Here: {', '.join(facts.channels)} at {facts.rate_hz:g} Hz, {wake}, "
        f"{facts.groups['pretext']} people to pretrain on and {facts.groups['train']} labelled, split by person, "
        "and nothing chosen on the test people."
    )
    for (paper, protocol), found in groupby(matches(report.evidence), lambda match: (match.paper, match.protocol)):
        rows: list[list[object]] = [
            [one.arm.label, TITLES[one.metric], Exact(one.published), one.arm.test.under(one.metric).estimate()]
            for one in found
        ]
        caption, header = f"{paper}. Their protocol: {protocol}", ["setting", "metric", "published", "here"]
        section.blocks.append(Table(f"published-{len(section.blocks)}", caption, header, rows))
    return section if section.blocks[1:] else None
