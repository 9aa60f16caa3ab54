"""The result beside its controls."""

from reports.metrics import TITLES
from reports.page.figures.scores import draw_forest
from reports.page.sections.parts import PAIRED, VERDICT_HEADER, Picture, Report, Section, cells
from reports.page.tables import Table
from reports.statistics.arms import Arm


def score_table(report: Report, name: str, caption: str, arms: list[Arm], folded: bool = False) -> Table:
    others = [metric for metric in TITLES if metric != report.facts.metric]
    header = [
        "setting",
        "seeds",
        f"validation {report.metric}",
        f"test {report.metric}",
        *map(TITLES.__getitem__, others),
    ]
    rows: list[list[object]] = [
        [
            *(arm.label if folded else arm.name, arm.seeds, arm.validation and arm.validation.score()),
            *(report.evidence.score(arm), *(arm.test.under(metric).score() for metric in others)),
        ]
        for arm in arms
    ]
    return Table(name, caption, header, rows, folded)


def overview(report: Report) -> Section | None:
    if not (arms := report.evidence.leading):
        return None
    scores = [(arm.name, report.evidence.score(arm), arm.first.role == "control") for arm in arms]
    caption = f"Test {report.metric} with 95 % intervals over people and seeds. Grey squares are controls."
    if any(arm.first.method == "random-start" for arm in arms):
        caption += (
            " A true start is the network as training begins with it: first weights, and batch norm that has seen the "
            "data. The untrained encoder has the same weights, and has seen nothing."
        )
    section = Section("The result and its controls")
    section.blocks = [
        Picture("overview", caption, draw_forest(scores, f"test {report.metric}")),
        score_table(
            report, "overview", "Means over seeds. All but the validation column are on the test people.", arms
        ),
    ]
    own = [arm for arm in report.evidence.arms.values() if arm.first.role != "control"]
    if report.facts.recipe and report.facts.plan == "grid" and len(own) > len(report.evidence.featured):
        section.blocks.append(score_table(report, "recipe", "The recipe's table: each of its settings.", own))
    if found := report.on("start", "control"):
        rows = [[one.arms[0].name, one.arms[1].label, *cells(one)] for one in found]
        caption = (
            f"Whether training helped, against the true start, and whether it was worth it, against the strongest "
            f"control. {PAIRED} Pairing can make a difference clear where the intervals above overlap."
        )
        section.blocks.append(Table("controls", caption, ["setting", "control", *VERDICT_HEADER], rows, len(rows) > 8))
    return section
