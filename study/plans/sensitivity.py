"""The plan `sensitivity`: which parameters matter?"""

from collections.abc import Iterator

from reports.page.answers import (
    Answer,
    answer_effects,
)
from reports.page.sections.sensitivity import sensitivity_section
from reports.statistics.findings import Finding
from reports.statistics.questions import effect_findings
from reports.statistics.study_results import StudyResults
from study.plans.plan import Plan
from study.plans.settings import Settings, one_at_a_time
from study.plans.space import ParameterSpace


class Sensitivity(Plan):
    """Changes one parameter at a time."""

    measures_effects = True
    needs_validation = True
    reports_base_setting = True
    sections = (sensitivity_section,)

    def settings(self, space: ParameterSpace) -> Settings:
        """Returns the base setting, and then those that change one parameter at a time."""
        levels = {name: space.levels(name, axis, include_base=True) for name, axis in space.axes_to_explore().items()}
        return [{}, *one_at_a_time(levels)]

    @classmethod
    def findings(cls, results: StudyResults) -> Iterator[Finding]:
        """Yields the effect of each parameter."""
        return effect_findings(results)

    @classmethod
    def answer(cls, results: StudyResults, findings: list[Finding]) -> Answer:
        """Answers which of them matter."""
        return answer_effects(results, findings)
