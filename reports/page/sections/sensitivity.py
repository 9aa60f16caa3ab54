"""Which parameters matter, and over what range. Judged on validation, because a range is a choice."""

import math

from reports.page.figures.scores import Panel, Series, draw_panels
from reports.page.sections.parts import Picture, Section, listing
from reports.page.tables import Table
from reports.runs import spell
from reports.statistics.curves import Curve, parameter_curves
from reports.statistics.effects import Effect, measure_effects
from reports.statistics.estimates import mean_estimate
from reports.statistics.evidence import Evidence


def _span(curve: Curve, chosen: tuple[bool, ...] = ()) -> str:
    values = list(curve.levels)
    places = [index for index in range(len(values)) if not chosen or chosen[index]]
    numeric = all(isinstance(value, int | float) for value in values)
    if numeric and len(places) > 2 and places[-1] - places[0] == len(places) - 1:
        return f"{spell(values[places[0]])} to {spell(values[places[-1]])}"
    return listing(spell(values[index]) for index in places)


def _sentences(evidence: Evidence, judged: list[tuple[Curve, Effect]]) -> list[str]:
    sentences = []
    for method in dict.fromkeys(curve.method for curve, _ in judged):
        own = [(curve, effect) for curve, effect in judged if curve.method == method]
        lead = f"For {evidence.title(method)}, "
        for curve, effect in sorted((pair for pair in own if pair[1].matters), key=lambda pair: -pair[1].size):
            best = "is best" if sum(effect.as_good) == 1 else "cannot be told from the best"
            sentences.append(
                f"{lead}{curve.parameter} matters: it moves validation macro-F1 by {effect.size:.3f}, against seed "
                f"noise of {effect.noise:.3f}. Of the values tried, {_span(curve, effect.as_good)} {best}."
            )
        if quiet := [
            f"{curve.parameter} ({_span(curve)})" for curve, effect in own if effect.p >= 0 and not effect.matters
        ]:
            sentences.append(f"{lead}the effect of {listing(quiet)} cannot be told from seed noise.")
        if unknown := [curve.parameter for curve, effect in own if math.isnan(effect.p)]:
            sentences.append(
                f"{lead}nothing can be said of {listing(unknown)}: there is no spread over seeds to compare with."
            )
    return sentences


def _picture(evidence: Evidence, curves: list[Curve], group: str) -> Picture:
    drawn = []
    for curve in curves:
        scores, facts = curve.scores(group), evidence.facts
        series = Series("mean and seeds", list(curve.levels), [mean_estimate(level) for level in scores], scores)
        reference = evidence.base(curve.method) or next(iter(curve.levels.values()))[0]
        drawn.append(
            Panel(
                curve.parameter,
                [series],
                log=facts.axes[curve.method][curve.parameter],
                title=evidence.title(curve.method) if len(facts.methods) > 1 else "",
                paper=facts.paper[curve.method][curve.parameter],
                controls=evidence.control_lines(reference, group),
            )
        )
    others = (
        "averaged over the other varied parameters" if evidence.facts.plan == "grid" else "the others at their base"
    )
    caption = f"{group.capitalize()} macro-F1 against each parameter, {others}. Bands are 95 % intervals over seeds."
    return Picture(f"sensitivity-{group}", caption, draw_panels(drawn, f"{group} macro-F1"))


def sensitivity(evidence: Evidence) -> Section | None:
    curves = parameter_curves(evidence)
    if evidence.facts.plan not in ("sensitivity", "grid") or not curves:
        return None
    section = Section("Which settings matter")
    if evidence.facts.groups["validation"]:
        judged = list(zip(curves, measure_effects([curve.scores("validation") for curve in curves]), strict=True))
        section.answers = _sentences(evidence, judged)
        header = ["method", "parameter", "tried", "effect", "seed noise", "corrected p", "as good as the best"]
        rows: list[list[object]] = [
            [
                evidence.title(c.method),
                c.parameter,
                _span(c),
                e.size,
                e.noise,
                e.p,
                _span(c, e.as_good) if e.as_good else None,
            ]
            for c, e in judged
        ]
        caption = (
            "On validation. The effect is the range of the means, and seed noise the standard deviation between seeds. "
            "The p-values are an analysis of variance's with Holm's correction; the last column is by Tukey's test."
        )
        section.blocks = [_picture(evidence, curves, "validation"), Table("effects", caption, header, rows)]
    else:
        section.answers = ["The split has no validation people, so no setting is called the best."]
    section.blocks.append(_picture(evidence, curves, "test"))
    return section
