"""Which method is better?"""

from collections import Counter

import numpy as np

from reports.page.sections.parts import PAIRED, VERDICT_HEADER, Report, Section, cells
from reports.page.tables import Table


def comparison(report: Report) -> Section | None:
    if not (found := report.on("methods")):
        return None
    spent: Counter[str] = Counter()
    for run in {run.training: run for run in report.runs if run.role != "control"}.values():
        spent[run.method] += round(run.train_s)
    rows: list[list[object]] = []
    for rank, arm in enumerate(sorted(report.evidence.featured, key=lambda arm: -arm.test.score()), 1):
        steps, seconds = np.mean([[run.steps, run.train_s] for run in arm.runs], axis=0)
        rows.append([rank, arm.name, report.evidence.score(arm), round(steps), round(seconds), spent[arm.first.method]])
    header = ["rank", "method", f"test {report.metric}", "steps a run", "seconds a run", "seconds in all"]
    pairs = [[*(arm.first.title for arm in one.arms), *cells(one)] for one in found]
    ranking = Table(
        "ranking", "Each method, and the training that it took. Only a verdict below shows an order.", header, rows
    )
    every = Table("pairs", f"Every pair. {PAIRED}", ["first", "second", *VERDICT_HEADER], pairs, len(pairs) > 10)
    return Section("Which method is better?", [ranking, every])
