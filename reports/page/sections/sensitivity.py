"""Which parameters matter, and over what range."""

from reports.page.figures.scores import Panel, Series, draw_panels
from reports.page.sections.parts import VERDICT_HEADER, Picture, Report, Section, cells
from reports.page.tables import Table
from reports.page.wording import span
from reports.statistics.curves import Curve, bands


def _picture(report: Report, curves: list[Curve], group: str) -> Picture:
    drawn, facts, evidence = [], report.facts, report.evidence
    for curve in curves:
        levels = curve.samples(group)
        series = Series("mean and seeds", list(curve.levels), bands(levels), [level.by_seed for level in levels])
        reference = evidence.base(curve.method) or next(iter(curve.levels.values()))[0]
        drawn.append(
            Panel(
                curve.parameter,
                [series],
                log=facts.axes[curve.method][curve.parameter],
                title=evidence.title(curve.method) if len(facts.methods) > 1 else "",
                paper=facts.paper[curve.method][curve.parameter],
                controls=report.control_lines(reference, group),
            )
        )
    others = "averaged over the other varied parameters" if facts.plan == "grid" else "the others at their base"
    caption = (
        f"{group.capitalize()} {report.metric} against each parameter, {others}. Bands are 95 % intervals for "
        "comparing levels: they pool the noise of all levels, and leave out what a seed or a person adds to all alike."
    )
    return Picture(f"sensitivity-{group}", caption, draw_panels(drawn, f"{group} {report.metric}"))


def sensitivity(report: Report) -> Section | None:
    if not (found := [(one, one.curve, one.effect) for one in report.on("effect") if one.curve and one.effect]):
        return None
    group, curves = found[0][0].group, [curve for _, curve, _ in found]
    header = ["method", "parameter", "tried", "effect", *VERDICT_HEADER[1:], "not beaten"]
    rows = [
        [
            *(report.evidence.title(one.method), one.about, span(curve), *cells(one)),
            span(curve, effect.as_good) if one.verdict == "yes" else None,
        ]
        for one, curve, effect in found
    ]
    caption = (
        f"On the {group} people. The effect is the range of the levels' means. Every pair of levels is tested, paired "
        "by seed and person, and each p is corrected for all the study's questions."
    )
    if any(one.failures for one, _, _ in found):
        caption += " Failed runs are included, and score as the majority class."
    section = Section(
        "Which settings matter", [_picture(report, curves, group), Table("effects", caption, header, rows)]
    )
    if group != "test":
        section.blocks.append(_picture(report, curves, "test"))
    return section
