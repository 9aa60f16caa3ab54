"""What a reader must know before believing the answer, and the record of every run."""

from collections import Counter

import numpy as np

from reports.metrics import STAGES
from reports.page.sections.overview import score_table
from reports.page.sections.parts import Section, listing
from reports.page.tables import Table
from reports.runs import spell
from reports.statistics.evidence import Evidence

FEW_PEOPLE = 5


def _people(evidence: Evidence) -> list[str]:
    said: list[str] = []
    arm = next(iter(evidence.arms.values()), None)
    for group in ("validation", "test") if arm else ():
        if (counts := getattr(arm, group)) is None:
            continue
        by_person = counts.matrices[0].sum(-1)
        if absent := [stage for stage, total in zip(STAGES, by_person.sum(0), strict=True) if not total]:
            consequence = "; choices made on it ignore them" if group == "validation" else ""
            said.append(f"The {group} people have no {listing(absent)}, so macro-F1 there is of the rest{consequence}.")
        if group == "test" and len(counts.people) == 1:
            said.append(
                "There is one test person. Intervals cover seeds only, and every verdict holds for that person alone."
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


def cautions(evidence: Evidence) -> list[str]:
    facts, runs = evidence.facts, evidence.runs
    statuses, said = Counter(run.status for run in runs), []
    if (ended := sum(run.ended for run in runs)) < facts.expected_runs:
        said.append(f"The study is not finished: {ended} of about {facts.expected_runs} runs have ended.")
    if statuses["failed"]:
        reasons = Counter(run.message.partition(" by step")[0] for run in runs if run.status == "failed")
        said.append(
            f"{statuses['failed']} runs failed ({'; '.join(reason for reason, _ in reasons.most_common(3))}). "
            "They enter no comparison, which flatters a setting that fails on some seeds."
        )
    if narrow := sum("nearly collapsed" in run.message for run in runs):
        said.append(f"In {narrow} runs the embedding nearly collapsed, to one direction.")
    if facts.seeds == 1:
        said.append("There is one seed. Intervals leave out seed noise, and no difference can be told from it.")
    said += _people(evidence)
    controls = [arm for arm in evidence.arms.values() if arm.first.role == "control"]
    if weak := {arm.first.title: None for arm in controls if arm.test.score() <= arm.majority().test.score()}:
        said.append(
            f"In some settings a control does no better than the majority class ({listing(weak)}), "
            "so beating it there shows little. It may need more steps or labels."
        )
    if facts.folds > 1:
        said.append(
            f"Scores pool {facts.folds} folds. People who validate one fold are tested in another, so a setting "
            "chosen from many is slightly flattered."
        )
    departures: dict[str, list[str]] = {}
    for method, base in facts.base.items():
        if changed := [f"{name}={spell(value)}" for name, value in base.items() if value != facts.paper[method][name]]:
            departures.setdefault(", ".join(changed), []).append(evidence.title(method))
    said += [
        f"Unlike the defaults, which follow the paper, the base setting of {listing(titles)} has {changed}."
        for changed, titles in departures.items()
    ]
    if len({run.code_version for run in runs if run.ended}) > 1:
        said.append("The runs were made by more than one version of the code; MLflow has each one's.")
    return said + facts.notes


def record(evidence: Evidence) -> Section | None:
    if not evidence.runs:
        return None
    counts = listing(f"{count} {status}" for status, count in Counter(run.status for run in evidence.runs).items())
    section = Section(
        "Every run",
        blocks=[f"Of {len(evidence.runs)} runs: {counts}. results.csv has all their parameters and scores."],
    )
    if evidence.arms:
        section.blocks.append(
            score_table("settings", "Every setting that finished.", list(evidence.arms.values()), True)
        )
    rows: list[list[object]] = [
        [
            *(run.label, run.role, run.seed, run.fold, run.status, run.steps, run.validation_f1),
            *(run.test.metrics()["macro_f1"] if run.test else None, run.message),
        ]
        for run in evidence.runs
    ]
    header = ["setting", "role", "seed", "fold", "status", "steps", "validation macro-F1", "test macro-F1", "remark"]
    section.blocks.append(Table("runs", "Every run, pruned and failed ones too.", header, rows, folded=len(rows) > 12))
    return section
