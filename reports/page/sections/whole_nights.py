"""Builds the section on whole nights: their sleep statistics as predicted and as scored, and the probabilities."""

from collections.abc import Iterator

from reports.nights import NIGHT_MEASURES
from reports.page.figures.agreement import draw_bland_altman, draw_reliability
from reports.page.headlines import leading_arm
from reports.page.score_columns import has_one_seed
from reports.page.sections.base import Block, CaptionedFigure, Report, Section
from reports.page.tables import Table
from reports.statistics.agreement import Calibration, agreement, calibration, nights_by_seed
from reports.statistics.arms import Arm

#: Probabilities count as calibrated if the expected calibration error is below this.
CALIBRATED_BELOW = 0.05
MAX_DRAWN = 6


def _agreement_blocks(arms: list[Arm], intervals: str) -> Iterator[Block]:
    """Yields the Bland–Altman plots of the first arm, and a table of all the arms' agreement."""
    by_arm = {arm: agreement(arm) for arm in arms}
    if not by_arm[arms[0]]:
        if nights_by_seed(arms[0]):
            yield "It takes three test nights to compare their sleep statistics as predicted and as scored."
        return
    caption = (
        f"Bland–Altman plots of {arms[0].short_label}. Each dot is a test night, on the first seed. The solid line is "
        "the mean difference over all seeds, or bias. The dashed ones are the limits of agreement, between which "
        "95 % of nights would lie on any seed. Only scored epochs count, so a latency runs from the first "
        "that was kept."
    )
    figure = draw_bland_altman({NIGHT_MEASURES[name]: one for name, one in by_arm[arms[0]].items()})
    yield CaptionedFigure("bland-altman", caption, figure)
    rows: list[list[object]] = [
        [arm.short_label, NIGHT_MEASURES[name], one.nights, one.bias, *one.limits]
        for arm, by_name in by_arm.items()
        for name, one in by_name.items()
    ]
    caption = (
        f"Predicted minus scored, in minutes. The bias has {intervals}. A night that lacks a measure on either side, "
        "such as one without REM, is left out of it, and so is a seed that failed."
    )
    header = ["setting", "measure", "nights", "bias", "lower limit", "upper limit"]
    yield Table("agreement", caption, header, rows, folded=len(rows) > 9)


def _describe_calibration(arm: Arm, found: Calibration) -> str:
    """Returns the sentence on whether an arm's probabilities can be taken at their word."""
    gap = found.overconfidence
    claim = "are not clearly off in one direction, but these few people cannot show that they are calibrated"
    if found.error < CALIBRATED_BELOW and max(-gap.low, gap.high) < CALIBRATED_BELOW:
        claim = "are calibrated"
    elif gap.low > 0 or gap.high < 0:
        claim = f"are too {'high' if gap.value > 0 else 'low'}"
    return (
        f"The probabilities that {arm.short_label} gives its predictions {claim}: their mean minus its accuracy is "
        f"{gap.format('+')}, and the expected calibration error is {found.error:.2f}."
    )


def _calibration_blocks(arms: list[Arm], intervals: str) -> Iterator[Block]:
    """Yields a sentence on the first arm's calibration, and a figure and a table of all the arms'."""
    by_arm = {arm: found for arm in arms if (found := calibration(arm))}
    if arms[0] not in by_arm:
        return
    yield _describe_calibration(arms[0], by_arm[arms[0]])
    if by_arm[arms[0]].overconfidence.has_interval:
        caption = "How often a prediction is right, by its probability. A line below the diagonal is too confident."
        figure = draw_reliability({arm.short_label: by_arm[arm].reliability for arm in list(by_arm)[:MAX_DRAWN]})
        yield CaptionedFigure("calibration", caption, figure)
    rows: list[list[object]] = [[arm.short_label, one.overconfidence, one.error] for arm, one in by_arm.items()]
    caption = (
        f"The mean probability of the predicted stage minus the accuracy, with {intervals}. The expected calibration "
        f"error is the size of that gap in ten bins of probability; below {CALIBRATED_BELOW:g} counts as calibrated."
    )
    yield Table("calibration", caption, ["setting", "overconfidence", "expected calibration error"], rows)


def whole_nights_section(report: Report) -> Section | None:
    """Returns the agreement and calibration of the methods and of hand features, or None if no method has a result."""
    results = report.results
    leader = leading_arm(results, report.findings)
    if not leader or not report.metadata.has_stages:
        return None
    hand_features = results.controls_of(leader).get("hand-features")
    arms = list(dict.fromkeys([leader, *results.representative_arms, *filter(None, [hand_features])]))
    intervals = "its 95 % interval over people alone" if has_one_seed(results) else "its 95 % interval"
    return Section("Whole nights", [*_agreement_blocks(arms, intervals), *_calibration_blocks(arms, intervals)])
