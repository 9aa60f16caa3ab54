"""How many labels does pretraining save?"""

from reports.page.figures.scores import Panel, Series, draw_panels
from reports.page.figures.style import CONTROL_STYLES
from reports.page.sections.parts import CONTRAST_HEADER, Picture, Section, cells, listing
from reports.page.tables import Table
from reports.statistics.arms import Arm
from reports.statistics.curves import crossings
from reports.statistics.estimates import Estimate
from reports.statistics.evidence import Contrast, Evidence


def _fraction(arm: Arm) -> float:
    return arm.first.params["label_fraction"]


def _percent(fraction: float) -> str:
    return f"{100 * fraction:.3g} %"


def _sentence(title: str, unit: str, contrasts: list[Contrast]) -> str:
    parts = []
    for verdict in ("better", "worse"):
        if found := [_percent(_fraction(one.first)) for one in contrasts if one.verdict == verdict]:
            parts.append(f"{verdict} than training from scratch with the labels of {listing(found)} of the {unit}")
    if parts:
        clear = f"{title} is {', and '.join(parts)}."
    elif any(one.tested for one in contrasts):
        clear = f"{title} cannot be told from training from scratch at any amount of labels."
    else:
        clear = f"Whether {title} beats training from scratch takes more seeds to say."
    crossed = crossings([_fraction(one.first) for one in contrasts], [one.gap.value for one in contrasts])
    if not crossed:
        side = "ahead" if contrasts[0].gap.value > 0 else "behind"
        return f"{clear} The means do not cross: pretraining is {side} throughout."
    return f"{clear} The means cross near {listing(f'{100 * at:.2g} %' for at in crossed)}" + (
        "." if len(parts) == 2 else ", which may be noise."
    )


def labels(evidence: Evidence) -> Section | None:
    curves = [
        arms
        for method in evidence.facts.methods
        if evidence.facts.plan == "labels" and (arms := evidence.along(method, "label_fraction"))
    ]
    if not curves:
        return None
    section, drawn = Section("How many labels does it take?"), []

    def controlled(arms: list[Arm], control: str) -> list[tuple[Arm, Arm]]:
        keys = [arm.first.controls.get(control, "") for arm in arms]
        return [(arm, evidence.arms[key]) for arm, key in zip(arms, keys, strict=True) if key in evidence.arms]

    contrasts = evidence.contrasts([pair for arms in curves for pair in controlled(arms, "supervised")])
    for arms in curves:
        first = arms[0].first
        unit = "training people" if first.params["label_unit"] == "subject" else "training epochs"
        series = [
            Series(f"{first.params['probe']} probe", list(map(_fraction, arms)), [arm.test.estimate() for arm in arms])
        ]
        for control, label in (
            ("supervised", "from scratch"),
            ("random", "untrained encoder"),
            ("band-power", "band power"),
        ):
            if pairs := controlled(arms, control):
                scores = [
                    other.test.estimate() if control == "supervised" else Estimate(other.test.score())
                    for _, other in pairs
                ]
                series.append(
                    Series(label, [_fraction(arm) for arm, _ in pairs], scores, style=CONTROL_STYLES[control])
                )
        majority = evidence.control_lines(arms[-1], "test")[-1:]
        drawn.append(Panel(f"share of the {unit} labelled", series, True, first.title, controls=majority))
        if own := [one for one in contrasts if one.first.first.method == first.method]:
            section.answers.append(_sentence(first.title, unit, own))
    caption = "Bands are 95 % intervals over people and seeds. For each seed, every curve has the same labels."
    section.blocks.append(Picture("labels", caption, draw_panels(drawn, "test macro-F1")))
    if contrasts:
        header = ["method", "labels", "epochs", "pretrained", "from scratch", *CONTRAST_HEADER]
        rows = [
            [
                *(one.first.first.title, _percent(_fraction(one.first))),
                round(sum(run.labelled_epochs for run in one.first.runs) / len(one.first.runs)),
                *(one.first.test.score(), one.second.test.score(), *cells(one)),
            ]
            for one in contrasts
        ]
        section.blocks.append(Table("labels", "Test macro-F1, paired by person, with Holm's correction.", header, rows))
    return section
