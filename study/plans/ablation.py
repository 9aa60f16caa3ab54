"""The plan `ablation`: which parts of a method matter?"""

from collections.abc import Iterator

from reports.page.answers import (
    Answer,
    Wording,
    comparison_sentences,
    findings_about,
    method_titles,
    score_sentences,
)
from reports.page.phrases import describe_ablation
from reports.page.sections.ablation import ablation_section
from reports.statistics.findings import Finding, compare
from reports.statistics.study_results import StudyResults
from study.plans.channels import chosen_channels, select_channels
from study.plans.plan import Plan
from study.plans.settings import Settings, one_at_a_time
from study.plans.space import ParameterSpace


class Ablation(Plan):
    """Leaves out one part at a time."""

    reports_base_setting = True
    sections = (ablation_section,)

    def settings(self, space: ParameterSpace) -> Settings:
        """Returns the base setting, and then the method's own ablations, or those that `--vary` gives."""
        if space.config.vary:
            return [{}, *one_at_a_time(space.varied_levels())]
        return [
            {},
            *space.method.ablations(
                select_channels(self.data.signal, chosen_channels(space.method.Params, space.base))
            ),
        ]

    @classmethod
    def findings(cls, results: StudyResults) -> Iterator[Finding]:
        """Yields each ablation against the whole method."""
        for method in results.metadata.methods:
            base = results.base_arm(method)
            for arm in results.arms_of(method):
                if base and arm is not base:
                    yield compare("ablation", arm, base, results.alpha)

    @classmethod
    def answer(cls, results: StudyResults, findings: list[Finding]) -> Answer:
        """Answers which parts of a method it cannot do without."""
        ablations = findings_about(findings, "ablation")
        wording = Wording(
            "the full method is beaten by {}",
            "the result is worse than the full method's for {}",
            "the full method is matched by {}",
            "whether the full method differs from {}",
        )
        metadata = results.metadata
        sentences = comparison_sentences(
            ablations, lambda one: describe_ablation(one.arms[0], metadata), wording, metadata
        )
        question = f"Which parts of {method_titles(results)} matter?"
        return Answer(question, sentences + score_sentences(results, findings), ablations, "ablation")
