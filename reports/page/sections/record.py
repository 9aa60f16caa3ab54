"""What a reader must know before believing the answer, and the record of every run."""

from collections import Counter

import numpy as np

from reports.metrics import STAGES
from reports.page.sections.overview import score_table
from reports.page.sections.parts import Report, Section
from reports.page.tables import Table
from reports.page.wording import COLUMNS, count, listing, question
from reports.page.wording import rows as finding_rows
from reports.runs import spell

FEW_PEOPLE = 5


def _people(report: Report) -> list[str]:
    said: list[str] = []
    arm = next(iter(report.evidence.arms.values()), None)
    for group in ("validation", "test") if arm else ():
        if (counts := getattr(arm, group)) is None:
            continue
        by_person = counts.matrices[0].sum(-1)
        if absent := [stage for stage, total in zip(STAGES, by_person.sum(0), strict=True) if not total]:
            consequence = "; choices made on it ignore them" if group == "validation" else ""
            said.append(f"The {group} people have no {listing(absent)}, so scores there are of the rest{consequence}.")
        if group == "test" and len(counts.people) == 1:
            said.append(
                "There is one test person. That says nothing of new people, so there are no intervals or verdicts."
            )
        elif group == "test":
            if lone := [
                stage for stage, people in zip(STAGES, np.count_nonzero(by_person, 0), strict=True) if people == 1
            ]:
                said.append(
                    f"Only one test person has {listing(lone)}, so the score leans on them and its interval is wide."
                )
            elif len(counts.people) < FEW_PEOPLE:
                said.append(f"With {len(counts.people)} test people, only large differences can be shown.")
    return said


def cautions(report: Report) -> list[str]:
    facts, runs = report.facts, report.runs
    said = []
    reasons = Counter(run.message.partition(" by step")[0] for run in runs if run.failed_by_setting)
    if reasons:
        commonest = "; ".join(reason for reason, _ in reasons.most_common(3))
        said.append(
            f"{count(reasons.total(), 'run')} failed ({commonest}). Each counts against its setting: it scores as "
            "the majority class, which always answers the commonest stage."
        )
    if narrow := sum("nearly collapsed" in run.message for run in runs):
        said.append(f"In {narrow} runs the embedding nearly collapsed, to one direction.")
    if facts.seeds == 1:
        said.append("There is one seed. Seed noise is unknown, so what depends on it has no interval and no verdict.")
    said += _people(report)
    controls = [arm for arm in report.evidence.arms.values() if arm.first.role == "control" and arm.finished]
    if weak := {arm.first.title: None for arm in controls if arm.test.score() <= arm.majority().test.score()}:
        said.append(
            f"In some settings a control does no better than the majority class ({listing(weak)}), "
            "so beating it there shows little. It may need more steps or labels."
        )
    if facts.looks > 1:
        said.append(f"Seeds were added while questions stayed open, so verdicts allow for {facts.looks} looks.")
    if facts.folds > 1:
        said.append(
            f"Scores pool {facts.folds} folds. Each chooses on its own validation people, and intervals "
            "take folds as their units."
        )
    departures: dict[str, list[str]] = {}
    for method in facts.base:
        if changed := [f"{name}={spell(value)}" for name, value in facts.departures(method).items()]:
            departures.setdefault(", ".join(changed), []).append(report.evidence.title(method))
    said += [
        f"Unlike the paper's, the base setting of {listing(titles)} has {changed}."
        for changed, titles in departures.items()
    ]
    if len({run.code_version for run in runs if run.ended}) > 1:
        said.append("The runs were made by more than one version of the code; MLflow has each one's.")
    if facts.accepted_edits:
        said.append(
            f"Runs from before and after an edit of {listing(facts.accepted_edits)} are pooled (--accept-edit)."
        )
    return said + facts.notes


def every_finding(report: Report) -> Section | None:
    found = (dict(zip(COLUMNS, row, strict=True)) for row in finding_rows(report.findings, report.evidence))
    rows = [[row["sentence"], row["verdict"], row["needs"] or ""] for row in found]
    caption = "All that this study says, as in findings.csv"
    table = Table("findings", caption, ["finding", "verdict", "needs"], rows, folded=True)
    steps = [(one, report.adviser.step(one)) for one in report.findings]
    rows_open: list[list[object]] = [
        [question(one, report.facts), step.words, step.command] for one, step in steps if step
    ]
    commands = Table(
        "open-questions", "What would settle each open question", ["question", "needs", "command"], rows_open, True
    )
    return Section("Every finding", [table, commands] if rows_open else [table]) if rows else None


def record(report: Report) -> Section | None:
    if not report.runs:
        return None
    metric = report.facts.metric
    counts = listing(f"{number} {status}" for status, number in Counter(run.status for run in report.runs).items())
    section = Section(
        "Every run",
        blocks=[f"Of {len(report.runs)} runs: {counts}. results.csv has all their parameters and scores."],
    )
    if report.evidence.arms:
        section.blocks.append(
            score_table(
                report, "settings", "Every setting that has a result.", list(report.evidence.arms.values()), True
            )
        )
    rows: list[list[object]] = [
        [
            *(
                run.label,
                run.role,
                run.seed,
                run.fold,
                run.status,
                run.steps,
                run.validation and run.validation_score(metric),
            ),
            *(run.test.metrics()[metric] if run.test else None, run.message),
        ]
        for run in report.runs
    ]
    header = [
        "setting",
        "role",
        "seed",
        "fold",
        "status",
        "steps",
        f"validation {report.metric}",
        f"test {report.metric}",
        "remark",
    ]
    section.blocks.append(Table("runs", "Every run, pruned and failed ones too.", header, rows, folded=len(rows) > 12))
    return section
