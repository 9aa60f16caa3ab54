"""The result beside its controls."""

from reports.metrics import METRICS
from reports.page.figures.scores import draw_forest
from reports.page.sections.parts import CONTRAST_HEADER, Picture, Section, against, cells
from reports.page.tables import Table
from reports.statistics.arms import Arm
from reports.statistics.choice import best_on_validation, controls_of, leading_arms
from reports.statistics.evidence import Evidence

_CONTROLS = {"random": "the untrained encoder", "band-power": "band power", "supervised": "training from scratch"}


def score_table(name: str, caption: str, arms: list[Arm], folded: bool = False) -> Table:
    header = ["setting", "seeds", "validation macro-F1", "test macro-F1", "accuracy", "balanced accuracy", "κ"]
    rows: list[list[object]] = [
        [
            arm.label,
            arm.seeds,
            arm.validation.score() if arm.validation else None,
            arm.test.estimate(),
            *(arm.test.score(METRICS[metric]) for metric in ("accuracy", "balanced_accuracy", "kappa")),
        ]
        for arm in arms
    ]
    return Table(name, caption, header, rows, folded)


def overview(evidence: Evidence) -> Section:
    section = Section("The result and its controls")
    arms = leading_arms(evidence.runs, evidence.facts.folds)
    shown = evidence.choices
    contrasts = evidence.contrasts([(arm, control) for arm in shown for control in controls_of(arm, evidence.arms)])
    if best := best_on_validation(shown):
        candidates = sum(arm.first.role != "control" for arm in evidence.arms.values())
        chosen = ", the best on validation," if candidates > 1 and best.validation else ""
        sentence = f"{best.label}{chosen} scores {best.test.estimate()} in test macro-F1."
        said = [f" It {against(c, _CONTROLS[c.second.first.method])}." for c in contrasts if c.first is best]
        section.answers.append(sentence + "".join(said))
    elif not any(arm.first.role != "control" for arm in evidence.arms.values()):
        section.answers.append("There is no answer: no setting has finished, apart from any controls.")
    if not arms:
        return section
    section.blocks = [
        Picture(
            "overview",
            "Test macro-F1 with 95 % intervals over people and seeds. Grey squares are controls.",
            draw_forest(
                [(arm.label, arm.test.estimate(), arm.first.role == "control") for arm in arms], "test macro-F1"
            ),
        ),
        score_table("overview", "Means over seeds. All but the validation column are on the test people.", arms),
    ]
    if contrasts:
        rows = [[one.first.label, one.second.label, *cells(one)] for one in contrasts]
        caption = (
            "Differences in test macro-F1, paired by person. Pairing takes out what all settings find hard, so a "
            "difference can be clear where the intervals above overlap. The p-values have Holm's correction."
        )
        section.blocks.append(Table("controls", caption, ["setting", "control", *CONTRAST_HEADER], rows, len(rows) > 8))
    return section
