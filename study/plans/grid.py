"""The plan `grid`: which method, and which combination of values, is best?"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

from reports.page.answers import (
    Answer,
    answer_effects,
    findings_about,
)
from reports.page.sections.probes import probes_section
from reports.page.sections.sensitivity import sensitivity_section
from reports.statistics.arms import Arm
from reports.statistics.findings import Finding
from reports.statistics.interactions import best_value_changes, measure_interaction, two_way_table
from reports.statistics.probes import probe_findings
from reports.statistics.questions import effect_findings, group_for_effects
from reports.statistics.selection import best_in_each_fold, largest
from reports.statistics.study_results import StudyResults
from study.plans.plan import Plan
from study.plans.settings import Settings, all_combinations
from study.plans.space import ParameterSpace


def _interaction_findings(results: StudyResults) -> Iterator[Finding]:
    """Yields, for each pair of a grid's parameters, whether the effect of one depends on the other."""
    for method, names in results.metadata.axes.items():
        for first, second in combinations(names, 2):
            table = two_way_table(results.arms_of(method), first, second)
            if table is None:
                continue
            arms = [arm for cell in table.cells.values() for arm in cell]
            group = group_for_effects(results, arms)
            scores = table.scores(group)
            effect = measure_interaction(scores, results.alpha)
            size = effect.size
            other_settings = len(arms) // len(table.cells)
            if size.high < results.metadata.negligible:  # an average over other parameters can hide some that cancel
                parts = [measure_interaction(table.scores(group, i), results.alpha) for i in range(other_settings)]
                size = replace(size, high=max(size.high, *(part.size.high for part in parts)))
            yield Finding(
                "interaction",
                method,
                f"{first} × {second}",
                size,
                arms,
                effect.p_value,
                group=group,
                contrast=effect.best_minus_worst,
                comparisons=effect.pair_count,
                table=table,
                best_changes_between=best_value_changes(scores, results.alpha),
            )


class Grid(Plan):
    """Runs every combination, and reports each method at its best on validation."""

    crosses_parameters = True
    measures_effects = True
    needs_several_settings = False
    sections = (probes_section, sensitivity_section)

    def settings(self, space: ParameterSpace) -> Settings:
        """Returns every combination of the varied parameters' values."""
        return all_combinations(space.varied_levels())

    @classmethod
    def representative_arm(cls, results: StudyResults, method: str) -> Arm | None:
        """Returns the best arm on validation, or without validation people the largest."""
        arms = results.arms_of(method)
        chosen = best_in_each_fold(arms, results.metadata.choosing_folds) or largest(arms)
        return chosen or super().representative_arm(results, method)

    @classmethod
    def findings(cls, results: StudyResults) -> list[Finding]:
        """Returns each parameter's effect, each pair's interaction, and the comparisons under each probe."""
        return [*effect_findings(results), *_interaction_findings(results), *probe_findings(results)]

    @classmethod
    def answer(cls, results: StudyResults, findings: list[Finding]) -> Answer | None:
        """Answers which parameters matter, if there is one method and they are varied."""
        has_effects = len(results.metadata.methods) == 1 and findings_about(findings, "effect")
        return answer_effects(results, findings) if has_effects else None
