"""Which method is better?"""

from collections import Counter

import numpy as np

from reports.page.sections.parts import VERDICT_HEADER, Report, Section, cells, paired_caption
from reports.page.tables import Table


def comparison(report: Report) -> Section | None:
    if not (found := report.on("methods")):
        return None
    spent: Counter[str] = Counter()
    for run in {run.training: run for run in report.runs if run.role != "control"}.values():
        spent[run.method] += round(run.train_s)
    rows: list[list[object]] = []
    ranked = sorted(report.evidence.featured, key=lambda arm: -arm.test.score())
    for rank, arm in enumerate(ranked, 1):
        steps, seconds = np.mean([[run.steps, run.train_s] for run in arm.runs], axis=0)
        rows.append([rank, arm.name, report.evidence.score(arm), round(steps), round(seconds), spent[arm.first.method]])
    header = ["rank", "method", f"test {report.metric}", "steps a run", "seconds a run", "seconds in all"]
    if any(one.failures for one in found):
        header.append("failed runs")
        for row, arm in zip(rows, ranked, strict=True):
            row.append(f"{arm.failures} of {len(arm.runs)}")
    pairs = [[*(arm.first.title for arm in one.arms), *cells(one)] for one in found]
    ranking = Table(
        "ranking", "Each method, and the training that it took. Only a verdict below shows an order.", header, rows
    )
    every = Table(
        "pairs", f"Every pair. {paired_caption(found)}", ["first", "second", *VERDICT_HEADER], pairs, len(pairs) > 10
    )
    return Section("Which method is better?", [ranking, every])
