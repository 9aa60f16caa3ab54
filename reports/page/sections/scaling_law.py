"""Builds the section of a scaling-law study, on where more compute or data is best spent."""

from collections.abc import Iterator

import numpy as np

from reports.formatting import format_flops, format_value
from reports.page.figures.nights import EPOCHS_PER_HOUR
from reports.page.figures.scaling_law import WidthRuns, draw_law_test, draw_score_against_compute
from reports.page.figures.scores import ForestRow, draw_forest
from reports.page.law_sentences import describe_best_rate, describe_exponents, describe_law
from reports.page.phrases import SIZE_NAMES
from reports.page.sections.base import Block, CaptionedFigure, Report, Section, name_suffix
from reports.page.sentences import describe_finding
from reports.page.tables import Table
from reports.statistics.arms import Arm
from reports.statistics.scaling_study import MAX_EXTRAPOLATION, Allocation, StudyLaw, study_law

#: The multiples of the largest run's compute, and of its data, that the page gives advice for.
COMPUTE_FACTORS = (0.25, 1, 4, 16)
MORE_DATA = 4
TARGET_GAINS = (0.02, 0.05)


def _compute_figure(report: Report, arms: list[Arm], law: StudyLaw | None, suffix: str) -> Iterator[Block]:
    """Yields the plot of every setting's test score against its compute, with the law's best if a law is given."""
    arms = [arm for arm in arms if not arm.failure_count and arm.first_run.flops]
    widths = []
    for width in sorted({arm.first_run.params["width"] for arm in arms}):
        of_width = [arm for arm in arms if arm.first_run.params["width"] == width]
        untrained = report.results.controls_of(of_width[0]).get("random")
        flops = np.array([arm.first_run.flops for arm in of_width])
        scores = np.array([arm.test.score() for arm in of_width])
        widths.append(WidthRuns(format_value(width), flops, scores, untrained.test.score() if untrained else None))
    if not widths:
        return
    caption = (
        f"{arms[0].first_run.title}: each mark is one setting's mean over seeds. Where the top marks stop rising to "
        "the right, more compute has stopped paying. A dotted line is the untrained encoder of that width, since width "
        "alone can raise a score."
    )
    curve = None
    if law:
        allocations = [law.best_allocation(compute) for compute in np.geomspace(1 / 32, 4, 15)]
        curve = np.array([[one.flops, one.score.value, one.score.low, one.score.high] for one in allocations])
        caption += " The dashed line is the law's best with all the data, in a 95 % band for a new run on new people."
    yield CaptionedFigure(
        f"compute{suffix}", caption, draw_score_against_compute(widths, curve, f"test {report.metric}")
    )


def _axes_table(report: Report, method: str, suffix: str) -> Iterator[Block]:
    """Yields a table with a row for each axis: what its last step up brought, and what a doubling is expected to."""
    forecasts = {
        finding.parameter: finding for finding in report.findings_about("forecast") if finding.method == method
    }
    rows: list[list[object]] = []
    for finding in report.findings_about("doubling"):
        axis = finding.parameter
        if finding.method == method:
            larger, smaller = (format_value(arm.first_run.params[axis]) for arm in finding.arms)
            expected = None if forecasts[axis].obstacle else forecasts[axis].estimate
            rows.append([SIZE_NAMES[axis], f"{smaller} to {larger}", finding.estimate, finding.verdict, expected])
    if rows:
        caption = (
            f"Gains in test {report.metric}, with 95 % intervals, while the other three stay at their largest. The law "
            "knows only the amount of data, so it expects the same of people and of hours. The verdict is on whether "
            "the last increase changed the score, after correcting for multiple comparisons."
        )
        header = ["more of", "last increase", "it brought", "verdict", "a further doubling, by the law"]
        yield Table(f"doublings{suffix}", caption, header, rows)


def _doublings_figure(report: Report) -> Iterator[Block]:
    """Yields a plot of what the last increase of each size brought each method."""
    rows = []
    for finding in report.findings_about("doubling"):
        axis = finding.parameter
        larger, smaller = (format_value(arm.first_run.params[axis]) for arm in finding.arms)
        title = f"{finding.arms[0].first_run.title}, " if len(report.metadata.methods) > 1 else ""
        rows.append(ForestRow(f"{title}{SIZE_NAMES[axis]}: from {smaller} to {larger}", finding.estimate))
    if rows:
        caption = (
            "What the last increase of each size brought, with the other three at their largest. Right of the line is "
            "a gain. Bars are 95 % intervals, and one that crosses the line could be chance."
        )
        plot = draw_forest(rows, f"change in test {report.metric}", zero_line=True)
        yield CaptionedFigure("doublings", caption, plot)


def _allocation_cells(allocation: Allocation) -> list[object]:
    """Returns an allocation's width, steps, passes and expected score, as table cells with two significant digits."""
    width, steps, passes = (float(f"{value:.2g}") for value in (allocation.width, allocation.steps, allocation.passes))
    return [f"{width:g}", round(steps), f"{passes:g}", allocation.score]


