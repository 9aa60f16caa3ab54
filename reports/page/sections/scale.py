"""Builds the section on whether more recordings, a wider network or longer training would help."""

from typing import NamedTuple

import numpy as np

from reports.page.figures.scores import Panel, Series, draw_panels
from reports.page.figures.style import COLOURS, GREY
from reports.page.phrases import SIZE_NAMES
from reports.page.sections.base import CaptionedFigure, Report, Section
from reports.page.sentences import describe_finding
from reports.statistics.effects import ParameterCurve, within_subject_intervals
from reports.statistics.estimates import Estimate
from reports.statistics.findings import Finding
from reports.statistics.forecast import fit_power_law


class _Diagnostic(NamedTuple):
    """Something that an embedding reveals about a person: its key, that of its value by guessing, and its name."""

    key: str
    guessing_key: str
    y_label: str


_DIAGNOSTICS = {
    "identity": _Diagnostic("identity_accuracy", "identity_chance", "person recognised, balanced accuracy"),
    "age": _Diagnostic("age_error_years", "age_error_blind_years", "age error, years"),
}


def _diagnostic_panel(forecast: Finding, curve: ParameterCurve, diagnostic: _Diagnostic) -> Panel | None:
    """Returns a plot of an embedding diagnostic against the size, or None if some run lacks that diagnostic."""
    if not all(diagnostic.key in run.diagnostics for arm in forecast.arms for run in arm.runs):
        return None

    def make_series(label: str, key: str, style: dict[str, object]) -> Series:
        by_run = [np.array([run.diagnostics[key] for run in arm.runs]) for arm in forecast.arms]
        return Series(label, list(curve.levels), [Estimate(float(values.mean())) for values in by_run], by_run, style)

    series = [
        make_series("mean and runs", diagnostic.key, {}),
        make_series("by guessing", diagnostic.guessing_key, {"color": GREY, "marker": "", "linestyle": ":"}),
    ]
    return Panel(SIZE_NAMES[curve.parameter], series, log=True, title=forecast.arms[0].first_run.title)


def _score_panel(report: Report, forecast: Finding, curve: ParameterCurve) -> Panel:
    """Returns a plot of the test score against the size, with a power law and the forecast for twice the size."""
    sizes = list(curve.levels)
    scores = curve.mean_scores("test")
    by_seed = [score.by_seed for score in scores]
    series = [Series("measured", sizes, within_subject_intervals(scores), by_seed, as_line=False)]
    if not forecast.obstacle:
        law = fit_power_law(sizes, [score.value for score in scores])
        if law:
            grid = np.geomspace(sizes[0], sizes[-1], 40).tolist()
            style = {"color": COLOURS[0], "marker": "", "linewidth": 0.8}
            series.append(Series("power law", grid, [Estimate(law.at(size)) for size in grid], style=style))
        gain = forecast.estimate
        doubled = Estimate(*(scores[-1].value + change for change in (gain.value, gain.low, gain.high)))
        series.append(Series("forecast", [2 * sizes[-1]], [doubled], style={"color": COLOURS[1]}, as_line=False))
    controls = report.control_lines(forecast.arms[-1], "test")
    title = forecast.arms[0].first_run.title
    return Panel(SIZE_NAMES[curve.parameter], series, log=True, title=title, controls=controls)


def scale_section(report: Report) -> Section | None:
    """Returns the findings and plots of a scale study, or None if it has no results."""
    forecasts = [(finding, finding.curve) for finding in report.findings_about("forecast") if finding.curve]
    if not forecasts:
        return None
    section = Section("More about each size")
    if len(forecasts) > 1:  # otherwise the page opens with these sentences
        section.blocks += [describe_finding(one, report.metadata) for one in report.findings_about("size", "forecast")]
    budget = "All runs trained equally long"
    if any(curve.parameter == "steps" for _, curve in forecasts):
        budget = "Runs differ in length only where the steps are varied"
    if report.metadata.equal_passes:
        budget = "Every run made as many passes over its own data, so those with more data also trained for longer"
    caption = (
        "If the blue points still rise at the right, more would help. Bars are 95 % intervals for comparing sizes, "
        f"and small dots are seeds. Each larger set of data includes the smaller ones. {budget}. The orange point is "
        "the forecast for twice the largest size; its bar runs from no gain to the steepest rise that the points allow."
    )
    panels = [_score_panel(report, forecast, curve) for forecast, curve in forecasts]
    section.blocks.append(CaptionedFigure("scale", caption, draw_panels(panels, f"test {report.metric}")))
    for name, diagnostic in _DIAGNOSTICS.items():
        panels = [panel for forecast, curve in forecasts if (panel := _diagnostic_panel(forecast, curve, diagnostic))]
        if panels:
            caption = (
                f"How well the embedding of one epoch gives away a held-out person's {name}. The further the blue line "
                "is from the dotted one, the more it does."
            )
            section.blocks.append(CaptionedFigure(name, caption, draw_panels(panels, diagnostic.y_label)))
    return section
