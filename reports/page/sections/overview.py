"""The result beside its controls."""

from reports.metrics import TITLES
from reports.page.figures.scores import draw_forest
from reports.page.sections.parts import VERDICT_HEADER, Picture, Report, Section, cells, paired_caption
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
    if any(arm.failures for arm in arms):
        caption += " A failed run scores as the majority class."
        header.insert(2, "failed runs")
        for row, arm in zip(rows, arms, strict=True):
            row.insert(2, arm.failures)
    return Table(name, caption, header, rows, folded)


def _probes_table(report: Report, arms: list[Arm]) -> Table | None:
    """Returns each arm's score under both scalings, and together with the hand features."""
    arms = [arm for arm in arms if arm.first.method != "majority"]
    if not any(run.test_other_scaling or run.test_with_hand_features for arm in arms for run in arm.runs):
        return None
    rows: list[list[object]] = []
    for arm in arms:
        variants = arm.under_scaling(by_night=False), arm.under_scaling(by_night=True), arm.with_hand_features()
        rows.append([arm.name, *(variant.test.score() if variant else None for variant in variants)])
    caption = (
        f"Test {report.metric} of the same embeddings under other probes. Scaling within the night standardises each "
        "feature over a recording, without labels. The verdicts and the last column use each setting's own "
        "probe_scaling. To choose between the two scalings, do so on validation, with --vary probe_scaling=none,night. "
        "With few labels, any further features can lower a probe's score, as it then overfits."
    )
    return Table("probes", caption, ["setting", "not scaled", "scaled within the night", "with hand features"], rows)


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
    probes = _probes_table(report, arms)
    if probes:
        section.blocks.append(probes)
    found = report.on("start", "control", "addition")
    if found:
        rows = []
        for one in found:
            name = f"{one.arms[0].name} with hand features" if one.topic == "addition" else one.arms[0].name
            rows.append([name, one.arms[1].label, *cells(one)])
        caption = (
            "Whether training helped, against the true start; whether it was worth it, against the strongest control; "
            f"and what the embedding adds to the hand features. {paired_caption(found)} "
            "Pairing can make a difference clear where the intervals above overlap."
        )
        section.blocks.append(Table("controls", caption, ["setting", "control", *VERDICT_HEADER], rows, len(rows) > 9))
    return section
