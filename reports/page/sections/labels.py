"""How many labels does pretraining save?"""

import numpy as np

from reports.metrics import TITLES
from reports.page.figures.scores import Panel, Series, draw_panels
from reports.page.figures.style import CONTROL_STYLES
from reports.page.sections.parts import VERDICT_HEADER, Picture, Report, Section, cells, paired_caption
from reports.page.tables import Table
from reports.page.wording import CONTROLS, amount, labelled_people, listing
from reports.statistics.arms import Arm
from reports.statistics.curves import crossings, label_amounts
from reports.statistics.estimates import Estimate


def amounts(report: Report, arms: list[Arm]) -> tuple[list[float], str]:
    """Where each arm lies on the axis of labels, and that axis's name."""
    if arms[0].first.params["label_unit"] == "subject":
        return [labelled_people(arm, report.facts) for arm in arms], "labelled people"
    return [100 * arm.first.params["label_fraction"] for arm in arms], "% of the training epochs labelled"


def _panel(report: Report, arms: list[Arm]) -> Panel:
    evidence, (places, axis) = report.evidence, amounts(report, arms)
    series = [Series(f"the method, {arms[0].first.params['probe']} probe", places, list(map(evidence.score, arms)))]
    for control, label in CONTROLS.items():
        own = {
            at: other for at, arm in zip(places, arms, strict=True) if (other := evidence.controls_of(arm).get(control))
        }
        if own and all(other.first.method == control for other in own.values()):
            scores = [
                evidence.score(arm) if control == "supervised" else Estimate(arm.test.score()) for arm in own.values()
            ]
            series.append(Series(label, list(own), scores, style=CONTROL_STYLES[control]))
    return Panel(axis, series, True, arms[0].first.title, controls=report.control_lines(arms[-1], "test")[-1:])


def _together(report: Report, curves: list[list[Arm]]) -> list[Picture]:
    """All methods in one panel, in accuracy and macro-F1; and how well the same neighbours tell the person."""
    untrained = [other for arm in curves[0] if (other := report.evidence.controls_of(arm).get("random"))]
    named: list[tuple[str, list[Arm], dict[str, object]]] = [
        (f"{arms[0].first.title}, {arms[0].first.params['probe']} probe", arms, {}) for arms in curves
    ]
    named += [(untrained[0].first.title, untrained, CONTROL_STYLES["random"])] if untrained else []
    axis, drawn = amounts(report, curves[0])[1], []
    for metric in dict.fromkeys([report.facts.metric, "macro_f1"]):
        series = [
            Series(name, amounts(report, arms)[0], [arm.test.under(metric).estimate() for arm in arms], style=style)
            for name, arms, style in named
        ]
        drawn.append(Panel(axis, series, True, TITLES[metric]))
    caption = "The methods side by side, with 95 % intervals over people and seeds."
    if all("identity_at_share" in run.embedding for _, arms, _ in named for arm in arms for run in arm.runs):
        series = []
        for name, arms, style in named:
            runs = [np.array([run.embedding["identity_at_share"] for run in arm.runs]) for arm in arms]
            series.append(Series(name, amounts(report, arms)[0], [Estimate(own.mean()) for own in runs], runs, style))
        chance = ("majority", "by chance", curves[0][0].first.embedding["identity_chance"])
        drawn.append(Panel("% of the known epochs", series, True, "person, balanced accuracy", controls=[chance]))
        caption += " The last panel tells the held-out people apart, from that share of other epochs of theirs."
    elif len(curves) == 1:
        return []
    return [Picture("labels-methods", caption, draw_panels(drawn, "on held-out people"))]


def _labelled_epochs(arms: list[Arm]) -> int | None:
    """Returns the mean number of labelled epochs. The arms have the same labels, but a failed run counted none."""
    finished = arms[0].finished or arms[1].finished
    return round(np.mean([run.labelled_epochs for run in finished])) if finished else None


def labels(report: Report) -> Section | None:
    methods = report.facts.methods if report.facts.plan == "labels" else []
    if not (curves := [arms for method in methods if (arms := label_amounts(report.evidence, method))]):
        return None
    caption = "Bands are 95 % intervals over people and seeds. For each seed, every curve has the same labels."
    figure = draw_panels([_panel(report, arms) for arms in curves], f"test {report.metric}")
    section, found = (
        Section("How many labels does it take?", [*_together(report, curves), Picture("labels", caption, figure)]),
        report.on("scratch"),
    )
    for method in dict.fromkeys(one.method for one in found):
        own = [one for one in found if one.method == method]
        places, axis = amounts(report, [one.arms[0] for one in own])
        crossed = crossings(places, [one.estimate.value for one in own])
        if crossed and not any(one.obstacle for one in own):
            title, where = report.evidence.title(method), listing(f"{at:.2g}" for at in crossed)
            section.blocks.append(f"The means of {title} and of training from scratch cross near {where} {axis}.")
    if found:
        header = ["method", "labels", "epochs", "pretrained", "from scratch", *VERDICT_HEADER]
        rows = [
            [
                *(one.arms[0].first.title, amount(one.arms[0], report.facts)),
                _labelled_epochs(one.arms),
                *(*(arm.test.score() for arm in one.arms), *cells(one)),
            ]
            for one in found
        ]
        section.blocks.append(Table("labels", f"Test {report.metric}. {paired_caption(found)}", header, rows))
    return section
