"""Would more recordings, a wider network or longer training help?"""

import numpy as np

from reports.page.figures.scores import Panel, Series, draw_panels
from reports.page.figures.style import COLOURS, GREY
from reports.page.sections.parts import Picture, Report, Section
from reports.page.wording import NOUNS, sentence
from reports.statistics.curves import Curve, bands
from reports.statistics.estimates import Estimate
from reports.statistics.findings import Finding
from reports.statistics.scaling import fit_power_law

#: What the embedding gives away, what guessing would, and the axis for both.
_TRAITS = {
    "identity": ("identity_accuracy", "identity_chance", "person recognised, balanced accuracy"),
    "age": ("age_error_years", "age_error_blind_years", "age error, years"),
}


def _trait(forecast: Finding, curve: Curve, name: str, blind: str) -> Panel | None:
    if not all(name in run.embedding for arm in forecast.arms for run in arm.runs):
        return None

    def series(label: str, key: str, style: dict[str, object]) -> Series:
        runs = [np.array([run.embedding[key] for run in arm.runs]) for arm in forecast.arms]
        return Series(label, list(curve.levels), [Estimate(float(own.mean())) for own in runs], runs, style)

    chance = series("by guessing", blind, {"color": GREY, "marker": "", "linestyle": ":"})
    return Panel(
        NOUNS[curve.parameter], [series("mean and runs", name, {}), chance], True, forecast.arms[0].first.title
    )


def _panel(report: Report, forecast: Finding, curve: Curve) -> Panel:
    sizes, points, gain = list(curve.levels), curve.samples("test"), forecast.estimate
    series = [Series("measured", sizes, bands(points), [point.by_seed for point in points], joined=False)]
    law = fit_power_law(sizes, [point.value for point in points])
    if law and not forecast.obstacle:
        along = np.geomspace(sizes[0], sizes[-1], 40).tolist()
        style = {"color": COLOURS[0], "marker": "", "linewidth": 0.8}
        series.append(Series("power law", along, [Estimate(law.at(size)) for size in along], style=style))
    doubled = Estimate(*(points[-1].value + change for change in (gain.value, gain.low, gain.high)))
    if not forecast.obstacle:
        series.append(Series("forecast", [2 * sizes[-1]], [doubled], style={"color": COLOURS[1]}, joined=False))
    controls = report.control_lines(forecast.arms[-1], "test")
    return Panel(NOUNS[curve.parameter], series, True, forecast.arms[0].first.title, controls=controls)


def scale(report: Report) -> Section | None:
    if not (found := [(one, one.curve) for one in report.on("forecast") if one.curve]):
        return None
    budget = "Passes are equal, so a larger set also trains for longer"
    budget = budget if report.facts.equal_passes else "Steps are equal unless they are the axis"
    caption = (
        f"Bars are 95 % intervals for comparing sizes. A seed's sets are nested. {budget}. The forecast's interval "
        "runs from no gain to the slope of the last sizes, and does not rest on the power law."
    )
    section = Section("Would more help?", [sentence(one, report.facts) for one in report.on("size", "forecast")])
    drawn = [_panel(report, *pair) for pair in found]
    section.blocks.append(Picture("scale", caption, draw_panels(drawn, f"test {report.metric}")))
    for figure, (name, blind, axis) in _TRAITS.items():
        if drawn := [panel for pair in found if (panel := _trait(*pair, name, blind))]:
            caption = f"What ten nearest neighbours can tell of a held-out person's {figure} from an epoch."
            section.blocks.append(Picture(figure, caption, draw_panels(drawn, axis)))
    return section
