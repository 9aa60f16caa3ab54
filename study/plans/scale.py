"""The plan `scale`: would more recordings, a wider network or longer training help?"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

from reports.page.answers import (
    MORE,
    Answer,
    comparison_sentences,
    findings_about,
    in_method,
    method_titles,
)
from reports.page.phrases import SIZE_NAMES
from reports.page.sections.scale import scale_section
from reports.page.sentences import describe_finding
from reports.statistics.arms import Arm
from reports.statistics.data_drawn import shortfall
from reports.statistics.effects import ParameterCurve
from reports.statistics.estimates import Estimate
from reports.statistics.findings import Finding, compare
from reports.statistics.forecast import forecast_doubling
from reports.statistics.scaling_study import AXES
from reports.statistics.selection import largest
from reports.statistics.study_results import StudyResults
from study.common.errors import StudyError
from study.plans.plan import Plan
from study.plans.settings import Settings, doubling_sizes, one_at_a_time
from study.plans.space import ParameterSpace, make_spaces


class SizePlan(Plan):
    """A plan that compares sizes. All must train alike, and the largest represents its method."""

    varies_sizes = True
    method_defaults: ClassVar = {"schedule": "constant"}  # a rate that follows the loss would differ between the sizes

    def fill_defaults(self) -> None:
        """Switches early stopping off, which would give the sizes unequal steps."""
        if any("patience" in space.fields for space in make_spaces(self.config, self.data.trains_on_simulated)):
            self.config.set.setdefault("patience", 0)

    @classmethod
    def representative_arm(cls, results: StudyResults, method: str) -> Arm | None:
        """Returns the arm with the most data, steps or width."""
        return largest(results.arms_of(method)) or super().representative_arm(results, method)


class Scale(SizePlan):
    """Changes one size at a time."""

    sections = (scale_section,)

    def settings(self, space: ParameterSpace) -> Settings:
        """Returns settings that change one size at a time. By default that is the number of people to pretrain on."""
        others = space.varied.keys() - AXES
        if others:
            raise StudyError(f"the scale plan varies {', '.join(AXES)}, not {min(others)}. Use --set, or --plan grid.")
        levels = space.varied_levels()
        if not space.config.vary and "pretext_subjects" in space.fields:
            pools = [
                self.data.pretext_pool(fold, space.base["pretext_cohorts"]) for fold in range(len(self.data.splits))
            ]
            levels = {"pretext_subjects": doubling_sizes(min(map(len, pools)))}
        return one_at_a_time(levels) or [{}]

    @classmethod
    def findings(cls, results: StudyResults) -> Iterator[Finding]:
        """Yields, for each varied size, the largest against the smallest, and the forecast of a further doubling."""
        axes = [(method, name) for method in results.metadata.methods for name in results.metadata.axes.get(method, {})]
        for method, parameter in axes:
            arms = [arm for arm in results.arms_along(method, parameter) if arm.first_run.params[parameter] is not None]
            if len(arms) < 2:
                continue
            curve = ParameterCurve(method, parameter, {arm.first_run.params[parameter]: [arm] for arm in arms})
            yield replace(compare("size", arms[-1], arms[0], results.alpha), curve=curve, parameter=parameter)
            forecast = Finding(
                "forecast", method, parameter, Estimate(math.nan), arms, curve=curve, parameter=parameter
            )
            forecast.shortfall = shortfall(arms[-2:], parameter)
            if not results.allows_verdicts:
                forecast.obstacle = "incomplete"
            elif forecast.failure_count:
                forecast.obstacle = "failed runs"
            elif forecast.shortfall:
                forecast.obstacle = forecast.obstacle_from_shortfall
            else:
                forecast.estimate = forecast_doubling(list(curve.levels), curve.mean_scores("test"), results.alpha)
            yield forecast

    @classmethod
    def answer(cls, results: StudyResults, findings: list[Finding]) -> Answer:
        """Answers what more of a size brought, and what doubling it may bring."""
        metadata = results.metadata
        sizes = findings_about(findings, "size")
        forecasts = findings_about(findings, "forecast")
        axes = dict.fromkeys(name for names in metadata.axes.values() for name in names)
        question = f"Would more {' or '.join(SIZE_NAMES[name] for name in axes)} help {method_titles(results)}?"
        if len(sizes) == 1:
            return Answer(question, [describe_finding(one, metadata) for one in sizes + forecasts], sizes, "scale")

        def name(finding: Finding) -> str:
            return f"more {SIZE_NAMES[finding.parameter]}{in_method(finding, results)}"

        sentences = comparison_sentences(sizes, name, MORE, metadata)
        possible = [forecast for forecast in forecasts if not forecast.obstacle]
        if possible:
            sentences.append(describe_finding(max(possible, key=lambda one: one.estimate.value), metadata))
        return Answer(question, sentences, sizes, "scale")
