"""Which method is better, and what its paper reported."""

from itertools import combinations
from pathlib import Path

import numpy as np
import yaml

from reports.metrics import accuracy
from reports.page.sections.parts import CONTRAST_HEADER, Section, cells, listing
from reports.page.tables import Table
from reports.statistics.evidence import Evidence


def comparison(evidence: Evidence) -> Section | None:
    ranked = sorted(evidence.choices, key=lambda arm: -arm.test.score())
    if len(ranked) < 2:
        return None
    contrasts = evidence.contrasts(list(combinations(ranked, 2)))
    leader = [one for one in contrasts if one.first is ranked[0]]
    answer = f"{ranked[0].label} has the highest test macro-F1 of {len(ranked)} methods."
    if beaten := [one.second.first.title for one in leader if one.clear]:
        answer += f" It is better than {listing(beaten)}."
    if level := [one.second.first.title for one in leader if one.tested and not one.clear]:
        answer += f" It cannot be told from {'any of the others' if len(level) == len(leader) > 3 else listing(level)}."
    if untested := [one.second.first.title for one in leader if not one.tested]:
        others = "the others" if len(untested) == len(leader) > 3 else listing(untested)
        answer += f" Whether it is really better than {others} takes more seeds to say."
    rows: list[list[object]] = []
    for rank, arm in enumerate(ranked, 1):
        own = {run.training: run for run in evidence.runs if run.method == arm.first.method and run.role != "control"}
        steps, seconds = np.mean([[run.steps, run.train_s] for run in arm.runs], axis=0)
        compute = [round(steps), round(seconds), round(sum(run.train_s for run in own.values()))]
        rows.append([rank, arm.label, arm.test.estimate(), *compute])
    header = ["rank", "method", "test macro-F1", "steps a run", "training s a run", "training s in all"]
    pairs = [[one.first.first.title, one.second.first.title, *cells(one)] for one in contrasts]
    caption = "Every pair, paired by test person, with Holm's correction."
    blocks: list = [
        Table("ranking", "Each method at its best setting on validation, and the compute that it took.", header, rows),
        Table("pairs", caption, ["first", "second", *CONTRAST_HEADER], pairs, folded=len(pairs) > 10),
    ]
    return Section("Which method is better?", [answer], blocks)


def published(evidence: Evidence) -> Section | None:
    """Only for the cohort that the figures were measured on."""
    facts = evidence.facts
    papers = yaml.safe_load((Path(__file__).parents[1] / "published.yaml").read_text(encoding="utf-8"))
    ours = {arm.first.method: arm for arm in evidence.choices}
    blocks: list = []
    for paper in papers if not (facts.simulated or facts.pretext_cohort) else []:
        figures = paper["accuracy"].get(facts.card, {})
        rows: list[list[object]] = [
            [ours[name].label, round(percent / 100, 4), ours[name].test.estimate(accuracy)]
            for name, percent in figures.items()
            if name in ours
        ]
        if rows:
            caption = f"{paper['paper']}. Their protocol: {paper['protocol']}"
            blocks.append(
                Table(f"published-{len(blocks) + 1}", caption, ["method", "published accuracy", "accuracy here"], rows)
            )
    wake = (
        "all wake kept"
        if facts.trim_wake_minutes is None
        else f"{facts.trim_wake_minutes:g} minutes of wake kept around sleep"
    )
    here = (
        f"These are not like for like. Here: {', '.join(facts.channels)} at {facts.rate_hz:g} Hz, {wake}, "
        f"{facts.groups['pretext']} people to pretrain on and {facts.groups['train']} labelled, split by person, "
        "and nothing chosen on the test people."
    )
    return Section("Published figures", [], [here, *blocks]) if blocks else None