def _budget_table(report: Report, law: StudyLaw, suffix: str) -> Table:
    """Returns the best split of several amounts of compute between width and steps, with this data and with more."""
    rows = []
    for compute in COMPUTE_FACTORS:
        for data in (1, MORE_DATA):
            best = law.best_allocation(compute, data)
            hours = round(best.unique_epochs / EPOCHS_PER_HOUR)
            rows.append(
                [f"{format_flops(best.flops)}, or {compute:g} times the largest run's", hours, *_allocation_cells(best)]
            )
    caption = (
        "The best split of a budget between width and steps, by the law. Each budget is given with the largest "
        f"run's data, and with {MORE_DATA} times as much. Where intervals overlap, the split matters little."
    )
    header = ["compute", "hours of data", "width", "steps", "passes", f"test {report.metric}"]
    return Table(f"budgets{suffix}", caption, header, rows)


def _targets_table(report: Report, law: StudyLaw, suffix: str) -> Table:
    """Returns what it would take to reach the strongest control, and to beat the largest run by a little or by more."""
    reached = law.largest.test.score()
    targets = [(f"{gain:g} above the largest run", reached + gain) for gain in TARGET_GAINS]
    controls = report.results.controls_of(law.largest).values()
    strongest = max(controls, key=lambda control: control.test.score(), default=None)
    if strongest and strongest.test.score() > reached:
        targets.append((strongest.first_run.title, strongest.test.score()))
    rows = []
    for name, target in sorted(targets, key=lambda pair: pair[1]):
        best = law.cheapest_to_reach(target) or law.cheapest_to_reach(target, MORE_DATA)
        cells: list[object] = ["out of reach", *[None] * 5]
        if best:
            cells = [format_flops(best.flops), round(best.unique_epochs / EPOCHS_PER_HOUR), *_allocation_cells(best)]
        rows.append([name, target, *cells])
    caption = (
        "The least compute at which the law expects to reach each target. Where the present data is not enough, a row "
        f"uses {MORE_DATA} times as much. A target is out of reach if even that data, with {MAX_EXTRAPOLATION} times "
        "the largest run's compute, is not enough."
    )
    header = ["target", "score", "compute", "hours of data", "width", "steps", "passes", "expected"]
    return Table(f"targets{suffix}", caption, header, rows)


def _describe_repeats(law: StudyLaw) -> str:
    """Returns a sentence on after how many passes over the same data a further pass stops paying."""
    most = float((law.sizes.seen / law.sizes.unique).max())
    passes = law.passes_worth_repeating()
    if passes is None:
        return "No run went over its data much more than once, so the worth of repeating it is not known."
    if passes.low > most:
        return f"Repeating the data still paid after {most:.0f} passes, the most that any run made."
    if passes.high > most:
        return (
            f"Repeating the data pays for at least {passes.low:.0f} passes. The runs made at most {most:.0f}, which is "
            "too few to show when it stops paying."
        )
    return (
        f"After about {passes.value:.0f} passes ({passes.low:.0f} to {passes.high:.0f}), doubling the steps on "
        "the same data gains under half of what new data would."
    )


def _method_blocks(report: Report, method: str, suffix: str) -> Iterator[Block]:
    """Yields one method's plots, tables and sentences. Advice beyond the runs is given only if its law holds."""
    law = study_law(report.results, method)
    forecasts = [finding for finding in report.findings_about("forecast") if finding.method == method]
    is_trusted = bool(forecasts) and not any(finding.obstacle for finding in forecasts)
    trusted = law if isinstance(law, StudyLaw) and is_trusted else None
    yield from _compute_figure(report, report.results.arms_of(method), trusted, suffix)
    yield from _axes_table(report, method, suffix)
    for finding in report.findings_about("breadth"):
        if finding.method == method:
            yield describe_finding(finding, report.metadata)
    if trusted:
        yield describe_exponents(trusted)
        yield _describe_repeats(trusted)
        yield _budget_table(report, trusted, suffix)
        yield _targets_table(report, trusted, suffix)
    yield from filter(None, [describe_best_rate(report.results, method)])
    yield describe_law(report.results, method)
    if isinstance(law, StudyLaw):
        measured = np.array([arm.test.score() for arm in law.arms])
        figure = draw_law_test(
            1 - law.law.check.curve.error(law.sizes), measured, law.held_out, f"test {report.metric}"
        )
        caption = (
            "For this test, the law was fitted to the grey settings only. If it holds, the orange ones lie as close to "
            "the diagonal as those do. Forecasts come from a second fit, to all the settings."
        )
        yield CaptionedFigure(f"law-test{suffix}", caption, figure)


def scaling_law_section(report: Report) -> Section:
    """Returns the plots, tables and advice of a scaling-law study."""
    methods = [method for method in report.metadata.methods if report.results.arms_of(method)]
    section = Section("The scaling law in detail", list(_doublings_figure(report)))
    for index, method in enumerate(methods, 1):
        section.blocks += _method_blocks(report, method, name_suffix(index, len(methods)))
    return section
