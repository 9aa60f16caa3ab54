"""What each augmentation or loss term contributes."""

from reports.page.figures.scores import draw_forest
from reports.page.sections.parts import VERDICT_HEADER, Picture, Report, Section, cells, paired_caption
from reports.page.tables import Table
from reports.page.wording import ablated


def ablation(report: Report) -> Section | None:
    if not (found := sorted(report.on("ablation"), key=lambda one: one.estimate.value)):
        return None
    figure = draw_forest(
        [(ablated(one.arms[0], report.facts), one.estimate, False) for one in found],
        f"change in test {report.metric}",
        zero=True,
    )
    rows = [[ablated(one.arms[0], report.facts), one.arms[0].test.score(), *cells(one)] for one in found]
    table = Table(
        "ablation",
        f"Against the full method. {paired_caption(found)}",
        ["setting", f"test {report.metric}", *VERDICT_HEADER],
        rows,
    )
    return Section(
        "Ablations", [Picture("ablation", "Each ablation minus the full method, with 95 % intervals.", figure), table]
    )
